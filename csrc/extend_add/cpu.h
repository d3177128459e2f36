// Adds small square matrices into a front of a sparse factorisation. Neighbouring columns are added
// as runs, and each thread has its own rows of the front.
#pragma once
#include "../simd/vec.h"

namespace rgnp {
namespace {
template <class T>
void extend_add(const ExtendAdd<T>& t, int threads) {
  struct Run {
    Index from, to, length;  // in numbers, so twice the entries if they are complex
    int side;
  };
  const Index size = t.own + t.later, sides[2] = {t.own, t.later};
  const int tasks = worth(threads, size, t.count * t.side * t.side / 16);
  parallel(tasks, size, [&](int, Index begin, Index end) {
    Buffer<Run> runs(t.side + 1, false);
    for (Index b = 0; b < t.count; ++b) {
      const std::int64_t* place = t.places + b * t.side;
      Index count = 0;
      for (Index j = 0; j < t.side; ++j) {
        if (place[j] < 0) continue;
        if (j && place[j - 1] >= 0 && place[j] == place[j - 1] + 1 && place[j] != t.own) {
          runs[count - 1].length += t.parts;
        } else {
          const int side = place[j] >= t.own;
          runs[count++] = {j * t.parts, (place[j] - side * t.own) * t.parts, t.parts, side};
        }
      }
      for (Index i = 0; i < t.side; ++i) {
        if (place[i] < begin || place[i] >= end) continue;
        const int half = place[i] >= t.own;
        const T* source = t.values + (t.which[b] * t.side + i) * t.side * t.parts;
        const Index row = place[i] - half * t.own, last = (t.lower ? place[i] + 1 : size) * t.parts;
        for (Index r = 0; r < count; ++r) {
          const Run& run = runs[r];
          const Index length = least(run.length, last - run.to - run.side * t.own * t.parts);
          if (length <= 0) continue;
          T* __restrict to = t.blocks[half][run.side] + row * sides[run.side] * t.parts + run.to;
          const T* __restrict from = source + run.from;
          if (length == 1) {
            *to += *from;
          } else {
            for (Index k = 0; k < length; ++k) to[k] += from[k];
          }
        }
      }
    }
  });
}
}  // namespace
}  // namespace rgnp
