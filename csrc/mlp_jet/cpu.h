// A tile of points goes through every layer while it is in cache. Each stream of each point is one
// row of the tile, so a layer is one matrix product whatever the derivatives.
#pragma once
#include <utility>

#include "../simd/gemm.h"
#include "chain_rule.h"
#include "merged.h"

namespace rgnp {
namespace {
// A strip is the points whose product is activated at once, while it is in the nearest cache.
constexpr Index kFewestRowsInStrip = 12;
constexpr Index strip_of(Index streams) {
  Index strip = 1;
  while (strip * streams < kFewestRowsInStrip || strip * streams % 6)
    ++strip;  // whole blocks of `gemm`
  return strip;
}
constexpr Index kMostPointsInStrip = strip_of(1);

template <class T>
struct Tiling {
  Index points, rows, widest = 0, saved_per_row = 0;
  Index width[kMaxLayers + 1];   // padded to whole vectors
  Index offset[kMaxLayers + 1];  // of each layer, in the packed weights
  Index saved[kMaxLayers];       // of each hidden layer, per row of a tile
  bool narrow;                   // with so few outputs, the last layer runs along its inputs

  explicit Tiling(const Mlp<T>& m) : points(6 * most(1, 16 / m.streams)), rows(points * m.streams) {
    offset[0] = 0;
    for (Index l = 0; l <= m.layers; ++l) {
      width[l] = padded<T>(m.size[l]);
      widest = most(widest, width[l]);
      if (l) offset[l] = offset[l - 1] + (width[l - 1] + 1) * width[l];
      if (l && l < m.layers) {
        saved[l - 1] = saved_per_row;
        saved_per_row += width[l];
      }
    }
    const Index outputs = m.size[m.layers];
    narrow = outputs > 0 && 4 * outputs <= kLanes<T> && m.size[m.layers - 1] >= 2 * kLanes<T>;
  }

  // Whether the forward pass and the gradient hold this layer as [out, in].
  bool by_output(const Mlp<T>& m, Index l) const { return narrow && l + 1 == m.layers; }
  Index bias(const Mlp<T>& m, Index l) const { return offset[l] + width[l] * width[l + 1]; }
};

// Copies layer l's weight to or from a padded matrix, which is [out, in] if `by_output`.
template <bool ToPadded, class T, class U>
void exchange_weight(const Mlp<T>& m, const Tiling<T>& t, Index l, const Layer<U>& layer, T* padded,
                     bool by_output) {
  const Index rows = m.size[l + layer.by_output], columns = m.size[l + !layer.by_output];
  const Index ld = t.width[l + !by_output];
  const bool same = by_output == layer.by_output;
  if constexpr (ToPadded) {
    (same ? copy_rows<T> : transpose<T>)(rows, columns, layer.weight, columns, padded, ld);
  } else if (same) {
    copy_rows<T>(rows, columns, padded, ld, layer.weight, columns);
  } else {
    transpose<T>(columns, rows, padded, ld, layer.weight, columns);
  }
}

// z[r, o] is row r of h times row o of w. Both are `in` long, and padded with zeros.
template <class T>
void dot_rows(Index rows, Index outputs, Index in, const T* h, const T* w, T* z) {
  with_constant<4>(outputs, [&](auto count) {
    for (Index r = 0; r < rows; ++r) {
      Vec<T> total[count] = {};
      for (Index k = 0; k < in; k += kLanes<T>) {
        for (int o = 0; o < count; ++o) total[o] += load(h + r * in + k) * load(w + o * in + k);
      }
      for (int o = 0; o < count; ++o) z[r * kLanes<T> + o] = sum<T>(total[o]);
    }
  });
}

// Copies between a tile and `count` points of an array [streams or fewer, features, points].
template <bool ToTile, class T, class U>
void exchange(const Strided<U>& array, Index first, Index count, Index streams, Index features,
              T* tile, Index width, Index fewer = 0) {
  const Index across = array.stride[1], along = array.stride[2];
  auto move = [&](Index s, Index f, Index p) {
    U& outer = array.data[s * array.stride[0] + f * across + (first + p) * along];
    T& inner = tile[(p * streams + s) * width + f];
    if constexpr (ToTile) {
      inner = outer;
    } else {
      outer = inner;
    }
  };
  for (Index s = 0; s < (fewer ? fewer : streams); ++s) {
    if (across == 1 && features >= kLanes<T>) {
      for (Index p = 0; p < count; ++p) {
        for (Index f = 0; f < features; ++f) move(s, f, p);
      }
    } else {
      for (Index f = 0; f < features; ++f) {
        for (Index p = 0; p < count; ++p) move(s, f, p);
      }
    }
  }
}

// A tile of the network's inputs. Derivatives that are the same at every point are written once.
template <class T>
class InputTile {
  const Mlp<T>& m_;
  const Index width_;
  Buffer<T> tile_;

