// The RBF projection, on two or more axes. The kernel is a product over axes, so a point needs one
// exponential per node of each axis, and the rest is multiply-adds. A vector holds neighbouring
// channels.
//
// The lattice is seen as rows (all axes but the last) by columns (the last axis).
#pragma once
#include "../simd/math.h"

namespace rgnp {
namespace {
constexpr Index kPointBlock = 32;

// total[i][j] = the sum over k of a[i * a_row + k * a_step] * b[j * b_row + k * b_step]
template <class V, int I, int J>
RGNP_INLINE void lane_products(Index depth, const V* a, Index a_row, Index a_step, const V* b,
                               Index b_row, Index b_step, V* out, Index out_row) {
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
    for (int j = 0; j < J; ++j) out[i * out_row + j] += total[i][j];
  }
}

// out[rows, columns] += a b, separately in every lane.
template <class V>
void lane_gemm(Index rows, Index columns, Index depth, const V* a, Index a_row, Index a_step,
               const V* b, Index b_row, Index b_step, V* out, Index out_row) {
  for (Index i = 0; i < rows; i += 3) {
    with_constant<3>(rows - i, [&](auto height) {
      for (Index j = 0; j < columns; j += 4) {
        with_constant<4>(columns - j, [&](auto width) {
          lane_products<V, decltype(height)::value, width>(depth, a + i * a_row, a_row, a_step,
                                                           b + j * b_row, b_row, b_step,
                                                           out + i * out_row + j, out_row);
        });
      }
    });
  }
}

// One case and one vector of channels, a block of points at a time.
template <class T>
class Factorised {
  using V = Vec<T>;
  static constexpr Index kRowBlock = 12;
  const Projection<T>& p;
  const Index last, columns, rows, pair;  // pair: a row's numerators, then its denominators
  Index start[kMaxDims + 1], b = 0, channel = 0, lanes = 0, count = 0, point[kPointBlock];
  Index node[kRowBlock][kMaxDims];  // where each row of the block finds its factors
  V inverse_length = {};
  Buffer<V> lattice, factor, right, left, grad_factor, grad_right, grad_left;

  static Index total_size(const Projection<T>& p) {
    Index total = 0;
    for (Index d = 0; d < p.dims; ++d) total += p.size[d];
    return total;
  }

  V channels_of(const T* array) const {
    if (lanes == kLanes<T>) return load(array + channel);
    V v = {};
    RGNP_UNROLL
    for (int c = 0; c < kLanes<T>; ++c) v[c] = c < lanes ? array[channel + c] : 0;
    return v;
  }

  void set_channels(T* array, V v) const {
    if (lanes == kLanes<T>) return store(array + channel, v);
    RGNP_UNROLL
    for (int c = 0; c < kLanes<T>; ++c) {
      if (c < lanes) array[channel + c] = v[c];
    }
  }

  // Gathers the next unmasked points and their factors. Returns where the next block starts.
  Index read_points(Index n, Index end) {
    const V rate = T(-0.5) * inverse_length * inverse_length;
    for (count = 0; n < end && count < kPointBlock; ++n) {
      const Index at = b * p.points + n;
      if (p.mask && !p.mask[at]) continue;
      V* e = factor + count * start[p.dims];
      for (Index d = 0; d < p.dims; ++d) {
        const T x = p.x[at * p.dims + d], *axis = p.axis[d];
        for (Index g = 0, size = p.size[d]; g < size; ++g)
          *e++ = rate * ((x - axis[g]) * (x - axis[g]));
      }
      point[count++] = at;
    }
    // One long loop, in which many exponentials are in flight.
    vexp_in_place<T>(factor, count * start[p.dims]);
    for (Index i = 0; i < count; ++i) {
      const V v = channels_of(p.v + point[i] * p.channels),
              *e = factor + i * start[p.dims] + start[last];
      V* to = right + i * pair;
      for (Index g = 0, size = columns; g < size; ++g) to[g] = e[g] * v, to[size + g] = e[g];
    }
    return n;
  }

