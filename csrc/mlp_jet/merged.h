// With one output, the backward pass can carry several streams as one.
//
// The Laplacian, and any first derivative that it does not square, such as that by time, feed no
// other stream. So at each point, their sum weighted by their gradients is a stream too, and its
// own gradient is 1. That spares a quarter of the backward products for u_t = u_xx.
#pragma once
#include "chain_rule.h"

namespace rgnp {
namespace {
template <class T>
class MergedStreams {
  const Index all_;
  Index kept_[kMostUsualStreams], summed_[kMostUsualStreams], keeps_ = 0, sums_ = 0;
  T squares_[kMostUsualStreams] = {};
  Buffer<T> gradients_;  // [stream, point], of one tile
  const Index points_;

  static bool may_merge(const Mlp<T>& m, const ChainRule<T>& chain) {
    const bool needs_each = m.grad_x.data && !m.slopes;
    return chain.squares() && m.size[m.layers] == 1 && !needs_each;
  }

 public:
  MergedStreams(const Mlp<T>& m, const ChainRule<T>& chain, Index points)
      : all_(m.streams),
        gradients_(may_merge(m, chain) ? all_ * points : 0, false),
        points_(points) {
    if (!may_merge(m, chain)) return;
    for (Index s = 0; s < all_; ++s) {
      if (s && chain.squares()[s] == 0) {
        summed_[sums_++] = s;
      } else {
        squares_[keeps_] = chain.squares()[s], kept_[keeps_++] = s;
      }
    }
  }

  // Whether there is anything to gain.
  explicit operator bool() const { return sums_ > 1; }
  Index count() const { return keeps_ + 1; }

  // The merged stream, which comes last, has the Laplacian's gradient as a factor of its squares.
  Squares<T> squares(Index first) const {
    return {squares_, gradients_ + (all_ - 1) * points_ + first};
  }

  // Turns a tile of the output's gradient into that of the merged jet.
  void seed(Index points, Index width, T* g) {
    for (Index p = 0; p < points; ++p) {
      for (Index s = 0; s < all_; ++s) gradients_[s * points_ + p] = g[(p * all_ + s) * width];
      for (Index k = 0; k < keeps_; ++k) {
        g[(p * count() + k) * width] = gradients_[kept_[k] * points_ + p];
      }
      g[(p * count() + keeps_) * width] = 1;
    }
  }

  // The merged jet, of the tile's points from `first` on.
  T* of(const T* jet, Index first, Index points, Index width, T* merged) const {
    for (Index p = 0; p < points; ++p, jet += all_ * width) {
      T* to = merged + p * count() * width;
      for (Index k = 0; k < keeps_; ++k, to += width) {
        copy_rows<T>(1, width, jet + kept_[k] * width, width, to, width);
      }
      for (Index k = 0; k < sums_; ++k) {
        const T* from = jet + summed_[k] * width;
        const T weight = gradients_[summed_[k] * points_ + first + p];
        for (Index i = 0; i < width; i += kLanes<T>) {
          store(to + i, weight * load(from + i) + (k ? load(to + i) : Vec<T>{}));
        }
      }
    }
    return merged;
  }
};
}  // namespace
}  // namespace rgnp
