// A register-blocked matrix product for operands that already sit in cache.
#pragma once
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

template <class T>
void transpose(Index rows, Index columns, const T* from, Index ld_from, T* to, Index ld_to) {
  for (Index first = 0; first < rows; first += 16) {
    for (Index j = 0; j < columns; ++j) {
      for (Index i = first; i < least(rows, first + 16); ++i) {
        to[j * ld_to + i] = from[i * ld_from + j];
      }
    }
  }
}
}  // namespace
}  // namespace rgnp
