#pragma once
#include "../simd/vec.h"

namespace rgnp {
namespace {
template <class T>
void hard_boundary(const Boundary<T>& p, int threads) {
  constexpr Index kBlock = 256;  // every stream of a block fits in the first-level cache
  const Index blocks = pieces(p.size, kBlock);
  parallel(worth(threads, blocks, p.size * p.draws * p.terms), blocks,
           [&](int, Index begin, Index end) {
             for (Index i = begin; i < end; ++i) {
               boundary_range(p, i * kBlock, least(p.size, (i + 1) * kBlock));
             }
           });
}
}  // namespace
}  // namespace rgnp
