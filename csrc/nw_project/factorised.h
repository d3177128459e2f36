// The RBF projection as a direct sum. The kernel is a product over axes, so a point needs one
// exponential per node of each axis, and the rest is multiply-adds. A vector holds channels.
//
// The lattice is seen as rows (all axes but the last) by columns (the last axis).
#pragma once
#include "lanes.h"

namespace rgnp {
namespace {
constexpr Index kPointBlock = 1024 / kBytes;  // so that its factors stay in the first cache
constexpr int kHeight = kRegisters > 16 ? 5 : 3;

// total[i][j] = the sum over k of a[i * a_row + k * a_step] * b[j * b_row + k * b_step]
template <class V, int I, int J>
RGNP_INLINE void lane_products(Index depth, const V* a, Index a_row, Index a_step, const V* b,
                               Index b_row, Index b_step, V* out, Index out_row, bool adds) {
  V total[I][J] = {};
  for (Index k = 0; k < depth; ++k, a += a_step, b += b_step) {
    V left[I];
    RGNP_UNROLL
    for (int i = 0; i < I; ++i) left[i] = a[i * a_row];
    RGNP_UNROLL
    for (int j = 0; j < J; ++j) {
      V right = b[j * b_row];
#if defined(__x86_64__)
      asm("" : "+v"(right));  // or the compiler loads it again for every product
#endif
      RGNP_UNROLL
      for (int i = 0; i < I; ++i) total[i][j] += left[i] * right;
    }
  }
  RGNP_UNROLL
  for (int i = 0; i < I; ++i) {
    RGNP_UNROLL
    for (int j = 0; j < J; ++j) {
      out[i * out_row + j] = adds ? out[i * out_row + j] + total[i][j] : total[i][j];
    }
  }
}

// out[rows, columns] (+)= a b, separately in every lane.
template <class V>
RGNP_INLINE void lane_gemm(Index rows, Index columns, Index depth, const V* a, Index a_row,
                           Index a_step, const V* b, Index b_row, Index b_step, V* out,
                           Index out_row, bool adds) {
  for (Index i = 0, high; i < rows; i += high) {
    high = pieces(rows - i, pieces(rows - i, kHeight));  // even blocks, and so no thin last one
    with_constant<kHeight>(high, [&](auto height) {
      for (Index j = 0; j < columns; j += 4) {
        with_constant<4>(columns - j, [&](auto width) {
          lane_products<V, decltype(height)::value, width>(depth, a + i * a_row, a_row, a_step,
                                                           b + j * b_row, b_row, b_step,
                                                           out + i * out_row + j, out_row, adds);
        });
      }
    });
  }
}

// One vector of channels, a block of points at a time.
template <class T>
class Factorised {
  using V = Vec<T>;
  using Run = typename Lanes<T>::Run;
  static constexpr Index kRowBlock = 15;
  const Projection<T>& p;
  const Index last, columns, rows, pair;  // pair: a row's numerators, then its denominators
  Index start[kMaxDims] = {}, count = 0;
  Index node[kRowBlock][kMaxDims];  // where each row of the block finds its factors
  Lanes<T> lanes;
  Index next[kLanes<T>], point[kLanes<T>][kPointBlock];  // for each run; -1 once it has no more
  V inverse_length = {}, rate = {}, of_length = {};
  // `absence` is added to the exponent: minus infinity where a lane has no point, and otherwise 0.
  V x[kMaxDims][kPointBlock], value[kPointBlock], absence[kPointBlock];
  Buffer<V> lattice, factor, right, left, grad_factor, grad_right, grad_left;

  Index leading_size() const {
    Index total = 0;
    for (Index d = 0; d < last; ++d) total += p.size[d];
    return total;
  }

  // Reads each case's next unmasked points, up to `end`. Returns whether there were any.
  bool read_points(Index end) {
    count = 0;
    for (Index r = 0; r < lanes.runs; ++r) {
      const Run run = lanes.run[r];
      Index n = 0, at = run.b * p.points + next[r];
      for (; n < kPointBlock && at < run.b * p.points + end; ++at) {
        if (p.mask && !p.mask[at]) continue;
        if (n == count) {
          for (Index d = 0; d < p.dims; ++d) x[d][n] = V{};
          value[n] = V{}, absence[n] = splat(-T(__builtin_inf())), ++count;
        }
        for (Index d = 0; d < p.dims; ++d)
          x[d][n] = run.mask ? splat(p.x[at * p.dims + d]) : x[d][n];
        value[n] += run.read(p.v + at * p.channels);
        absence[n] = run.mask ? V{} : absence[n];
        point[r][n++] = at;
      }
      next[r] = at - run.b * p.points;
      while (n < kPointBlock) point[r][n++] = -1;
    }
    return count;
  }

  RGNP_INLINE V weight(Index n, V gap) const { return vexp2(rate * gap * gap + absence[n]); }

