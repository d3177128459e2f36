// u = B + D N on jets, by Leibniz's rule. Shared by the CPU loops and the CUDA kernels.
#pragma once
#include <cstdint>

#ifdef __CUDACC__
#define RGNP_SHARED __host__ __device__ static inline
#else
#define RGNP_SHARED static inline
#endif

namespace rgnp {
// u[out] += weight * D[d] * N[n]
struct ProductTerm {
  std::int32_t out, d, n, unused;
};

template <class T>
struct Boundary {
  std::int64_t draws, streams, size, terms;
  const ProductTerm* term;
  const double* weight;
  const T *b, *d;            // [streams, size]
  const T *n, *grad;         // [draws, streams, size]
  T *out, *grad_d, *grad_n;  // grad_d may be null
};

// The forward or backward pass for entries [begin, end) of every stream.
template <class T>
RGNP_SHARED void boundary_range(const Boundary<T>& p, std::int64_t begin, std::int64_t end) {
  using I = std::int64_t;
  for (I k = 0; k < p.draws; ++k) {
    const I draw = k * p.streams * p.size;
    for (I row = 0; row < p.streams * p.size; row += p.size) {
      const I first = row + begin, last = row + end;
      if (!p.grad) {
        for (I i = first; i < last; ++i) p.out[draw + i] = p.b[i];
        continue;
      }
      for (I i = first; i < last; ++i) p.grad_n[draw + i] = 0;
      if (p.grad_d && k == 0) {
        for (I i = first; i < last; ++i) p.grad_d[i] = 0;
      }
    }
    for (I t = 0; t < p.terms; ++t) {
      const T w = T(p.weight[t]);
      const I out = draw + p.term[t].out * p.size, d = p.term[t].d * p.size;
      const I n = draw + p.term[t].n * p.size;
      if (!p.grad) {
        for (I i = begin; i < end; ++i) p.out[out + i] += w * p.d[d + i] * p.n[n + i];
        continue;
      }
      for (I i = begin; i < end; ++i) p.grad_n[n + i] += w * p.d[d + i] * p.grad[out + i];
      if (p.grad_d) {
        for (I i = begin; i < end; ++i) p.grad_d[d + i] += w * p.n[n + i] * p.grad[out + i];
      }
    }
  }
}

// Launches on `stream` of the current device. Returns null, or CUDA's error message.
template <class T>
const char* hard_boundary_cuda(const Boundary<T>& p, void* stream);
}  // namespace rgnp
