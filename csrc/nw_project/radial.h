// The near part of a Matern kernel over a tile's window, for one channel: exp(-a) times a Chebyshev
// series in a, the distance in widths. Its slope and its change with the width have series too.
#pragma once
#include "../simd/math.h"
#include "tiles.h"

namespace rgnp {
namespace {
template <class T>
class RadialProfile {
  using V = Vec<T>;
  static constexpr int kTogether = 4;  // vectors whose recurrences overlap in the processor
  Window<T>& w;
  const Windowed<T>& p;
  const T limit;  // the reach, in widths
  Buffer<T> squares;
  Buffer<Index> reached;

  // Lists the rows in which one vector of the last axis has a node within reach of point n.
  Index list_rows(Index n, Index j) {
    const T* nodes = w.along + w.last * w.longest + j;
    const T place = w.place[n][w.last], below = nodes[0] - place,
            above = place - nodes[kLanes<T> - 1];
    const T gap = below > 0 ? below : above > 0 ? above : 0, room = limit * limit - gap * gap;
    Index count = 0;
    for (Index row = 0, rows = room > 0 ? w.rows : 0; row < rows; ++row) {
      reached[count] = row;
      count += squares[row] < room;
    }
    for (Index i = 0; i < kTogether; ++i) reached[count + i] = w.rows;  // a row out of reach
    return count;
  }

  void square_rows(Index n) {
    for (Index row = 0; row < w.rows; row += kLanes<T>) {
      V square = {};
      for (Index d = 0; d < w.last; ++d) {
        const V gap = load(w.of_rows + d * w.most_rows + row) - w.place[n][d];
        square += gap * gap;
      }
      store(squares + row, square);
    }
    squares[w.rows] = 2 * limit * limit;
  }

  // The distance a, and the first `Series` functions of it, on `Rows` of the listed rows.
  template <int Rows, int Series>
  RGNP_INLINE void evaluate(const Index* rows, V gap, V (&a)[Rows], V (&f)[Series][Rows]) const {
    V twice[Rows], before[Rows], now[Rows];
    RGNP_UNROLL
    for (int i = 0; i < Rows; ++i) {
      a[i] = vsqrt<T>(squares[rows[i]] + gap * gap);
      a[i] = a[i] < limit ? a[i] : splat(limit);
      twice[i] = a[i] * (4 / limit) - 2, before[i] = T(0.5) * twice[i], now[i] = splat<T>(1);
      RGNP_UNROLL
      for (int s = 0; s < Series; ++s) f[s][i] = V{};
    }
    for (const T *c = p.series, *end = c + 3 * p.terms; c < end; c += 6) {  // an even count
      RGNP_UNROLL
      for (int i = 0; i < Rows; ++i) {
        before[i] = twice[i] * now[i] - before[i];
        RGNP_UNROLL
        for (int s = 0; s < Series; ++s) f[s][i] = (f[s][i] + c[s] * now[i]) + c[3 + s] * before[i];
        now[i] = twice[i] * before[i] - now[i];
      }
    }
    RGNP_UNROLL
    for (int i = 0; i < Rows; ++i) {
      const V decay = a[i] < limit ? vexp(-a[i]) : V{};
      RGNP_UNROLL
      for (int s = 0; s < Series; ++s) f[s][i] *= decay;
    }
  }

 public:
  static constexpr bool kReadsRows = true;

  explicit RadialProfile(Window<T>& window)
      : w(window),
        p(window.p),
        limit(p.reach / p.width),
        squares(w.most_rows),
        reached(w.most_rows + kTogether) {}

  void spread(bool is_first) {
    const Index size = w.row_size(), length = w.length;
    if (is_first) std::memset(w.numbers, 0, (w.rows + 1) * size * sizeof(T));
    for (Index n = 0; n < w.count; ++n) {
      square_rows(n);
      const T value = w.values[2 * n];
      for (Index j = 0; j < length; j += kLanes<T>) {
        const V gap = load(w.along + w.last * w.longest + j) - w.place[n][w.last];
        for (Index at = 0, count = list_rows(n, j); at < count; at += kTogether) {
          V a[kTogether], f[1][kTogether];
          evaluate(reached + at, gap, a, f);
          RGNP_UNROLL
          for (int i = 0; i < kTogether; ++i) {
            T* to = w.numbers + reached[at + i] * size + j;
            add_to(to, f[0][i] * value);
            add_to(to + length, f[0][i]);
          }
        }
      }
    }
  }

  // Adds to the points' gradients, and returns that of the width's logarithm.
  double gather() {
    constexpr int kRows = 2;
    const Index size = w.row_size(), length = w.length;
    std::memset(w.numbers + w.rows * size, 0, size * sizeof(T));
    V of_width = {};
    for (Index n = 0; n < w.count; ++n) {
      square_rows(n);
      const T value = w.values[2 * n];
      V of_value = {}, of_x[kMaxDims] = {}, of_last = {}, own_width = {};
      for (Index j = 0; j < length; j += kLanes<T>) {
        const V gap = load(w.along + w.last * w.longest + j) - w.place[n][w.last];
        for (Index at = 0, count = list_rows(n, j); at < count; at += kRows) {
          V a[kRows], f[3][kRows];
          evaluate(reached + at, gap, a, f);
          RGNP_UNROLL
          for (int i = 0; i < kRows; ++i) {
            const Index row = reached[at + i];
            const V top = load(w.numbers + row * size + j);
            const V both = top * value + load(w.numbers + row * size + length + j);
            of_value += f[0][i] * top;
            own_width += f[2][i] * both;
            if (!p.grad_x) continue;
            const V pull = a[i] > 0 ? f[1][i] * both / a[i] : V{};
            of_last += pull * gap;
            RGNP_UNROLL
            for (Index d = 0; d < kMaxDims - 1; ++d) {
              if (d < w.last) of_x[d] += pull * (w.of_rows[d * w.most_rows + row] - w.place[n][d]);
            }
          }
        }
      }
      of_width += own_width;
      p.grad_v[w.point[n] * p.channels + p.chosen[0]] += sum<T>(of_value);
      RGNP_UNROLL
      for (Index d = 0; d < kMaxDims; ++d) {
        if (!p.grad_x || d > w.last) break;
        p.grad_x[w.point[n] * p.dims + d] += sum<T>(d < w.last ? of_x[d] : of_last) / p.width;
      }
    }
    return sum<T>(of_width);
  }
};
}  // namespace
}  // namespace rgnp