  // factor[g, n] for the leading axes, and right[n, pair] for the last.
  void find_factors() {
    const Index points = count;
    for (Index d = 0; d < last; ++d) {
      for (Index g = 0; g < p.size[d]; ++g) {
        V* to = factor + (start[d] + g) * kPointBlock;
        const V place = splat(p.axis[d][g]);
        for (Index n = 0; n < points; ++n) to[n] = weight(n, place - x[d][n]);
      }
    }
    for (Index g = 0, size = columns; g < size; ++g) {
      V* to = right + g;
      const V place = splat(p.axis[last][g]);
      for (Index n = 0; n < points; ++n, to += 2 * size) {
        const V e = weight(n, place - x[last][n]);
        to[0] = e * value[n], to[size] = e;
      }
    }
  }

  // [i, n]: the product of point n's factors along the axes of row first + i.
  const V* read_rows(Index first, Index height) {
    if (last == 1) return factor + first * kPointBlock;
    Index at[kMaxDims] = {};
    for (Index d = last - 1, rest = first; d >= 0; rest /= p.size[d--]) at[d] = rest % p.size[d];
    for (Index i = 0; i < height; ++i) {
      for (Index d = 0; d < last; ++d) node[i][d] = start[d] + at[d];
      for (Index d = last - 1; d >= 0 && ++at[d] == p.size[d]; --d) at[d] = 0;
      V* to = left + i * kPointBlock;
      const V* so_far = factor + node[i][0] * kPointBlock;
      for (Index d = 1, points = count; d < last; ++d, so_far = to) {
        const V* from = factor + node[i][d] * kPointBlock;
        for (Index n = 0; n < points; ++n) to[n] = so_far[n] * from[n];
      }
    }
    return left;
  }

  // With one axis there is nothing to factorise, and so nothing is stored.
  void add_along_a_line(Index begin, Index end) {
    for (Index g = begin, points = count; g < end; ++g) {
      const V place = splat(p.axis[0][g]);
      V top = {}, bottom = {};
      for (Index n = 0; n < points; ++n) {
        const V e = weight(n, place - x[0][n]);
        top += e * value[n], bottom += e;
      }
      lattice[g] += top, lattice[columns + g] += bottom;
    }
  }

  void write_value(Index n, V of_value) const {
    for (Index r = 0; r < lanes.runs; ++r) {
      if (point[r][n] >= 0) lanes.run[r].write(p.grad_v + point[r][n] * p.channels, of_value);
    }
  }

  // `first` and `second` are the moments, about the point, of the gradient of its log-weights.
  RGNP_INLINE void add_moments(Index n, Index d, V first, V second, T* grad_x) {
    of_length += second;
    const V of_x = first * inverse_length * inverse_length;
    for (Index r = 0; grad_x && r < lanes.runs; ++r) {
      if (point[r][n] >= 0)
        grad_x[point[r][n] * p.dims + d] += sum<T>(lanes.run[r].mask ? of_x : V{});
    }
  }

  void pull_along_a_line(T* grad_x) {
    const V *top = lattice, *bottom = top + columns;
    const T* axis = p.axis[0];
    for (Index n = 0; n < count; ++n) {
      V of_value = {}, first = {}, second = {};
      for (Index g = 0, size = columns; g < size; ++g) {
        const V gap = axis[g] - x[0][n], e = weight(n, gap);
        const V pull = (top[g] * value[n] + bottom[g]) * gap * e;
        of_value += e * top[g], first += pull, second += pull * gap;
      }
      write_value(n, of_value);
      add_moments(n, 0, first, second, grad_x);
    }
  }

  void pull(T* grad_x) {
    find_factors();
    if (last > 1) grad_factor.clear();
    for (Index row = 0; row < rows; row += kRowBlock) {
      const Index height = least(kRowBlock, rows - row);
      const V *block = lattice + row * pair, *weights = read_rows(row, height);
      lane_gemm<V>(count, pair, height, weights, 1, kPointBlock, block, 1, pair, grad_right, pair,
                   row);
      lane_gemm<V>(height, count, pair, block, pair, 1, right, pair, 1, grad_left, kPointBlock,
                   false);
      for (Index i = 0, points = count; i < height; ++i) {
        const V *g = grad_left + i * kPointBlock, *e = weights + i * kPointBlock;
        for (Index d = 0; d < last; ++d) {
          V* to = grad_factor + (last > 1 ? node[i][d] : row + i) * kPointBlock;
          for (Index n = 0; n < points; ++n) to[n] = last > 1 ? to[n] + g[n] * e[n] : g[n] * e[n];
        }
      }
    }
    for (Index n = 0; n < count; ++n) {
      const V *e = right + n * pair, *ge = grad_right + n * pair;
      V of_value = {}, first = {}, second = {};
      for (Index g = 0, size = columns; g < size; ++g) {
        const V gap = p.axis[last][g] - x[last][n];
        const V pull = (ge[g] * e[g] + ge[size + g] * e[size + g]) * gap;
        of_value += ge[g] * e[size + g], first += pull, second += pull * gap;
      }
      write_value(n, of_value);
      add_moments(n, last, first, second, grad_x);
      for (Index d = 0; d < last; ++d) {
        const V* of_log = grad_factor + start[d] * kPointBlock + n;
        first = second = V{};
        for (Index g = 0, size = p.size[d]; g < size; ++g) {
          const V gap = p.axis[d][g] - x[d][n], pull = of_log[g * kPointBlock] * gap;
          first += pull, second += pull * gap;
        }
        add_moments(n, d, first, second, grad_x);
      }
    }
  }

