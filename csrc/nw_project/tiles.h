// Sums of a kernel of short reach, from points onto a grid, and their gradients.
//
// Space is cut into tiles, and the points are sorted by tile. All the points of a tile share one
// window of nodes, which is worked on in a small dense buffer: [rows, columns of values, last
// axis], where the rows are the nodes of all axes but the last. A `Profile` does the arithmetic
// there; see gaussian.h and radial.h.
#pragma once
#include "../simd/gemm.h"

namespace rgnp {
namespace {
constexpr Index kChunk = 32;  // points that a profile takes at once
// A window's buffer is added to the grid after this many points, so that no sum in float32 runs
// over so many terms that it loses the small ones.
constexpr Index kPointsPerFlush = 1024;

// How many of the ascending `nodes` are below `place`.
inline Index count_below(const double* nodes, Index size, double place) {
  Index low = 0;
  for (Index high = size; low < high;) {
    const Index middle = (low + high) / 2;
    nodes[middle] < place ? low = middle + 1 : high = middle;
  }
  return low;
}

// Up to `shares` tasks, and at least one for each thread. One that is held up then takes fewer.
inline int evening_out(int threads, Index shares) {
  return threads > 1 ? threads * most(1, least(16, shares / threads)) : 1;
}

struct Span {
  Index first, count;
};

// The nodes within reach of a tile, along one axis. Along the last they are whole vectors.
template <class T>
Span span_of(const Windowed<T>& p, Index d, Index tile) {
  const double low = p.origin[d] + tile * p.side[d];
  const Index first = count_below(p.axis[d], p.size[d], low - p.reach);
  const Index count = count_below(p.axis[d], p.size[d], low + p.side[d] + p.reach) - first;
  if (d < p.dims - 1) return {first, count};
  return {least(first, p.size[d] - padded<T>(count)), padded<T>(count)};
}

// One case's points in the order of their tiles, without those that are masked or in no tile.
template <class T>
class SortedPoints {
  const Windowed<T>& p;
  Index tiles = 1;

 public:
  Buffer<std::int32_t> tile, order;
  Index count = 0, widest[kMaxDims] = {};

  explicit SortedPoints(const Windowed<T>& p)
      : p(p), tile(p.points, false), order(p.points, false) {
    for (Index d = 0; d < p.dims; tiles *= p.tiles[d++]) {
      for (Index t = 0; t < p.tiles[d]; ++t) widest[d] = most(widest[d], span_of(p, d, t).count);
    }
  }

  void sort(Index b, int threads) {
    const int tasks = worth(least(threads, 1 + p.points / tiles), p.points, 8 * p.points);
    Buffer<std::int32_t> places(tasks * tiles);
    double per_side[kMaxDims];
    for (Index d = 0; d < p.dims; ++d) per_side[d] = 1 / p.side[d];
    parallel(tasks, p.points, [&](int task, Index begin, Index end) {
      for (Index n = begin, at = b * p.points + begin; n < end; ++n, ++at) {
        bool inside = !p.mask || p.mask[at];
        Index key = 0;
        for (Index d = 0; inside && d < p.dims; ++d) {
          const double along = (p.x[at * p.dims + d] - p.origin[d]) * per_side[d];
          inside = along >= 0 && along < p.tiles[d];
          if (inside) key = key * p.tiles[d] + Index(along);
        }
        tile[n] = inside ? key : -1;
        if (inside) ++places[task * tiles + key];
      }
    });
    count = 0;
    for (Index key = 0; key < tiles; ++key) {
      for (Index at = key; at < tasks * tiles; at += tiles) {
        const Index held = places[at];
        places[at] = count, count += held;
      }
    }
    parallel(tasks, p.points, [&](int task, Index begin, Index end) {
      for (Index n = begin; n < end; ++n) {
        if (tile[n] >= 0) order[places[task * tiles + tile[n]]++] = n;
      }
    });
  }

  Index tile_at(Index i) const { return tile[order[i]]; }
};

// A tile's window, and a chunk of its points. Places are measured from a node in the window, and in
// units of the profile's width.
template <class T>
struct Window {
  const Windowed<T>& p;
  const Index last, most_rows, longest;
  Span span[kMaxDims];
  Index rows = 0, length = 0;  // length: the nodes along the last axis
  double centre[kMaxDims];
  Buffer<Index> offset;       // of each row, in the grid
  Buffer<T> along, of_rows;   // the nodes' places along each axis; and each row's
  Buffer<T> values, numbers;  // [kChunk, columns]; and the dense buffer
  Index count = 0, point[kChunk];
  T place[kChunk][kMaxDims];

