// A register-blocked matrix product for operands that already sit in cache.
#pragma once
#include <utility>

#include "vec.h"

namespace rgnp {
namespace {
template <class T, int Rows, int Vectors>
void gemm_block(Index depth, const T* a, Index a_row, Index a_step, const T* b, Index ldb, T* c,
                Index ldc, bool accumulate) {
  Vec<T> total[Rows][Vectors] = {};
  _Pragma("GCC unroll 2") for (Index k = 0; k < depth; ++k, a += a_step, b += ldb) {
    Vec<T> right[Vectors];
    RGNP_UNROLL
    for (int j = 0; j < Vectors; ++j) right[j] = load(b + j * kLanes<T>);
    RGNP_UNROLL
    for (int i = 0; i < Rows; ++i) {
      const Vec<T> left = splat(a[i * a_row]);
      RGNP_UNROLL
      for (int j = 0; j < Vectors; ++j) total[i][j] += left * right[j];
    }
  }
  RGNP_UNROLL
  for (int i = 0; i < Rows; ++i) {
    RGNP_UNROLL
    for (int j = 0; j < Vectors; ++j) {
      T* target = c + i * ldc + j * kLanes<T>;
      store(target, accumulate ? total[i][j] + load(target) : total[i][j]);
    }
  }
}

// c (+)= a b, where a[i, k] is at i * a_row + k * a_step. `columns` is a whole number of vectors.
template <class T>
void gemm(Index rows, Index columns, Index depth, const T* a, Index a_row, Index a_step, const T* b,
          Index ldb, T* c, Index ldc, bool accumulate = false) {
  constexpr int kVectors = kRegisters / 8;
  for (Index j = 0; j < columns; j += kVectors * kLanes<T>) {
    with_constant<kVectors>((columns - j) / kLanes<T>, [&](auto vectors) {
      for (Index i = 0; i < rows; i += 6) {
        with_constant<6>(rows - i, [&](auto height) {
          gemm_block<T, height, decltype(vectors)::value>(
              depth, a + i * a_row, a_row, a_step, b + j, ldb, c + i * ldc + j, ldc, accumulate);
        });
      }
    });
  }
}

template <class T>
void copy_rows(Index rows, Index columns, const T* from, Index ld_from, T* to, Index ld_to) {
  for (Index i = 0; i < rows; ++i) {
    std::memcpy(to + i * ld_to, from + i * ld_from, columns * sizeof(T));
  }
}

// Lanes of a and of b in turn, from the lower halves of both, or from the upper.
template <int Upper, class V, std::size_t... I>
RGNP_INLINE V interleaved(V a, V b, std::index_sequence<I...>) {
  constexpr std::size_t kCount = sizeof...(I), kFirst = Upper * kCount / 2;
  return V{(I % 2 ? b[kFirst + I / 2] : a[kFirst + I / 2])...};
}

template <class T>
void transpose_square(const T* from, Index ld_from, T* to, Index ld_to) {
  constexpr int kSide = kLanes<T>;
  constexpr auto kEach = std::make_index_sequence<kSide>();
  Vec<T> row[kSide], next[kSide];
  RGNP_UNROLL
  for (int i = 0; i < kSide; ++i) row[i] = load(from + i * ld_from);
  RGNP_UNROLL
  for (int round = 0; round < __builtin_ctz(kSide); ++round) {
    RGNP_UNROLL
    for (int i = 0; i < kSide / 2; ++i) {
      next[2 * i] = interleaved<0>(row[i], row[i + kSide / 2], kEach);
      next[2 * i + 1] = interleaved<1>(row[i], row[i + kSide / 2], kEach);
    }
    RGNP_UNROLL
    for (int i = 0; i < kSide; ++i) row[i] = next[i];
  }
  RGNP_UNROLL
  for (int i = 0; i < kSide; ++i) store(to + i * ld_to, row[i]);
}

template <class T>
void transpose(Index rows, Index columns, const T* from, Index ld_from, T* to, Index ld_to) {
  constexpr Index kSide = kLanes<T>;
  if (rows < kSide || columns < kSide) {
    for (Index j = 0; j < columns; ++j) {
      for (Index i = 0; i < rows; ++i) to[j * ld_to + i] = from[i * ld_from + j];
    }
    return;
  }
  for (Index first = 0; first < rows; first += kSide) {
    for (Index left = 0; left < columns; left += kSide) {
      const Index i = least(first, rows - kSide), j = least(left, columns - kSide);  // last overlap
      transpose_square(from + i * ld_from + j, ld_from, to + j * ld_to + i, ld_to);
    }
  }
}
}  // namespace
}  // namespace rgnp
