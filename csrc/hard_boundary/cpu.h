// Each stream that is written is summed in registers, so it is stored once and never read.
#pragma once
#include "../simd/vec.h"

namespace rgnp {
namespace {
// The products that each stream of a result is the sum of: weight * left[a] * right[b].
template <class T>
class Sums {
  struct Product {
    Index stream, a, b;
    T weight;
  };
  using Member = std::int32_t ProductTerm::*;
  const Index streams, size;
  Buffer<Product> products;

 public:
  static constexpr Index kVectors = 4, kRun = kVectors * kLanes<T>;

  Sums(const Boundary<T>& p, Member target, Member a, Member b)
      : streams(p.streams), size(p.size), products(p.terms + 1) {
    Index count = 0;
    for (Index s = 0; s < streams; ++s) {
      for (Index t = 0; t < p.terms; ++t) {
        const ProductTerm& term = p.term[t];
        if (term.*target == s)
          products[count++] = {s, term.*a * size, term.*b * size, T(p.weight[t])};
      }
    }
    products[count].stream = streams;
  }

  // out = base + the sums, for entries [begin, end), which are whole runs. `base` may be null.
  void write(T* out, const T* base, const T* left, const T* right, Index begin, Index end) const {
    const Product* to = products;
    for (Index s = 0; s < streams; ++s) {
      const Product* from = to;
      while (to->stream == s) ++to;
      for (Index i = begin; i < end; i += kRun) {
        Vec<T> total[kVectors];
        RGNP_UNROLL
        for (int j = 0; j < kVectors; ++j) {
          total[j] = base ? load(base + s * size + i + j * kLanes<T>) : Vec<T>{};
        }
        for (const Product* t = from; t < to; ++t) {
          const T *a = left + t->a + i, *b = right + t->b + i;
          RGNP_UNROLL
          for (int j = 0; j < kVectors; ++j) {
            total[j] += t->weight * load(a + j * kLanes<T>) * load(b + j * kLanes<T>);
          }
        }
        RGNP_UNROLL
        for (int j = 0; j < kVectors; ++j) store(out + s * size + i + j * kLanes<T>, total[j]);
      }
    }
  }
};

template <class T>
void hard_boundary(const Boundary<T>& p, int threads) {
  using P = ProductTerm;
  constexpr Index kBlock = 2048;  // long enough to prefetch, and still in cache for the next stream
  const Sums<T> sums(p, p.grad ? &P::n : &P::out, &P::d, p.grad ? &P::out : &P::n);
  const Sums<T> of_d(p, &P::d, &P::n, &P::out);
  const Index jet = p.streams * p.size, runs = p.size / Sums<T>::kRun;
  auto block = [&](Index begin, Index end) {
    for (Index at = 0; at < p.draws * jet; at += jet) {
      if (!p.grad) {
        sums.write(p.out + at, p.b, p.d, p.n + at, begin, end);
        continue;
      }
      sums.write(p.grad_n + at, nullptr, p.d, p.grad + at, begin, end);
      if (p.grad_d)
        of_d.write(p.grad_d, at ? p.grad_d : nullptr, p.n + at, p.grad + at, begin, end);
    }
  };
  parallel(worth(threads, runs, p.size * p.draws * p.terms / 4), runs,
           [&](int, Index begin, Index end) {
             begin *= Sums<T>::kRun, end *= Sums<T>::kRun;
             for (Index i = begin; i < end; i += kBlock) block(i, least(end, i + kBlock));
           });
  boundary_range(p, runs * Sums<T>::kRun, p.size);
}
}  // namespace
}  // namespace rgnp
