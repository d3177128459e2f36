// Elementary functions on vectors, accurate to a few units in the last place. NaN stays NaN.
#pragma once
#if defined(__AVX512F__)
#include <immintrin.h>
#endif

#include "vec.h"

namespace rgnp {
namespace {
using Doubles = Vec<double>;
using Bits64 = Vec<std::uint64_t>;
constexpr double kRound = 6755399441055744.0;  // 1.5 * 2^52: adding it rounds to an integer

constexpr double factorial(int n) { return n < 2 ? 1 : n * factorial(n - 1); }

// The sum of x^k / (First + k * Step)! over k < Count.
template <class T, int First, int Step, int Count>
RGNP_INLINE Vec<T> taylor(Vec<T> x) {
  constexpr T c = T(1 / factorial(First));
  if constexpr (Count == 1) {
    return splat(c);
  } else {
    return c + x * taylor<T, First + Step, Step, Count - 1>(x);
  }
}

// exp(x), or 0 where that would be denormal. The caller keeps x from overflowing.
RGNP_INLINE Vec<float> vexp(Vec<float> x) {
  using Bits = Vec<std::uint32_t>;
  const Vec<float> shifted = x * 1.44269504f + 12583039.0f;  // 1.5 * 2^23 + the exponent's bias
  const Vec<float> n = shifted - 12583039.0f;
  const Vec<float> r = x - n * 0.693359375f + n * 2.12194440e-4f;
  // A minimax fit, within 1.1e-7. Estrin's scheme halves the chain of dependent operations.
  const Vec<float> r2 = r * r;
  const Vec<float> high = 0.0418901232f + 0.00831252458f * r;
  const Vec<float> series = (1 + r) + r2 * ((0.499992317f + 0.166671145f * r) + r2 * high);
  const Vec<float> y = series * (Vec<float>)((Bits)shifted << 23);
  return (Vec<float>)((Bits)y & ~(Bits)(x < -87.0f));
}

RGNP_INLINE Doubles vexp(Doubles x) {
  const Doubles shifted = x * 1.4426950408889634 + (kRound + 1023);
  const Doubles n = shifted - (kRound + 1023);
  const Doubles r = x - n * 6.93145751953125e-1 - n * 1.42860682030941723212e-6;
  const Doubles y = taylor<double, 0, 1, 13>(r) * (Doubles)((Bits64)shifted << 52);
  return (Doubles)((Bits64)y & ~(Bits64)(x < -708.0));
}

template <class T>
__attribute__((noinline)) void vexp_in_place(Vec<T>* x, Index count) {
  _Pragma("GCC unroll 4") for (Index i = 0; i < count; ++i) x[i] = vexp(x[i]);
}

// For x from 1 to 8e37. AVX-512 divides slowly, so there it is an estimate and one Newton step.
template <class T>
RGNP_INLINE Vec<T> vreciprocal(Vec<T> x) {
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) {
    const Vec<T> estimate = _mm512_maskz_rcp14_ps(0xffff, x);
    return estimate + estimate * (1 - x * estimate);
  }
#endif
  return 1 / x;
}

template <class T>
RGNP_INLINE Vec<T> vsigmoid(Vec<T> x) {
  const Vec<T> limit = splat<T>(sizeof(T) == 4 ? 87 : 708), y = -x;
  return vreciprocal<T>(1 + vexp(y > limit ? limit : y));
}

template <class T>
RGNP_INLINE Vec<T> vsqrt(Vec<T> x) {
  Vec<T> y = {};
  for (int i = 0; i < kLanes<T>; ++i) {
    y[i] = sizeof(T) == 4 ? __builtin_sqrtf(x[i]) : T(__builtin_sqrt(x[i]));
  }
  return y;
}

// For positive, finite x.
RGNP_INLINE Doubles vlog(Doubles x) {
  // Split x into 2^e * m with m in [sqrt(1/2), sqrt(2)); then log m = 2 atanh((m - 1) / (m + 1)).
  const Bits64 biased = ((Bits64)x + 0x00095f619980c433ull) >> 52;
  const Doubles m = (Doubles)((Bits64)x - ((biased - 1023) << 52));
  const Doubles e = (Doubles)(biased + (Bits64)splat(kRound)) - (kRound + 1023);
  const Doubles s = (m - 1) / (m + 1);
  Doubles series = {};
  RGNP_UNROLL
  for (int k = 19; k > 0; k -= 2) series = series * (s * s) + 2.0 / k;
  return e * 0.6931471805599453 + s * series + 0 * x;
}

// sin(x + quarter * pi / 2), for |x| < 1e5.
RGNP_INLINE Doubles vsin(Doubles x, unsigned quarter) {
  const Doubles shifted = x * 0.6366197723675814 + kRound, n = shifted - kRound;
  const Doubles r = x - n * 1.57079632673412561417 - n * 6.07710050650619224932e-11;
  const Bits64 quadrant = (Bits64)shifted + quarter;
  const Doubles sine = r * taylor<double, 1, 2, 8>(-r * r);
  const Doubles cosine = taylor<double, 0, 2, 9>(-r * r);
  return (Doubles)((Bits64)((quadrant & 1) == 0 ? sine : cosine) ^ ((quadrant & 2) << 62));
}
}  // namespace
}  // namespace rgnp
