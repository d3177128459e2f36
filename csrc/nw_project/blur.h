// Carries values from one grid to another along one axis, with a Gaussian: a banded matrix product.
#pragma once
#include "../simd/math.h"
#include "tiles.h"

namespace rgnp {
namespace {
// The sources within reach of `count` targets from `first` on.
template <class T>
Span band_of(const Blur<T>& p, Index first, Index count) {
  const Index low = count_below(p.from, p.sources, p.to[first] - p.reach);
  return {low, count_below(p.from, p.sources, p.to[first + count - 1] + p.reach) - low};
}

// The weights between `place` and `count` nodes. It writes whole vectors.
template <class T>
RGNP_INLINE void blur_weights(const Blur<T>& p, double place, const double* nodes, Index count,
                              T* weights) {
  const double unit = 1 / p.width;
  for (Index i = 0; i < count; ++i) weights[i] = (nodes[i] - place) * unit;
  for (Index i = 0; i < count; i += kLanes<T>) {
    const Vec<T> square = load(weights + i) * load(weights + i);
    store(weights + i, (T(p.constant) + T(p.quadratic) * square) * vexp(T(-0.5) * square));
  }
}

// Along the last axis, the targets lie in a vector's lanes.
template <class T>
void blur_last(const Blur<T>& p, int threads) {
  constexpr Index kTargets = 2 * kLanes<T>, kDepth = 192;
  const Index blocks = pieces(p.targets, kTargets);
  const int used =
      worth(threads, most(p.before, blocks), p.before * most(p.targets, p.sources) * 4);
  const bool by_rows = p.before >= 24 * used;
  auto share = [&](int, Index begin, Index end) {
    Buffer<T> matrix(kDepth * kTargets, false);
    const Index row = by_rows ? begin : 0, rows = by_rows ? end - begin : p.before;
    for (Index block = by_rows ? 0 : begin; block < (by_rows ? blocks : end); ++block) {
      const Index first = block * kTargets, count = least(kTargets, p.targets - first);
      const Span band = band_of(p, first, count);
      for (Index done = 0; !done || done < band.count; done += kDepth) {
        const Index depth = least(kDepth, band.count - done), source = band.first + done;
        for (Index i = 0; i < depth; ++i) {
          blur_weights(p, p.from[source + i], p.to + first, count, matrix + i * kTargets);
        }
        gemm<T>(rows, count, depth, p.in + row * p.sources + source, p.sources, 1, matrix, kTargets,
                p.out + row * p.targets + first, p.targets, p.adds || done);
      }
    }
  };
  // Each task works out the weights again, so it should have many rows.
  parallel(evening_out(used, p.before / 1024), by_rows ? p.before : blocks, share, used);
}

template <class T>
void blur_leading(const Blur<T>& p, int threads) {
  // The rows of one block of `gemm`, and enough of each for memory to be read and written in runs.
  constexpr Index kTargets = 6, kColumns = 512 / sizeof(T);
  const Index blocks = pieces(p.targets, kTargets), strips = pieces(p.after, kColumns);
  Buffer<Span> bands(blocks);
  Index widest = 0;
  for (Index i = 0; i < blocks; ++i) {
    bands[i] = band_of(p, i * kTargets, least(kTargets, p.targets - i * kTargets));
    widest = most(widest, padded<T>(bands[i].count));
  }
  Buffer<T> matrix(p.targets * widest);
  parallel(worth(threads, p.targets, p.targets * widest), p.targets, [&](int, Index i, Index end) {
    for (; i < end; ++i) {
      const Span band = bands[i / kTargets];
      blur_weights(p, p.to[i], p.from + band.first, band.count, matrix + i * widest);
    }
  });
  const Index items = p.before * strips, work = items * p.targets * widest * 4;
  const int used = worth(threads, items, work);
  auto share = [&](int, Index item, Index end) {
    Buffer<T> strip(p.sources * kColumns, false);
    for (; item < end; ++item) {
      const Index column = item % strips * kColumns, columns = least(kColumns, p.after - column);
      const T* in = p.in + item / strips * p.sources * p.after + column;
      T* out = p.out + item / strips * p.targets * p.after + column;
      for (Index i = 0; i < p.sources; ++i) {
        for (Index j = 0; j < columns; j += kLanes<T>) {
          store(strip + i * kColumns + j, load(in + i * p.after + j));
        }
      }
      for (Index first = 0; first < p.targets; first += kTargets) {
        const Span band = bands[first / kTargets];
        gemm<T>(least(kTargets, p.targets - first), columns, band.count, matrix + first * widest,
                widest, 1, strip + band.first * kColumns, kColumns, out + first * p.after, p.after,
                p.adds);
      }
    }
  };
  parallel(evening_out(used, least(items, work / 200000)), items, share, used);
}

template <class T>
void blur(const Blur<T>& p, int threads) {
  p.after == 1 ? blur_last(p, threads) : blur_leading(p, threads);
}
}  // namespace
}  // namespace rgnp