 public:
  InputTile(const Mlp<T>& m, const Tiling<T>& t)
      : m_(m), width_(t.width[0]), tile_(t.rows * width_) {
    for (Index r = 0; m.slopes && r < t.rows; r += m.streams) {
      copy_rows<T>(m.streams - 1, m.size[0], m.slopes, m.size[0], tile_ + (r + 1) * width_, width_);
    }
  }
  T* at(Index first, Index count) {
    exchange<true>(m_.x, first, count, m_.streams, m_.size[0], tile_.get(), width_, !!m_.slopes);
    return tile_;
  }
};

// Saved layers are too many for the cache. These arrive while a product is being computed.
template <bool ToWrite, class T>
RGNP_INLINE void prefetch(const T* start, Index count) {
  for (Index i = 0; i < count; i += 64 / sizeof(T)) __builtin_prefetch(start + i, ToWrite);
}

template <class T>
void mlp_forward(const Mlp<T>& m, const Tiling<T>& t, const T* weights, Index begin, Index end) {
  Buffer<T> h(t.rows * t.widest), other(t.rows * t.widest), scratch(t.rows * t.widest);
  const Index strip = strip_of(m.streams);
  ChainRule<T> chain(m, strip * t.widest);
  InputTile<T> inputs(m, t);
  for (Index first = begin; first < end; first += t.points) {
    const Index count = least(t.points, end - first), rows = count * m.streams;
    T *from = inputs.at(first, count), *to = h;
    for (Index l = 0; l < m.layers; ++l) {
      const bool hidden = l + 1 < m.layers, saves = hidden && m.saved;
      const Index in = t.width[l], out = t.width[l + 1];
      const T *w = weights + t.offset[l], *bias = weights + t.bias(m, l);
      T* saved =
          saves ? m.saved + first * m.streams * t.saved_per_row + rows * t.saved[l] : nullptr;
      for (Index p = 0; p < count; p += strip) {
        const Index points = least(strip, count - p), r = p * m.streams, n = points * m.streams;
        T* z = saves ? saved + r * out : hidden ? scratch.get() : to + r * out;
        if (saves) prefetch<true>(z, n * out);
        if (t.by_output(m, l)) {
          dot_rows<T>(n, m.size[l + 1], in, from + r * in, w, z);
        } else {
          gemm<T>(n, out, m.size[l], from + r * in, in, 1, w, out, z, out);
        }
        for (Index i = 0; i < n * out; i += m.streams * out) {
          for (Index j = 0; j < out; j += kLanes<T>) add_to(z + i + j, load(bias + j));
        }
        if (hidden) chain.template apply<false>(points, out, z, to + r * out);
      }
      from = std::exchange(to, to == h ? other.get() : h.get());
    }
    exchange<false>(m.out, first, count, m.streams, m.size[m.layers], from, t.width[m.layers]);
  }
}

template <class T>
void mlp_backward(const Mlp<T>& m, const Tiling<T>& t, const T* transposed, Index begin, Index end,
                  T* grad_weights) {
  const Index tile = t.rows * t.widest;
  Buffer<T> h(tile), one(tile), other(tile);
  ChainRule<T> chain(m, kMostPointsInStrip * t.widest);
  MergedStreams<T> merged(m, chain, t.points);
  Buffer<T> scratch(merged ? tile : 0, false);
  const Index streams = merged ? merged.count() : m.streams, strip = strip_of(streams);
  InputTile<T> inputs(m, t);
  // Last tile first: it is the likeliest to be in cache still.
  for (Index index = pieces(end - begin, t.points) - 1; index >= 0; --index) {
    const Index first = begin + index * t.points;
    const Index count = least(t.points, end - first), rows = count * streams;
    T *g = one, *next = other;
    std::memset(g, 0, count * m.streams * t.width[m.layers] * sizeof(T));
    exchange<true>(m.grad, first, count, m.streams, m.size[m.layers], g, t.width[m.layers]);
    if (merged) merged.seed(count, t.width[m.layers], g);
    for (Index l = m.layers - 1; l >= 0; --l) {
      const Index in = t.width[l], out = t.width[l + 1];
      const Index active = m.size[l + 1] - (l + 1 == m.layers ? m.passive : 0);
      const T* w = transposed + t.offset[l];
      if (l) {
        T* saved = m.saved + m.streams * (first * t.saved_per_row + count * t.saved[l - 1]);
        for (Index p = 0; p < count; p += strip) {
          const Index points = least(strip, count - p), r = p * streams, n = points * streams;
          T* z = saved + p * m.streams * in;
          prefetch<false>(z, points * m.streams * in);
          gemm<T>(n, in, active, g + r * out, out, 1, w, in, next + r * in, in);
          if (merged) {
            const Inputs<T> jet{points, streams * in, in, merged.of(z, p, points, in, scratch)};
            chain.template apply_usual<true>(jet, merged.squares(p), h + r * in, next + r * in);
          } else {
            chain.template apply<true>(points, in, z, h + r * in, next + r * in);
          }
        }
      } else if (m.grad_x.data) {
        gemm<T>(rows, in, active, g, out, 1, w, in, next, in);
        exchange<false>(m.grad_x, first, count, streams, m.size[0], next, in, !!m.slopes);
      }
      const T* from = l ? h.get() : inputs.at(first, count);
      if (merged && !l) from = merged.of(from, 0, count, in, scratch);
      T *gw = grad_weights + t.offset[l], *bias = grad_weights + t.bias(m, l);
      if (t.by_output(m, l)) {
        gemm<T>(m.size[l + 1], in, rows, g, 1, out, from, in, gw, in, true);
      } else {
        gemm<T>(m.size[l], out, rows, from, 1, in, g, out, gw, out, true);
      }
      for (Index j = 0; j < out; j += kLanes<T>) {
        Vec<T> total = {};
        for (Index r = 0; r < rows; r += streams) total += load(g + r * out + j);
        add_to(bias + j, total);
      }
      std::swap(g, next);
    }
  }
}

template <class T>
void mlp_jet(const Mlp<T>& m, int threads) {
  const Tiling<T> t(m);
  const Index tiles = pieces(m.points, t.points), total = t.offset[m.layers];
  threads = worth(threads, tiles, m.points * m.streams * total / 16);
  const bool backward = m.grad.data;
  Buffer<T> weights(total);
  for (Index l = 0; l < m.layers; ++l) {
    exchange_weight<true>(m, t, l, m.layer[l], weights + t.offset[l],
                          backward || t.by_output(m, l));
    std::memcpy(weights + t.bias(m, l), m.layer[l].bias, m.size[l + 1] * sizeof(T));
  }
  // A thread's share is four tasks, each shorter than the last, so that threads on unequal cores
  // end together. The sums' order stays fixed. Each task has its own gradient, so a large network
  // gets just one.
  constexpr Index kSixteenths[] = {0, 9, 13, 15};  // of its share, before each task
  const bool several = threads > 1 && total < (1 << 18) && tiles >= 12 * threads;
  const Index each = several ? 4 : 1, tasks = each * threads;
  auto start = [&](Index task) {
    const Index before = task / each * 16 + kSixteenths[task % each];
    return least(tiles * before / (16 * threads) * t.points, m.points);
  };
  Buffer<T> partial(backward ? tasks * total : 0, false);
  parallel(
      tasks, tasks,
      [&](int task, Index, Index) {
        if (!backward) return mlp_forward<T>(m, t, weights, start(task), start(task + 1));
        std::memset(partial + task * total, 0, total * sizeof(T));
        mlp_backward<T>(m, t, weights, start(task), start(task + 1), partial + task * total);
      },
      threads);
  if (!backward) return;
  for (Index task = 1; task < tasks; ++task) {
    for (Index i = 0; i < total; i += kLanes<T>)
      add_to(partial + i, load(partial + task * total + i));
  }
  for (Index l = 0; l < m.layers; ++l) {
    exchange_weight<false>(m, t, l, m.grad_layer[l], partial + t.offset[l], t.by_output(m, l));
    std::memcpy(m.grad_layer[l].bias, partial + t.bias(m, l), m.size[l + 1] * sizeof(T));
  }
}
}  // namespace
}  // namespace rgnp
