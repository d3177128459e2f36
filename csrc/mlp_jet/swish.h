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

// Puts the sigmoid of each point's value in h. A pass of its own lets many of the exponential's
// long dependency chains overlap. The forward pass first adds the bias to z.
template <class T>
RGNP_INLINE void sigmoids(Index points, Index row, Index width, const T* bias, T* z, T* h) {
  for (Index p = 0; p < points * row; p += row) {
    for (Index j = 0; j < width; j += kLanes<T>) {
      if (bias) add_to(z + p + j, load(bias + j));
      store(h + p + j, vsigmoid<T>(load(z + p + j)));
    }
  }
}

// Saved layers are too many for the cache. The next one to be used lies beside this one.
template <bool Backward>
RGNP_INLINE void prefetch_next(const void* here, Index layer_bytes, Index bytes) {
  const std::uintptr_t ahead = std::uintptr_t(here) + (Backward ? -layer_bytes : layer_bytes);
  for (Index byte = 0; byte < bytes; byte += 64) {
    __builtin_prefetch(reinterpret_cast<const void*>(ahead + byte), !Backward, 2);
  }
}

// `swish_rows` for the usual jet, wholly in registers: first derivatives, and at most one second
// derivative or weighted sum of them, with no mixed one. That is the last stream, and it gains
// swish'' times the sum of squares[s] * z[s]^2.
template <class T, int Streams, bool Backward>
void swish_laplacian(const T* squares, Index points, Index width, const T* __restrict z,
                     T* __restrict h, const T* __restrict g, T* __restrict gz) {
  constexpr int kLast = Streams - 1;
  const Index row = Streams * width;
  T weight[Streams];
  for (int s = 0; s < Streams; ++s) weight[s] = squares[s];
  for (Index p = 0; p < points * row; p += row) {
    for (Index i = p; i < p + width; i += kLanes<T>) {
      prefetch_next<Backward>(z + p + (i - p) * Streams, points * row * sizeof(T),
                              Streams * kBytes);
      Vec<T> d[4], square = {}, along = {}, pull = {};
      swish_derivatives<T, 2 + Backward>(load(z + i), load(h + i), d);
      store(h + i, d[0]);
      if constexpr (Backward) pull = load(g + i + kLast * width);
      RGNP_UNROLL
      for (int s = 1; s < Streams; ++s) {
        const Index at = i + s * width;
        const Vec<T> zs = load(z + at), weighted = weight[s] * zs;
        if (s < kLast) square += weighted * zs;
        store(h + at, s < kLast || Streams == 2 ? d[1] * zs : d[1] * zs + d[2] * square);
        if constexpr (Backward) {
          const Vec<T> gs = load(g + at);
          along += gs * zs;
          store(gz + at, s < kLast ? d[1] * gs + 2 * pull * d[2] * weighted : d[1] * gs);
        }
      }
      if constexpr (Backward) {
        Vec<T> total = load(g + i) * d[1];
        if (Streams > 1) total += along * d[2];
        if (Streams > 2) total += pull * d[3] * square;
        store(gz + i, total);
      }
    }
  }
}

// h = swish(z). With Backward, also turns the gradient `g` of h into the gradient `gz` of z.
// Order bounds the terms' order: at 2, every loop over factors unrolls.
template <class T, int Order, bool Backward>
void swish_rows(const Mlp<T>& m, Index points, Index width, const T* __restrict z, T* __restrict h,
                const T* __restrict g, T* __restrict gz) {
  const Index streams = m.streams, terms = m.terms, row = streams * width;
  const ChainTerm* __restrict table = m.term;
  const double* __restrict weights = m.weight;
  for (Index p = 0; p < points * row; p += row) {
    for (Index i = p; i < p + width; i += kLanes<T>) {
      Vec<T> d[Order + 2], g0 = {};
      swish_derivatives<T, Order + Backward>(load(z + i), load(h + i), d);
      store(h + i, d[0]);
      prefetch_next<Backward>(z + p + (i - p) * streams, points * row * sizeof(T),
                              streams * kBytes);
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

// Forward, z lacks its `bias`, which is added in place. Backward, z is only read.
template <class T, bool Backward>
void swish_jet(const Mlp<T>& m, Index points, Index width, const T* bias, T* z, T* h,
               const T* g = nullptr, T* gz = nullptr) {
  constexpr int kMostStreams = 6;
  T squares[kMostStreams] = {};
  bool usual = m.streams <= kMostStreams;
  int order = 2;
  for (Index t = 0; t < m.terms; ++t) {
    const ChainTerm& term = m.term[t];
    order = most(order, term.order);
    usual &= order == 2 && term.out == m.streams - 1 && term.factor[0] == term.factor[1] &&
             term.factor[0] < term.out;
    if (usual) squares[term.factor[0]] += T(m.weight[t]);
  }
  sigmoids(points, m.streams * width, width, Backward ? nullptr : bias, z, h);
  if (order > 4) return swish_rows<T, kMaxOrder, Backward>(m, points, width, z, h, g, gz);
  if (order > 2) return swish_rows<T, 4, Backward>(m, points, width, z, h, g, gz);
  if (!usual) return swish_rows<T, 2, Backward>(m, points, width, z, h, g, gz);
  with_constant<kMostStreams>(m.streams, [&](auto streams) {
    swish_laplacian<T, streams, Backward>(squares, points, width, z, h, g, gz);
  });
}
}  // namespace
}  // namespace rgnp
