// An activation applied to a jet. A point's streams are consecutive rows of `width` numbers.
#pragma once
#include "activations.h"

namespace rgnp {
namespace {
constexpr int kMostUsualStreams = 6;

// The weight of each stream's square in a Laplacian, and maybe a factor of them all at each point.
template <class T>
struct Squares {
  const T* of_stream;
  const T* of_point = nullptr;
};

// The usual jet, wholly in registers: first derivatives, and at most one second derivative or
// weighted sum of them, with no mixed one. That is the last stream, and it gains the activation's
// second derivative times the sum of squares[s] * z[s]^2.
template <class T, int Streams, bool Backward>
void chain_laplacian(const Squares<T> squares, const Inputs<T> in, const T* __restrict slopes,
                     T* __restrict h, T* __restrict g) {
  constexpr int kLast = Streams - 1, kOrder = 2 + Backward;
  const Index width = in.width;
  for (Index point = 0, p = 0; point < in.points; ++point, p += in.row) {
    const T factor = squares.of_point ? squares.of_point[point] : 1;
    T weight[Streams];
    for (int s = 0; s < Streams; ++s) weight[s] = factor * squares.of_stream[s];
    for (Index i = p; i < p + width; i += kLanes<T>, slopes += kOrder * kLanes<T>) {
      Vec<T> d[kOrder + 1], square = {}, along = {}, pull = {};
      RGNP_UNROLL
      for (int k = 1; k <= kOrder; ++k) d[k] = load(slopes + (k - 1) * kLanes<T>);
      if constexpr (Backward) pull = load(g + i + kLast * width);
      RGNP_UNROLL
      for (int s = 1; s < Streams; ++s) {
        const Index at = i + s * width;
        const Vec<T> zs = load(in.z + at), weighted = weight[s] * zs;
        if (s < kLast) square += weighted * zs;
        store(h + at, s < kLast || Streams == 2 ? d[1] * zs : d[1] * zs + d[2] * square);
        if constexpr (Backward) {
          const Vec<T> gs = load(g + at);
          along += gs * zs;
          store(g + at, s < kLast ? d[1] * gs + 2 * pull * d[2] * weighted : d[1] * gs);
        }
      }
      if constexpr (Backward) {
        Vec<T> total = load(g + i) * d[1];
        if (Streams > 1) total += along * d[2];
        if (Streams > 2) total += pull * d[3] * square;
        store(g + i, total);
      }
    }
  }
}

// Any jet, by the table of terms. Order bounds theirs: at 2, every loop over factors unrolls.
// `pulled` has room for a vector of each stream.
template <class T, int Order, bool Backward>
void chain_terms(const Mlp<T>& m, const Inputs<T> in, const T* __restrict slopes, T* __restrict h,
                 T* __restrict g, T* __restrict pulled) {
  constexpr int kOrder = Order + Backward;
  const Index streams = m.streams, terms = m.terms, width = in.width;
  const ChainTerm* __restrict table = m.term;
  const double* __restrict weights = m.weight;
  for (Index p = 0; p < in.points * in.row; p += in.row) {
    for (Index i = p; i < p + width; i += kLanes<T>, slopes += kOrder * kLanes<T>) {
      auto d = [&](int k) { return load(slopes + (k - 1) * kLanes<T>); };
      Vec<T> g0 = {};
      for (Index s = 1; s < streams; ++s) {
        const Index at = i + s * width;
        const Vec<T> zs = load(in.z + at);
        store(h + at, d(1) * zs);
        if constexpr (Backward) {
          const Vec<T> gs = load(g + at);
          g0 += gs * zs;
          store(pulled + s * kLanes<T>, gs);
          store(g + at, d(1) * gs);
        }
      }
      if constexpr (Backward) g0 = g0 * d(2) + load(g + i) * d(1);
      for (Index t = 0; t < terms; ++t) {
        const ChainTerm& term = table[t];
        const int order = Order == 2 ? 2 : term.order;
        Vec<T> factor[Order], before[Order + 1];
        before[0] = splat(T(weights[t]));
        for (int k = 0; k < order; ++k) {
          factor[k] = load(in.z + i + term.factor[k] * width);
          before[k + 1] = before[k] * factor[k];
        }
        add_to(h + i + term.out * width, d(order) * before[order]);
        if constexpr (Backward) {
          const Vec<T> pull = load(pulled + term.out * kLanes<T>);
          g0 += pull * d(order + 1) * before[order];
          Vec<T> after = pull * d(order);
          for (int k = order - 1; k >= 0; --k) {
            add_to(g + i + term.factor[k] * width, before[k] * after);
            after *= factor[k];
          }
        }
      }
      if constexpr (Backward) store(g + i, g0);
    }
  }
}

// Applies a network's activation to tiles of its jet.
template <class T>
class ChainRule {
  const Mlp<T>& m_;
  T squares_[kMostUsualStreams] = {};
  bool usual_;
  int order_ = 2;
  Buffer<T> slopes_, pulled_;

  template <int Order, bool Backward>
  void by_terms(const Inputs<T>& in, T* h, T* g) {
    activate<T, Order + Backward, Backward>(m_.activation, in, h, slopes_);
    chain_terms<T, Order, Backward>(m_, in, slopes_, h, g, pulled_);
  }

 public:
  // `values` is the most that a tile holds: its points times its width.
  ChainRule(const Mlp<T>& m, Index values)
      : m_(m),
        usual_(m.streams <= kMostUsualStreams),
        slopes_(values * (m.terms ? kMaxOrder + 1 : 3), false),
        pulled_(m.streams * kLanes<T>, false) {
    for (Index t = 0; t < m.terms; ++t) {
      const ChainTerm& term = m.term[t];
      order_ = most(order_, term.order);
      usual_ &= order_ == 2 && term.out == m.streams - 1 && term.factor[0] == term.factor[1] &&
                term.factor[0] < term.out;
      if (usual_) squares_[term.factor[0]] += T(m.weight[t]);
    }
  }

  // h = activation(z). With Backward, also turns `g` from the gradient of h into that of z.
  template <bool Backward>
  void apply(Index points, Index width, T* z, T* h, T* g = nullptr) {
    const Inputs<T> in{points, m_.streams * width, width, z};
    if (m_.streams == 1) {
      activate<T, Backward, Backward>(m_.activation, in, h, slopes_);
      for (Index i = 0; Backward && i < points * width; i += kLanes<T>) {
        store(g + i, load(g + i) * load(slopes_ + i));
      }
      return;
    }
    if (order_ > 4) return by_terms<kMaxOrder, Backward>(in, h, g);
    if (order_ > 2) return by_terms<4, Backward>(in, h, g);
    if (!usual_) return by_terms<2, Backward>(in, h, g);
    apply_usual<Backward>(in, {squares_}, h, g);
  }

  // Null unless the jet is a usual one.
  const T* squares() const { return usual_ ? squares_ : nullptr; }

  template <bool Backward>
  void apply_usual(const Inputs<T>& in, Squares<T> squares, T* h, T* g) {
    activate<T, 2 + Backward, Backward>(m_.activation, in, h, slopes_);
    with_constant<kMostUsualStreams>(in.row / in.width, [&](auto streams) {
      chain_laplacian<T, streams, Backward>(squares, in, slopes_, h, g);
    });
  }
};
}  // namespace
}  // namespace rgnp