  static Index rows_of(const Index* widest, Index last) {
    return last ? widest[last - 1] * rows_of(widest, last - 1) : 1;
  }
  static Index longest_of(const Index* widest, Index dims) {
    return dims ? most(widest[dims - 1], longest_of(widest, dims - 1)) : 1;
  }

  Window(const Windowed<T>& p, const Index* widest)
      : p(p),
        last(p.dims - 1),
        most_rows(padded<T>(rows_of(widest, last)) + kLanes<T>),
        longest(padded<T>(longest_of(widest, p.dims))),
        offset(most_rows),
        along(p.dims * longest),
        of_rows(last * most_rows),
        values(kChunk * p.columns),
        numbers(most_rows * p.columns * widest[last], false) {}

  Index row_size() const { return p.columns * length; }

  void move_to(Index tile, bool with_rows) {
    for (Index d = last; d >= 0; tile /= p.tiles[d--]) span[d] = span_of(p, d, tile % p.tiles[d]);
    rows = 1, length = span[last].count, offset[0] = 0;
    const double unit = 1 / p.width;
    for (Index d = 0; d < p.dims; ++d) {
      const Index nodes = span[d].count;
      if (!nodes) return void(rows = 0);
      const double* axis = p.axis[d] + span[d].first;
      centre[d] = axis[nodes / 2];
      for (Index i = 0; i < nodes; ++i) along[d * longest + i] = (axis[i] - centre[d]) * unit;
      const Index copies = d < last ? nodes : 1;
      for (Index row = rows - 1; row >= 0; --row) {
        const Index start = offset[row] * p.size[d] + span[d].first;
        for (Index i = 0; i < copies; ++i) offset[row * copies + i] = start + i;
      }
      rows *= copies;
    }
    for (Index d = 0, repeats = rows; with_rows && d < last; ++d) {
      repeats /= span[d].count;
      for (T *to = of_rows + d * most_rows, *end = to + rows; to < end;) {
        for (Index i = 0; i < span[d].count; ++i, to += repeats) {
          const Vec<T> same = splat(along[d * longest + i]);
          for (Index j = 0; j < repeats; j += kLanes<T>) store(to + j, same);
        }
      }
    }
  }

  // Reads the points from `next` on that lie in this tile, up to a chunk.
  Index read(const SortedPoints<T>& sorted, Index b, Index tile, Index next, Index end) {
    constexpr Index kAhead = 24;
    const double unit = 1 / p.width;
    for (count = 0; count < kChunk && next < end && sorted.tile_at(next) == tile; ++next, ++count) {
      const Index soon = sorted.order[least(next + kAhead, end - 1)], ahead = b * p.points + soon;
      __builtin_prefetch(sorted.tile + soon);
      __builtin_prefetch(p.x + ahead * p.dims);
      __builtin_prefetch(p.v + ahead * p.channels + p.chosen[0]);
      if (p.grad_v) __builtin_prefetch(p.grad_v + ahead * p.channels + p.chosen[0]);
      if (p.grad_x) __builtin_prefetch(p.grad_x + ahead * p.dims);
      const Index at = point[count] = b * p.points + sorted.order[next];
      for (Index d = 0; d < p.dims; ++d)
        place[count][d] = (p.x[at * p.dims + d] - centre[d]) * unit;
      T* value = values + count * p.columns;
      for (Index k = 0; k < p.columns - 1; ++k) value[k] = p.v[at * p.channels + p.chosen[k]];
      value[p.columns - 1] = 1;
    }
    return next;
  }