 public:
  explicit Factorised(const Projection<T>& p)
      : p(p),
        last(p.dims - 1),
        columns(p.size[last]),
        rows(p.nodes / columns),
        pair(2 * columns),
        lattice(rows * pair, false),
        factor(kPointBlock * leading_size(), false),
        right(last ? kPointBlock * pair : 0, false),
        left(last > 1 ? kRowBlock * kPointBlock : 0, false),
        grad_factor(p.grad ? kPointBlock * leading_size() : 0, false),
        grad_right(p.grad && last ? kPointBlock * pair : 0, false),
        grad_left(p.grad && last ? kRowBlock * kPointBlock : 0, false) {
    for (Index d = 0; d < last; ++d) start[d + 1] = start[d] + p.size[d];
  }

  void select(Index vector) {
    lanes.select(vector, p.batch, p.channels);
    const V length = lanes.read(p.lengthscale, 0, 0);
    inverse_length = 1 / (length == 0 ? splat<T>(1) : length);
    rate = T(-0.7213475204444817) * inverse_length * inverse_length;  // -1/2, in powers of 2
  }

  // Share `part` of `parts` of the rows, or of a line's nodes.
  void forward(Index part, Index parts) {
    const Index items = last ? rows : columns, begin = items * part / parts;
    const Index end = items * (part + 1) / parts;
    lattice.clear();
    for (Index r = 0; r < lanes.runs; ++r) next[r] = 0;
    while (read_points(p.points)) {
      last ? find_factors() : add_along_a_line(begin, end);
      for (Index row = begin; last && row < end; row += kRowBlock) {
        const Index height = least(kRowBlock, end - row);
        lane_gemm<V>(height, pair, count, read_rows(row, height), kPointBlock, 1, right, 1, pair,
                     lattice + row * pair, pair, true);
      }
    }
    for (Index row = last ? begin : 0; row < (last ? end : 1); ++row) {
      for (Index g = last ? 0 : begin; g < (last ? columns : end); ++g) {
        const V scale = 1 / (lattice[row * pair + columns + g] + p.eps);
        lanes.write(p.out, p.nodes, row * columns + g, lattice[row * pair + g] * scale);
        lanes.write(p.scale, p.nodes, row * columns + g, scale);
      }
    }
  }

  // Share `part` of `parts` of the points. Adds to this task's own grad_x and grad_length.
  void backward(Index part, Index parts, T* grad_x, T* grad_length) {
    for (Index row = 0; row < rows; ++row) {
      for (Index g = 0, at = row * columns; g < columns; ++g, ++at) {
        const V scaled = lanes.read(p.grad, p.nodes, at) * lanes.read(p.scale, p.nodes, at);
        lattice[row * pair + g] = scaled;
        lattice[row * pair + columns + g] = -scaled * lanes.read(p.out, p.nodes, at);
      }
    }
    of_length = V{};
    for (Index r = 0; r < lanes.runs; ++r) next[r] = p.points * part / parts;
    while (read_points(p.points * (part + 1) / parts))
      last ? pull(grad_x) : pull_along_a_line(grad_x);
    of_length *= inverse_length * inverse_length * inverse_length;
    for (const Run* r = lanes.run; r < lanes.run + lanes.runs; ++r) {
      for (Index i = 0; i < r->count; ++i) grad_length[r->channel + i] += of_length[r->lane + i];
    }
  }
};

template <class T>
void project_factorised(const Projection<T>& p, int threads) {
  const Index units = pieces(p.batch * p.channels, kLanes<T>);
  const Index parts = units && units < threads ? pieces(threads, units) : 1;
  const int tasks = worth(threads, units * parts, units * p.points * p.nodes * 4);
  const Index coordinates = p.grad_x ? p.batch * p.points * p.dims : 0;
  const Index share = padded<T>(coordinates + p.channels) + 16;  // on cache lines of its own
  Buffer<T> partial(p.grad ? tasks * share : 0);
  parallel(tasks, units * parts, [&](int task, Index begin, Index end) {
    Factorised<T> work(p);
    for (Index i = begin; i < end; ++i) {
      work.select(i / parts);
      if (p.grad) {
        T* own = partial + task * share;
        work.backward(i % parts, parts, p.grad_x ? own : nullptr, own + coordinates);
      } else {
        work.forward(i % parts, parts);
      }
    }
  });
  for (int task = 0; p.grad && task < tasks; ++task) {
    const T* own = partial + task * share;
    for (Index i = 0; i < coordinates; ++i) p.grad_x[i] += own[i];
    for (Index c = 0; c < p.channels; ++c) p.grad_lengthscale[c] += own[coordinates + c];
  }
}
}  // namespace
}  // namespace rgnp
