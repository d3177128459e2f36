// Checks on torch tensors and NumPy arrays. No pointer reaches a kernel without passing one.
#pragma once
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <initializer_list>
#include <stdexcept>
#include <string>

#include "dlpack.h"
#include "kernels.h"

namespace rgnp {
namespace py = pybind11;
using Shape = std::initializer_list<Index>;

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(std::string("native kernel: ") + message);
}

// Where a tensor's or an array's numbers lie. Valid for as long as that object is unchanged.
class Array {
  static constexpr int kMaxAxes = 3;  // beyond these, only the size and contiguity are kept
  int code_ = dlpack::kOther, bytes_ = 0;

  template <class I>
  void set_axes(Index count, const I* sizes, const I* steps, Index unit) {
    ndim = count;
    for (Index axis = count - 1; axis >= 0; size *= sizes[axis--]) {
      require(steps[axis] % unit == 0, "an array is misaligned");
      contiguous &= sizes[axis] == 1 || steps[axis] / unit == size;
      if (axis < kMaxAxes) shape[axis] = sizes[axis], stride[axis] = steps[axis] / unit;
    }
    contiguous |= size == 0;
    require(data || !size, "a tensor has no memory");
  }

  static const dlpack::Exchange* exchange(py::handle type) {
    static py::handle last;  // holds a reference, so that no other type can take its address
    static const dlpack::Exchange* api = nullptr;
    if (type.is(last)) return api;
    const py::object capsule = py::getattr(type, "__dlpack_c_exchange_api__", py::none());
    if (!PyCapsule_IsValid(capsule.ptr(), "dlpack_exchange_api")) return nullptr;
    last.dec_ref();
    last = type.inc_ref();
    api = py::reinterpret_borrow<py::capsule>(capsule).get_pointer<const dlpack::Exchange>();
    while (api && api->major != dlpack::kMajor) api = api->older;
    return api = api && api->describe ? api : nullptr;
  }

  // DLPack cannot say that a tensor is yet to be negated.
  static bool negated(py::handle h) {
    static PyObject* const name = PyUnicode_InternFromString("is_neg");
    const auto answer = py::reinterpret_steal<py::object>(PyObject_CallMethodNoArgs(h.ptr(), name));
    if (!answer) throw py::error_already_set();
    return answer.ptr() != Py_False;
  }

  bool read_tensor(py::handle h) {
    const dlpack::Exchange* api = exchange(py::type::handle_of(h));
    if (!api || negated(h)) return false;
    dlpack::Tensor t;
    if (api->describe(h.ptr(), &t)) throw py::error_already_set();
    require(t.device_type == dlpack::kCpu, "a tensor is not on the CPU");
    data = t.data ? static_cast<char*>(t.data) + t.byte_offset : nullptr;
    code_ = t.code, bytes_ = t.lanes == 1 ? t.bits / 8 : 0;
    set_axes(t.ndim, t.shape, t.strides, 1);
    return true;
  }

  void read_numpy(py::handle h) {
    require(py::isinstance<py::array>(h), "expected a tensor or an array");
    const auto a = py::reinterpret_borrow<py::array>(h);
    const py::dtype type = a.dtype();
    const char kind = type.byteorder() == '>' ? 0 : type.kind();
    if (kind == 'f') code_ = dlpack::kFloat;
    if (kind == 'i') code_ = dlpack::kInt;
    if (kind == 'b') code_ = dlpack::kBool;
    data = const_cast<void*>(a.data()), bytes_ = type.itemsize();
    set_axes(a.ndim(), a.shape(), a.strides(), std::max(bytes_, 1));
  }

 public:
  void* data = nullptr;
  Index ndim = 0, size = 1, shape[kMaxAxes] = {}, stride[kMaxAxes] = {};
  bool none = false, contiguous = true;

  Array() : none(true) {}
  Array(py::handle h) : none(h.is_none()) {
    if (none) return;
    if (py::isinstance<py::array>(h)) {
      read_numpy(h);
    } else if (!read_tensor(h)) {
      read_numpy(py::hasattr(h, "numpy") ? h.attr("numpy")() : py::none());
    }
  }

  template <class T>
  bool holds() const {
    constexpr int code = std::is_same_v<T, bool>       ? dlpack::kBool
                         : std::is_floating_point_v<T> ? dlpack::kFloat
                                                       : dlpack::kInt;
    return code_ == code && bytes_ == sizeof(T);
  }
};

inline Index extent(const Array& a, int axis) {
  require(axis < a.ndim, "an array has too few axes");
  return a.shape[axis];
}

// A contiguous array of this type and size; with `optional`, None gives null.
template <class T>
T* flat(const Array& a, Index size, bool optional = false) {
  if (optional && a.none) return nullptr;
  require(a.holds<T>(), "an array has the wrong dtype");
  require(a.contiguous, "an array is not contiguous");
  require(a.size == size, "an array has the wrong size");
  // Kernels take null for "not given", and an empty tensor may have no address.
  static T nothing;
  return size ? static_cast<T*>(a.data) : &nothing;
}

// Likewise, of this shape.
template <class T>
T* dense(const Array& a, Shape shape, bool optional = false) {
  if (optional && a.none) return nullptr;
  require(a.ndim == Index(shape.size()) && std::equal(shape.begin(), shape.end(), a.shape),
          "an array has the wrong shape");
  return flat<T>(a, a.size);
}

// Up to three axes with any strides; with `broadcast`, an axis of size 1 is stretched.
template <class T>
Strided<T> strided(const Array& a, Shape shape, bool optional = false, bool broadcast = false) {
  using Plain = std::remove_const_t<T>;
  if (optional && a.none) return {};
  require(a.holds<Plain>(), "an array has the wrong dtype");
  require(a.ndim == Index(shape.size()), "an array has the wrong number of axes");
  Strided<T> result{a.size ? static_cast<T*>(a.data) : flat<Plain>(a, 0), {}};
  int axis = 0;
  for (Index size : shape) {
    require(a.shape[axis] == size || (broadcast && a.shape[axis] == 1),
            "an array has the wrong shape");
    result.stride[axis] = a.shape[axis] == 1 ? 0 : a.stride[axis];
    ++axis;
  }
  return result;
}
}  // namespace rgnp

template <>
struct pybind11::detail::type_caster<rgnp::Array> {
  PYBIND11_TYPE_CASTER(rgnp::Array, const_name("Array"));
  bool load(handle source, bool) {
    value = source;
    return true;
  }
};
