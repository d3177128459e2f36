// A Gaussian over a tile's window. It is a product over the axes, so the sum over a chunk of points
// is a matrix product: their weights on the rows, times their values and weights on the last axis.
#pragma once
#include "../simd/math.h"
#include "tiles.h"

namespace rgnp {
namespace {
template <class T>
class GaussianProfile {
  using V = Vec<T>;
  Window<T>& w;
  const Windowed<T>& p;
  // Each point has a row of weights; then one for each leading axis's slope; and one for the width.
  const Index slopes, kinds, stride;
  Index start[kMaxDims + 1];  // of each axis, among a point's factors
  Buffer<T> factors, left, right, scratch;

  void find_factors() {
    start[0] = 0;
    for (Index d = 0; d < p.dims; ++d) start[d + 1] = start[d] + padded<T>(w.span[d].count);
    for (Index d = 0; d < p.dims; ++d) {
      for (Index j = 0; j < start[d + 1] - start[d]; j += kLanes<T>) {
        const V nodes = load(w.along + d * w.longest + j);
        T* to = factors + start[d] + j;
        for (Index n = 0, count = w.count, step = start[p.dims]; n < count; ++n) {
          const V gap = nodes - w.place[n][d];
          store(to + n * step, vexp(T(-0.5) * gap * gap));
        }
      }
    }
  }

  // to[i, j] = a[i] * b[j]. It may write up to a vector beyond the end.
  static RGNP_INLINE void outer(const T* a, Index rows, const T* b, Index columns, T* to) {
    for (Index j = padded<T>(columns) - kLanes<T>; j >= 0; j -= kLanes<T>) {
      const V along = load(b + j);  // the last first, so that what it spills is overwritten
      for (Index i = 0; i < rows; ++i) store(to + i * columns + j, a[i] * along);
    }
  }

  RGNP_INLINE void weigh_rows(const T* factor, T* to) {
    const Index first = w.span[0].count;
    if (w.last == 0) return store(to, splat<T>(1));
    if (w.last == 1) {
      for (Index j = 0; j < first; j += kLanes<T>) store(to + j, load(factor + j));
      return;
    }
    outer(factor, first, factor + start[1], w.span[1].count, w.last == 2 ? to : scratch);
    if (w.last == 3)
      outer(scratch, first * w.span[1].count, factor + start[2], w.span[2].count, to);
  }

 public:
  static constexpr bool kReadsRows = false;

  explicit GaussianProfile(Window<T>& window)
      : w(window),
        p(window.p),
        slopes(p.grad_x ? w.last : 0),
        kinds(1 + slopes + (p.grad_log_width != nullptr)),
        stride(w.most_rows),
        factors(kChunk * p.dims * w.longest),
        left(kChunk * kinds * stride),
        right(kChunk * kinds * p.columns * w.longest),
        scratch(w.longest * w.longest * (p.dims > 3) + kLanes<T>) {}

  void spread(bool is_first) {
    find_factors();
    const Index size = w.row_size(), length = w.length, columns = p.columns;
    for (Index n = 0; n < w.count; ++n) {
      const T *factor = factors + n * start[p.dims], *value = w.values + n * columns;
      weigh_rows(factor, left + n * stride);
      for (Index j = 0; j < length; j += kLanes<T>) {
        const V weight = load(factor + start[w.last] + j);
        T* to = right + n * size + j;
        for (Index k = 0; k < columns; ++k) store(to + k * length, value[k] * weight);
      }
    }
    gemm<T>(w.rows, size, w.count, left, 1, stride, right, size, w.numbers, size, !is_first);
  }

  // Adds to the points' gradients, and returns that of the width's logarithm.
  double gather() {
    find_factors();
    const Index size = w.row_size(), length = w.length, columns = p.columns, rows = w.rows;
    for (Index n = 0; n < w.count; ++n) {
      T* weights = left + n * kinds * stride;
      weigh_rows(factors + n * start[p.dims], weights);
      for (Index row = 0; kinds > 1 && row < rows; row += kLanes<T>) {
        const V weight = load(weights + row);
        V square = {};
        for (Index d = 0; d < w.last; ++d) {
          const V gap = load(w.of_rows + d * stride + row) - w.place[n][d];
          if (slopes) store(weights + (1 + d) * stride + row, weight * gap);
          square += gap * gap;
        }
        if (p.grad_log_width) store(weights + (kinds - 1) * stride + row, weight * square);
      }
    }
    gemm<T>(w.count * kinds, size, rows, left, stride, 1, w.numbers, size, right, size);
    V of_width = {};
    const T unit = 1 / p.width;
    for (Index n = 0; n < w.count; ++n) {
      const T *read = right + n * kinds * size, *value = w.values + n * columns;
      const T* weight = factors + n * start[p.dims] + start[w.last];
      for (Index k = 0; k < columns - 1; ++k) {
        V total = {};
        for (Index j = 0; j < length; j += kLanes<T>) {
          total += load(read + k * length + j) * load(weight + j);
        }
        p.grad_v[w.point[n] * p.channels + p.chosen[k]] += sum<T>(total);
      }
      if (!p.grad_x && !p.grad_log_width) continue;
      V of_x[kMaxDims] = {};
      for (Index j = 0; j < length; j += kLanes<T>) {
        auto weighted = [&](Index kind) {
          V total = {};
          for (Index k = 0; k < columns; ++k) {
            total += value[k] * load(read + kind * size + k * length + j);
          }
          return total * load(weight + j);
        };
        const V gap = load(w.along + w.last * w.longest + j) - w.place[n][w.last];
        const V pull = weighted(0) * gap;
        of_x[w.last] += pull;
        for (Index d = 0; d < slopes; ++d) of_x[d] += weighted(1 + d);
        if (p.grad_log_width) of_width += pull * gap + weighted(kinds - 1);
      }
      for (Index d = 0; p.grad_x && d < p.dims; ++d) {
        p.grad_x[w.point[n] * p.dims + d] += sum<T>(of_x[d]) * unit;
      }
    }
    return sum<T>(of_width);
  }
};
}  // namespace
}  // namespace rgnp
