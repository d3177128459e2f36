// Elementary functions on vectors, accurate to a few units in the last place. NaN stays NaN.
#pragma once
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "vec.h"

namespace rgnp {
namespace {
constexpr double kLog2E = 1.4426950408889634;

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
  const Vec<float> shifted = x * float(kLog2E) + 12583039.0f;  // 1.5 * 2^23 + the exponent's bias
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
  const Doubles shifted = x * kLog2E + (kRound + 1023);
  const Doubles n = shifted - (kRound + 1023);
  const Doubles r = x - n * 6.93145751953125e-1 - n * 1.42860682030941723212e-6;
  const Doubles y = taylor<double, 0, 1, 13>(r) * (Doubles)((Bits64)shifted << 52);
  return (Doubles)((Bits64)y & ~(Bits64)(x < -708.0));
}

// 2^x for x up to 0, in fewer operations than `vexp`.
RGNP_INLINE Vec<float> vexp2(Vec<float> x) {
#if defined(__AVX512F__)
  x = _mm512_maskz_max_ps(0xffff, splat(-200.0f), x);
  const Vec<float> r = _mm512_maskz_reduce_ps(0xffff, x, 8), n = x - r;
#else
#if defined(__AVX2__)
  x = _mm256_max_ps(splat(-127.0f), x);
#else
  x = x < -127.0f ? splat(-127.0f) : x;
#endif
  const Vec<float> shifted = x + 12583039.0f, r = x - (shifted - 12583039.0f);
#endif
  // The fit of `vexp`, in powers of 2.
  constexpr float k = 0.693147181f, k2 = k * k, k4 = k2 * k2;
  const Vec<float> high =
      0.166671145f * k2 * k + r * (0.0418901232f * k4 + r * (0.00831252458f * k4 * k));
  const Vec<float> series = 1 + r * (k + r * (0.499992317f * k2 + r * high));
#if defined(__AVX512F__)
  return _mm512_maskz_scalef_ps(0xffff, series, n);
#else
  return series * (Vec<float>)((Vec<std::uint32_t>)shifted << 23);
#endif
}

RGNP_INLINE Doubles vexp2(Doubles x) { return vexp(x * 0.6931471805599453); }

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
using BitsOf = Vec<std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>>;

template <class T>
RGNP_INLINE BitsOf<T> sign_bit(Vec<T> x) {
  return (BitsOf<T>)x & (BitsOf<T>)splat(T(-0.0));
}

template <class T>
RGNP_INLINE Vec<T> vabs(Vec<T> x) {
  return (Vec<T>)((BitsOf<T>)x ^ sign_bit<T>(x));
}

// By way of exp(2 |x|) - 1, which keeps its relative accuracy near 0.
template <class T>
RGNP_INLINE Vec<T> vtanh(Vec<T> x) {
  constexpr bool kSingle = sizeof(T) == 4;
  constexpr T kShift = kSingle ? 12583039.0 : kRound + 1023;  // as in vexp
  const Vec<T> limit = splat(T(20)), size = vabs<T>(x), y = 2 * (size > limit ? limit : size);
  const Vec<T> shifted = y * T(kLog2E) + kShift, n = shifted - kShift;
  const Vec<T> r = y - n * T(6.93145751953125e-1) - n * T(1.42860682030941723212e-6);
  const Vec<T> power = (Vec<T>)((BitsOf<T>)shifted << (kSingle ? 23 : 52));
  const Vec<T> growth = power * r * taylor<T, 1, 1, kSingle ? 7 : 13>(r) + (power - 1);
  return (Vec<T>)((BitsOf<T>)(growth * vreciprocal<T>(growth + 2)) | sign_bit<T>(x));
}

// Chebyshev fits to (a + 4) exp(a^2 / 2) Phi(-a) as a polynomial in (a - 4) / (a + 4), highest
// power first. They are within 7e-8 up to a = 14, and 1e-16 up to a = 40.
constexpr double kTailInSingle[] = {0.0004497615,   0.00163653605, -0.00366897213,
                                    -0.00759589632, 0.0604326042,  -0.186509805,
                                    0.387135055,    -0.607897199,  0.755285158};
constexpr double kTailInDouble[] = {
    2.137304001281681e-09,   1.1627945885955583e-08, 7.351899004014276e-09,  -7.503821538179396e-08,
    -1.4340795532318193e-07, 2.648837433367094e-07,  1.0106593524647588e-06, -6.273715787514704e-07,
    -5.914153207769086e-06,  7.164693602343691e-07,  3.514262282776373e-05,  -1.908383391891129e-06,
    -0.00023109449502025509, 0.00013334435888957092, 0.0016308184012054894,  -0.003479692374093425,
    -0.007540188962745412,   0.0603965748913666,     -0.1865218579597869,    0.3871374007422045,
    -0.6078966419718909,     0.7552851304157515};

// The standard normal distribution's Phi(x), and its density.
template <class T>
RGNP_INLINE void vnormal(Vec<T> x, Vec<T>& cumulative, Vec<T>& density) {
  constexpr const double* kFit = sizeof(T) == 4 ? kTailInSingle : kTailInDouble;
  constexpr int kTerms = (sizeof(T) == 4 ? sizeof kTailInSingle : sizeof kTailInDouble) / 8;
  const Vec<T> limit = splat(T(40)), size = vabs<T>(x), a = size > limit ? limit : size;
  const Vec<T> bell = vexp(T(-0.5) * a * a), r = vreciprocal<T>(a + 4), y = 1 - 8 * r;
  Vec<T> fit = splat(T(kFit[0]));
  _Pragma("GCC unroll 32") for (int k = 1; k < kTerms; ++k) fit = fit * y + T(kFit[k]);
  const Vec<T> tail = bell * r * fit;
  cumulative = x < 0 ? tail : 1 - tail;
  density = bell * T(0.3989422804014327);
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

constexpr double kNearAngle = 1e4;  // the most for `vsincos`

RGNP_INLINE void vsincos(Doubles x, Doubles& sine, Doubles& cosine) {
  sine = vsin(x, 0), cosine = vsin(x, 1);
}

RGNP_INLINE void vsincos(Vec<float> x, Vec<float>& sine, Vec<float>& cosine) {
  using Bits = BitsOf<float>;
  const Vec<float> shifted = x * 0.318309886f + 12582912.0f, n = shifted - 12582912.0f;
  // Pi in three parts, of which the first two are so short that their products with n are exact.
  const Vec<float> r = x - n * 3.140625f - n * 9.67502593994140625e-4f - n * 1.509957990978e-7f;
  const Bits sign = (Bits)shifted << 31;
  sine = (Vec<float>)((Bits)(r * taylor<float, 1, 2, 6>(-r * r)) ^ sign);
  cosine = (Vec<float>)((Bits)taylor<float, 0, 2, 7>(-r * r) ^ sign);
}
}  // namespace
}  // namespace rgnp