  // Calls f(in the grid, in the buffer) for each vector of the rows from `begin` to `end`. Column k
  // starts at grid + k * stride, with the node `skipped`.
  template <class F>
  RGNP_INLINE void each_vector(T* grid, Index stride, Index skipped, Index begin, Index end,
                               const F& f) {
    const Index size = row_size(), nodes = length;
    const Index* starts = offset;
    for (Index k = 0; k < p.columns; ++k) {
      for (Index j = 0; j < nodes; j += kLanes<T>) {
        T* own = numbers + k * nodes + j;
        const Index shift = k * stride + j - skipped;
        for (Index row = begin; row < end; ++row) f(grid + (shift + starts[row]), own + row * size);
      }
    }
  }
};

// A task adds into the grid only up to where the next task's points begin to reach, and beyond that
// into memory of its own. So no two write in one place, and the result repeats exactly.
template <class T>
struct Share {
  Index first, end;  // the nodes that its points reach
  Index border;      // from here on, they go to `spill`
  T* spill;
  Index stride() const { return most(0, end - border) + 5 * kLanes<T>; }  // varies the cache sets
};

template <class T, class Profile>
void spread_case(const Windowed<T>& p, const SortedPoints<T>& sorted, Index b, int threads) {
  const int tasks = worth(threads, pieces(sorted.count, kChunk), 500 * sorted.count);
  const Index plane = p.nodes / p.size[0], stride = p.batch * p.nodes;
  T* const sums = p.sums + b * p.nodes;
  Index across = 1, spilt = 0;  // across: the tiles that share a tile of the first axis
  for (Index d = 1; d < p.dims; ++d) across *= p.tiles[d];
  Buffer<Share<T>> shares(tasks + 1);
  shares[tasks].first = p.nodes;
  for (int task = tasks - 1; task >= 0 && sorted.count; --task) {
    const Index begin = sorted.count * task / tasks, end = sorted.count * (task + 1) / tasks;
    Share<T>& share = shares[task];
    share.first = p.nodes;
    for (Index t = sorted.tile_at(begin) / across; t <= sorted.tile_at(end - 1) / across; ++t) {
      const Span span = span_of(p, 0, t);
      share.first = least(share.first, span.first * plane);
      share.end = most(share.end, (span.first + span.count) * plane);
    }
    share.border = p.dims > 1 ? shares[task + 1].first : share.first;  // a row is never parted
    spilt += p.columns * share.stride();
  }
  const int copiers = worth(threads, p.nodes, p.nodes * p.columns / 4);
  parallel(copiers, p.nodes, [&](int, Index begin, Index end) {
    for (Index k = 0; k < p.columns; ++k) {
      std::memset(sums + k * stride + begin, 0, (end - begin) * sizeof(T));
    }
  });
  if (!sorted.count) return;
  Buffer<T> memory(spilt, false);
  for (Index task = 0, used = 0; task < tasks; used += p.columns * shares[task++].stride()) {
    shares[task].spill = memory + used;
  }
  parallel(tasks, sorted.count, [&](int task, Index next, Index end) {
    const Share<T> share = shares[task];
    std::memset(share.spill, 0, p.columns * share.stride() * sizeof(T));
    Window<T> window(p, sorted.widest);
    Profile profile(window);
    auto add = [](T* grid, const T* own) { add_to(grid, load(own)); };
    while (next < end) {
      const Index tile = sorted.tile_at(next), stop = least(end, next + kPointsPerFlush);
      window.move_to(tile, Profile::kReadsRows);
      for (bool is_first = true; next < stop && sorted.tile_at(next) == tile; is_first = false) {
        next = window.read(sorted, b, tile, next, end);
        if (window.rows) profile.spread(is_first);
      }
      Index rows = window.rows;
      while (rows && window.offset[rows - 1] >= share.border) --rows;
      window.each_vector(sums, stride, 0, 0, rows, add);
      window.each_vector(share.spill, share.stride(), share.border, rows, window.rows, add);
    }
  });
  for (const Share<T>* share = shares; share < shares + tasks; ++share) {
    const Index count = most(0, share->end - share->border);
    parallel(worth(threads, count, count * p.columns / 4), count, [&](int, Index begin, Index end) {
      for (Index k = 0; k < p.columns; ++k) {
        T* to = sums + k * stride + share->border;
        const T* from = share->spill + k * share->stride();
        for (Index i = begin; i < end; ++i) to[i] += from[i];
      }
    });
  }
}

template <class T, class Profile>
void gather_case(const Windowed<T>& p, const SortedPoints<T>& sorted, Index b, int threads) {
  // No point is written twice, so there can be more tasks than threads.
  const int used = worth(threads, pieces(sorted.count, kChunk), 500 * sorted.count);
  const int tasks = evening_out(used, sorted.count / 1024);
  Buffer<double> of_width(tasks);
  auto share = [&](int task, Index next, Index end) {
    Window<T> window(p, sorted.widest);
    Profile profile(window);
    double total = 0;
    while (next < end) {
      const Index tile = sorted.tile_at(next);
      window.move_to(tile, true);
      window.each_vector(p.sums + b * p.nodes, p.batch * p.nodes, 0, 0, window.rows,
                         [](const T* grid, T* own) { store(own, load(grid)); });
      while (next < end && sorted.tile_at(next) == tile) {
        next = window.read(sorted, b, tile, next, end);
        if (window.rows) total += profile.gather();
      }
    }
    of_width[task] = total;
  };
  parallel(tasks, sorted.count, share, used);
  for (int task = 0; p.grad_log_width && task < tasks; ++task) *p.grad_log_width += of_width[task];
}

template <class T, class Profile>
void windowed_sums(const Windowed<T>& p, int threads) {
  SortedPoints<T> sorted(p);
  for (Index b = 0; b < p.batch; ++b) {
    sorted.sort(b, threads);
    (p.grad_v ? gather_case<T, Profile> : spread_case<T, Profile>)(p, sorted, b, threads);
  }
}
}  // namespace
}  // namespace rgnp
