// Each activation with its derivatives. `Function::at<T, Order>(z, d)` fills d[0] to d[Order].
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

// scale * P_k(t)
template <class T>
RGNP_INLINE Vec<T> sigmoid_polynomial(int k, Vec<T> t, double scale = 1) {
  Vec<T> even = splat(T(scale * kSigmoid.c[k][k - 1]));
  RGNP_UNROLL
  for (int j = k - 3; j >= 0; j -= 2) even = even * (t * t) + T(scale * kSigmoid.c[k][j]);
  return k % 2 ? even : t * even;
}

// z s(z), whose k-th derivative is z s^(k) + k s^(k - 1).
struct Silu {
  template <class T, int Order>
  static RGNP_INLINE void at(Vec<T> z, Vec<T>* d) {
    const Vec<T> s = vsigmoid<T>(z), q = s - s * s, t = 2 * s - 1;
    Vec<T> previous = s;
    d[0] = z * s;
    RGNP_UNROLL
    for (int k = 1; k <= Order; ++k) {
      const Vec<T> current = q * sigmoid_polynomial<T>(k, t);
      d[k] = z * current + T(k) * previous;
      previous = current;
    }
  }
};

// 2 s(2 z) - 1. Its derivatives follow from its value, which the forward pass therefore saves in
// place of z.
template <bool Backward>
struct Tanh {
  template <class T, int Order>
  static RGNP_INLINE void at(Vec<T> z, Vec<T>* d) {
    const Vec<T> t = d[0] = Backward ? z : vtanh<T>(z), q = 1 - t * t;
    RGNP_UNROLL
    for (int k = 1; k <= Order; ++k) d[k] = q * sigmoid_polynomial<T>(k, t, 1 << (k - 1));
  }
};

// `Near` promises that no |z| is above kNearAngle.
template <bool Near>
struct Sine {
  template <class T, int Order>
  static RGNP_INLINE void at(Vec<T> z, Vec<T>* d) {
    Vec<T> sine = {}, cosine = {};
    if constexpr (Near) {
      vsincos(z, sine, cosine);
    } else {
      for (int i = 0; i < kLanes<T>; ++i) {
        sine[i] = T(__builtin_sin(z[i])), cosine[i] = T(__builtin_cos(z[i]));
      }
    }
    RGNP_UNROLL
    for (int k = 0; k <= Order; ++k) d[k] = k >= 2 ? -d[k - 2] : k ? cosine : sine;
  }
};

// z Phi(z), with the normal distribution's Phi. Its density's derivatives follow Hermite's
// recurrence, and the k-th derivative of the whole is Phi^(k - 1) - Phi^(k + 1) from k = 1.
struct Gelu {
  template <class T, int Order>
  static RGNP_INLINE void at(Vec<T> z, Vec<T>* d) {
    Vec<T> phi[Order + 2];
    vnormal<T>(z, phi[0], phi[1]);
    RGNP_UNROLL
    for (int k = 1; k <= Order; ++k) {
      phi[k + 1] = k > 1 ? T(1 - k) * phi[k - 1] - z * phi[k] : -z * phi[k];
    }
    d[0] = z * phi[0];
    RGNP_UNROLL
    for (int k = 1; k <= Order; ++k) d[k] = phi[k - 1] - phi[k + 1];
  }
};

// A tile's inputs to an activation. Each point has `row` numbers, of which the first `width` are
// its value, and the rest its derivatives.
template <class T>
struct Inputs {
  Index points, row, width;
  T* z;
};

template <class T, class Function, int Order>
void evaluate(const Inputs<T> in, T* __restrict h, T* __restrict slopes) {
  for (Index p = 0; p < in.points * in.row; p += in.row) {
    _Pragma("GCC unroll 2") for (Index j = p; j < p + in.width; j += kLanes<T>) {
      Vec<T> d[Order + 1];
      Function::template at<T, Order>(load(in.z + j), d);
      store(h + j, d[0]);
      if constexpr (std::is_same_v<Function, Tanh<false>>) store(in.z + j, d[0]);
      RGNP_UNROLL
      for (int k = 1; k <= Order; ++k, slopes += kLanes<T>) store(slopes, d[k]);
    }
  }
}

template <class T>
bool are_near_angles(const Inputs<T>& in) {
  Vec<T> largest = {};
  for (Index p = 0; p < in.points * in.row; p += in.row) {
    for (Index j = p; j < p + in.width; j += kLanes<T>) {
      const Vec<T> size = vabs<T>(load(in.z + j));
      largest = size > largest ? size : largest;
    }
  }
  bool near = true;
  for (int i = 0; i < kLanes<T>; ++i) near &= largest[i] <= T(kNearAngle);
  return near;
}

// Puts each point's activated value in h, which is laid out as z is. `slopes` gets the activation's
// derivatives 1 to Order, a vector of each in turn, for one vector of values after another. As a
// pass of its own, this lets many of the exponential's long dependency chains overlap.
template <class T, int Order, bool Backward>
__attribute__((noinline)) void activate(Activation kind, const Inputs<T>& in, T* h, T* slopes) {
  if (kind == kSilu) return evaluate<T, Silu, Order>(in, h, slopes);
  if (kind == kTanh) return evaluate<T, Tanh<Backward>, Order>(in, h, slopes);
  if (kind == kGelu) return evaluate<T, Gelu, Order>(in, h, slopes);
  if (are_near_angles(in)) return evaluate<T, Sine<true>, Order>(in, h, slopes);
  evaluate<T, Sine<false>, Order>(in, h, slopes);
}
}  // namespace
}  // namespace rgnp
