// Swish applied to a jet. A point's streams are consecutive rows of `width` numbers.
#pragma once
#include "../simd/math.h"

namespace rgnp {
namespace {
// The sigmoid s has k-th derivative s (1 - s) P_k(2 s - 1). These are the P_k.
struct SigmoidPolynomials {
  double c[kMaxOrder + 2][kMaxOrder + 2] = {};
  constexpr SigmoidPolynomials() {
    c[1][0] = 1;
    for (int k = 1; k <= kMaxOrder; ++k) {
      for (int j = 0; j < k; ++j) {
        c[k + 1][j + 1] -= (1 + j / 2.0) * c[k][j];
        if (j) c[k + 1][j - 1] += j / 2.0 * c[k][j];
      }
    }
  }
};
constexpr SigmoidPolynomials kSigmoid;

template <class T, int Order>
RGNP_INLINE void swish_derivatives(Vec<T> z, Vec<T> s, Vec<T>* d) {
  const Vec<T> q = s - s * s, t = 2 * s - 1;
  Vec<T> previous = s;
  d[0] = z * s;
  RGNP_UNROLL
  for (int k = 1; k <= Order; ++k) {
    Vec<T> polynomial = splat(T(kSigmoid.c[k][k - 1]));
    RGNP_UNROLL
    for (int j = k - 3; j >= 0; j -= 2) polynomial = polynomial * (t * t) + T(kSigmoid.c[k][j]);
    const Vec<T> current = k % 2 ? q * polynomial : q * t * polynomial;
    d[k] = z * current + T(k) * previous;
    previous = current;
  }
}

// h = swish(z). With Backward, also turns the gradient `g` of h into the gradient `gz` of z.
// Order bounds the terms' order: at 2, every loop over factors unrolls. Streams is 0 if unknown.
template <class T, int Order, int Streams, bool Backward>
void swish_rows(const Mlp<T>& m, Index points, Index width, const T* __restrict z, T* __restrict h,
                const T* __restrict g, T* __restrict gz) {
  const Index streams = Streams ? Streams : m.streams, terms = m.terms, row = streams * width;
  const ChainTerm* __restrict table = m.term;
  const double* __restrict weights = m.weight;
  // A pass of its own lets many of the exponential's long dependency chains overlap.
  for (Index p = 0; p < points * row; p += row) {
    for (Index i = p; i < p + width; i += kLanes<T>) store(h + i, vsigmoid<T>(load(z + i)));
  }
  for (Index p = 0; p < points * row; p += row) {
    for (Index i = p; i < p + width; i += kLanes<T>) {
      Vec<T> d[Order + 2], g0 = {};
      swish_derivatives<T, Order + Backward>(load(z + i), load(h + i), d);
      store(h + i, d[0]);
      // Saved layers are too many for the cache. The next one to be used lies beside this one.
      const std::uintptr_t ahead = std::uintptr_t(z + p + (i - p) * streams) +
                                   (Backward ? -1 : 1) * points * row * Index(sizeof(T));
      for (Index byte = 0; byte < streams * kBytes; byte += 64) {
        __builtin_prefetch(reinterpret_cast<const void*>(ahead + byte), !Backward, 2);
      }
      for (Index s = 1; s < streams; ++s) {
        const Index at = i + s * width;
        const Vec<T> zs = load(z + at);
        store(h + at, d[1] * zs);
        if constexpr (Backward) {
          g0 += load(g + at) * zs;
          store(gz + at, d[1] * load(g + at));
        }
      }
      if constexpr (Backward) g0 = g0 * d[2] + load(g + i) * d[1];
      for (Index t = 0; t < terms; ++t) {
        const ChainTerm& term = table[t];
        const int order = Order == 2 ? 2 : term.order;
        const Index out = i + term.out * width;
        Vec<T> factor[Order], before[Order + 1];
        before[0] = splat(T(weights[t]));
        for (int k = 0; k < order; ++k) {
          factor[k] = load(z + i + term.factor[k] * width);
          before[k + 1] = before[k] * factor[k];
        }
        add_to(h + out, d[order] * before[order]);
        if constexpr (Backward) {
          g0 += load(g + out) * d[order + 1] * before[order];
          Vec<T> after = load(g + out) * d[order];
          for (int k = order - 1; k >= 0; --k) {
            add_to(gz + i + term.factor[k] * width, before[k] * after);
            after *= factor[k];
          }
        }
      }
      if constexpr (Backward) store(gz + i, g0);
    }
  }
}

template <class T, bool Backward>
void swish_jet(const Mlp<T>& m, Index points, Index width, const T* z, T* h, const T* g = nullptr,
               T* gz = nullptr) {
  int order = 2;
  for (Index t = 0; t < m.terms; ++t) order = most(order, m.term[t].order);
  if (order > 4) return swish_rows<T, kMaxOrder, 0, Backward>(m, points, width, z, h, g, gz);
  if (order > 2) return swish_rows<T, 4, 0, Backward>(m, points, width, z, h, g, gz);
  if (m.streams > 6) return swish_rows<T, 2, 0, Backward>(m, points, width, z, h, g, gz);
  with_constant<6>(m.streams, [&](auto streams) {
    swish_rows<T, 2, streams, Backward>(m, points, width, z, h, g, gz);
  });
}
}  // namespace
}  // namespace rgnp
