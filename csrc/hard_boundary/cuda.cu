#include <cuda_runtime.h>

#include "math.h"

namespace rgnp {
// One thread per entry, so that every access is coalesced and no two threads share an output.
template <class T>
__global__ void hard_boundary_kernel(Boundary<T> p) {
  const std::int64_t step = std::int64_t(gridDim.x) * blockDim.x;
  for (std::int64_t i = std::int64_t(blockIdx.x) * blockDim.x + threadIdx.x; i < p.size;
       i += step) {
    boundary_range(p, i, i + 1);
  }
}

template <class T>
const char* hard_boundary_cuda(const Boundary<T>& p, void* stream) {
  if (p.size == 0) return nullptr;
  const std::int64_t blocks = (p.size + 255) / 256;
  const unsigned grid = unsigned(blocks < 65535 ? blocks : 65535);
  hard_boundary_kernel<T><<<grid, 256, 0, static_cast<cudaStream_t>(stream)>>>(p);
  const cudaError_t status = cudaGetLastError();
  return status == cudaSuccess ? nullptr : cudaGetErrorString(status);
}

template const char* hard_boundary_cuda(const Boundary<float>&, void*);
template const char* hard_boundary_cuda(const Boundary<double>&, void*);
}  // namespace rgnp
