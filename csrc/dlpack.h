// The part of DLPack's C exchange interface (major version 1) that describes a tensor. It lets the
// extension read torch's tensors without linking torch, and without making a NumPy view of each.
#pragma once
#include <cstdint>

namespace rgnp::dlpack {
constexpr std::uint32_t kMajor = 1;
constexpr std::int32_t kCpu = 1;
enum Code : std::uint8_t { kInt = 0, kFloat = 2, kBool = 6, kOther = 255 };

struct Tensor {
  void* data;
  std::int32_t device_type, device_id, ndim;
  std::uint8_t code, bits;
  std::uint16_t lanes;
  const std::int64_t *shape, *strides;  // strides count elements
  std::uint64_t byte_offset;
};

struct Exchange {
  std::uint32_t major, minor;
  const Exchange* older;
  void* unused[3];
  int (*describe)(void* object, Tensor* out);  // may be null; returns -1 with a Python error set
};
}  // namespace rgnp::dlpack