  // left[i, n]: the product of point n's factors along the axes of row first + i.
  void read_rows(Index first, Index height) {
    for (Index i = 0; i < height; ++i) {
      for (Index d = last - 1, rest = first + i; d >= 0; rest /= p.size[d--]) {
        node[i][d] = start[d] + rest % p.size[d];
      }
      const Index stride = start[p.dims], points = count;
      V* to = left + i * kPointBlock;
      for (Index d = 0; d < last; ++d) {
        const V* from = factor + node[i][d];
        for (Index n = 0; n < points; ++n) to[n] = d ? to[n] * from[n * stride] : from[n * stride];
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
        lattice(rows * pair),
        factor(kPointBlock * total_size(p)),
        right(kPointBlock * pair),
        left(kRowBlock * kPointBlock),
        grad_factor(p.grad ? kPointBlock * total_size(p) : 0),
        grad_right(p.grad ? kPointBlock * pair : 0),
        grad_left(p.grad ? kRowBlock * kPointBlock : 0) {
    start[0] = 0;
    for (Index d = 0; d < p.dims; ++d) start[d + 1] = start[d] + p.size[d];
  }

  void select(Index batch, Index vector) {
    b = batch;
    channel = vector * kLanes<T>;
    lanes = least(kLanes<T>, p.channels - channel);
    const V length = channels_of(p.lengthscale);
    inverse_length = 1 / (length == 0 ? splat<T>(1) : length);
  }

  // Share `part` of `parts` of the rows.
  void forward(Index part, Index parts) {
    const Index begin = rows * part / parts, end = rows * (part + 1) / parts;
    lattice.clear();
    for (Index n = 0; n < p.points;) {
      n = read_points(n, p.points);
      for (Index row = begin; row < end; row += kRowBlock) {
        const Index height = least(kRowBlock, end - row);
        read_rows(row, height);
        lane_gemm<V>(height, pair, count, left, kPointBlock, 1, right, 1, pair,
                     lattice + row * pair, pair);
      }
    }
    for (Index row = begin; row < end; ++row) {
      for (Index g = 0; g < columns; ++g) {
        const V scale = 1 / (lattice[row * pair + columns + g] + p.eps);
        const V out = lattice[row * pair + g] * scale;
        const Index at = ((b * rows + row) * columns + g) * p.channels;
        set_channels(p.out + at, out);
        set_channels(p.scale + at, scale);
      }
    }
  }

  // Share `part` of `parts` of the points. Adds to this task's own grad_x and grad_length.
  void backward(Index part, Index parts, T* grad_x, T* grad_length) {
    for (Index row = 0; row < rows; ++row) {
      for (Index g = 0; g < columns; ++g) {
        const Index at = ((b * rows + row) * columns + g) * p.channels;
        const V scaled = channels_of(p.grad + at) * channels_of(p.scale + at);
        lattice[row * pair + g] = scaled;
        lattice[row * pair + columns + g] = -scaled * channels_of(p.out + at);
      }
    }
    V of_length = {};
    const Index end = p.points * (part + 1) / parts, stride = start[p.dims];
    for (Index next = p.points * part / parts; next < end;) {
      next = read_points(next, end);
      grad_right.clear();
      grad_factor.clear();
      for (Index row = 0; row < rows; row += kRowBlock) {
        const Index height = least(kRowBlock, rows - row);
        const V* block = lattice + row * pair;
        read_rows(row, height);
        lane_gemm<V>(count, pair, height, left, 1, kPointBlock, block, 1, pair, grad_right, pair);
        grad_left.clear();
        lane_gemm<V>(height, count, pair, block, pair, 1, right, pair, 1, grad_left, kPointBlock);
        for (Index i = 0; i < height; ++i) {
          const V *g = grad_left + i * kPointBlock, *e = left + i * kPointBlock;
          for (Index d = 0; d < last; ++d) {
            V* to = grad_factor + node[i][d];
            for (Index n = 0, points = count; n < points; ++n) to[n * stride] += g[n] * e[n];
          }
        }
      }
      for (Index n = 0; n < count; ++n) {
        const V *e = right + n * pair, *ge = grad_right + n * pair;
        V *of_log = grad_factor + n * stride, of_value = {};
        for (Index g = 0; g < columns; ++g) {
          of_value += ge[g] * e[columns + g];
          of_log[start[last] + g] = ge[g] * e[g] + ge[columns + g] * e[columns + g];
        }
        set_channels(p.grad_v + point[n] * p.channels, of_value);
        for (Index d = 0; d < p.dims; ++d) {
          const T x = p.x[point[n] * p.dims + d];
          V of_x = {}, second = {};
          for (Index g = 0; g < p.size[d]; ++g) {
            const T gap = p.axis[d][g] - x;
            const V pull = of_log[start[d] + g] * gap;
            of_x += pull;
            second += pull * gap;
          }
          of_length += second;
          if (grad_x)
            grad_x[point[n] * p.dims + d] += sum<T>(of_x * inverse_length * inverse_length);
        }
      }
    }
    of_length *= inverse_length * inverse_length * inverse_length;
    for (Index c = 0; c < lanes; ++c) grad_length[channel + c] += of_length[c];
  }
};

template <class T>
void project_factorised(const Projection<T>& p, int threads) {
  const Index vectors = pieces(p.channels, kLanes<T>), units = p.batch * vectors;
  const Index parts = units && units < threads ? pieces(threads, units) : 1;
  const int tasks = worth(threads, units * parts, units * p.points * p.nodes * 4);
  const Index coordinates = p.grad_x ? p.batch * p.points * p.dims : 0;
  const Index share = padded<T>(coordinates + p.channels) + 16;  // on cache lines of its own
  Buffer<T> partial(p.grad ? tasks * share : 0);
  parallel(tasks, units * parts, [&](int task, Index begin, Index end) {
    Factorised<T> work(p);
    for (Index i = begin; i < end; ++i) {
      work.select(i / parts / vectors, i / parts % vectors);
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
