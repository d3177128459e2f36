// A vector whose lanes are neighbouring channels, and go on into the next case where one case's
// channels end. So no lane is idle, whatever the count of channels.
#pragma once
#include "../simd/math.h"

namespace rgnp {
namespace {
template <class T>
class Lanes {
  using V = Vec<T>;
  using Mask = Vec<std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>>;

 public:
  // The lanes of one case.
  struct Run {
    Mask mask;
    Index b, channel, lane, count;

    // Its lanes from one row of channels; the others are 0.
    RGNP_INLINE V read(const T* row) const {
      const T* from = row + channel;
#if defined(__AVX512F__)
      const unsigned bits = ((1u << count) - 1) << lane;
      if constexpr (sizeof(T) == 4) return _mm512_maskz_loadu_ps(bits, from - lane);
      if constexpr (sizeof(T) == 8) return _mm512_maskz_loadu_pd(bits, from - lane);
#elif defined(__AVX2__)
      if constexpr (sizeof(T) == 4) return _mm256_maskload_ps(from - lane, (__m256i)mask);
      if constexpr (sizeof(T) == 8) return _mm256_maskload_pd(from - lane, (__m256i)mask);
#else
      if (count == kLanes<T>) return load(from);
      V v = {};
      for (Index i = 0; i < count; ++i) v[lane + i] = from[i];
      return v;
#endif
    }

    RGNP_INLINE void write(T* row, V v) const {
      T* to = row + channel;
      if (count == kLanes<T>) return store(to, v);
#if defined(__AVX512F__)
      const unsigned bits = ((1u << count) - 1) << lane;
      if constexpr (sizeof(T) == 4) _mm512_mask_storeu_ps(to - lane, bits, v);
      if constexpr (sizeof(T) == 8) _mm512_mask_storeu_pd(to - lane, bits, v);
#else
      RGNP_UNROLL
      for (int i = 0; i < kLanes<T>; ++i) {
        if (i >= lane && i < lane + count) to[i - lane] = v[i];
      }
#endif
    }
  };

  Run run[kLanes<T>];
  Index runs = 0, channels = 0;

  // Vector number `vector` of all the cases' channels.
  void select(Index vector, Index batch, Index per_case) {
    channels = per_case, runs = 0;
    const Index first = vector * kLanes<T>, end = least(first + kLanes<T>, batch * channels);
    for (Index at = first; at < end; at += run[runs++].count) {
      Run& r = run[runs];
      r = {Mask{}, at / channels, at % channels, at - first,
           least(channels - at % channels, end - at)};
      for (Index i = 0; i < r.count; ++i) r.mask[r.lane + i] = -1;
    }
  }

  // Row i of an array [B, rows, C]. With no rows, the array is [C].
  RGNP_INLINE V read(const T* array, Index rows, Index i) const {
    V v = {};
    for (const Run* r = run; r < run + runs; ++r)
      v += r->read(array + (r->b * rows + i) * channels);
    return v;
  }

  RGNP_INLINE void write(T* array, Index rows, Index i, V v) const {
    for (const Run* r = run; r < run + runs; ++r) r->write(array + (r->b * rows + i) * channels, v);
  }
};
}  // namespace
}  // namespace rgnp
