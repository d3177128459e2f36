// SOAP's eigenvectors follow its statistics, by one step of orthogonal iteration at a time.
#pragma once
#include "../simd/gemm.h"
#include "../simd/math.h"

namespace rgnp {
namespace {
template <class T>
T dot(const T* a, const T* b, Index from, Index to) {
  Vec<T> total = {};
  for (Index j = from; j < to; j += kLanes<T>) total += load(a + j) * load(b + j);
  return sum<T>(total);
}

// Reflects rows `first` to `n` in the plane normal to v, where |v|^2 = 2 and v is 0 before `from`.
template <class T>
void reflect(const T* v, Index from, Index ld, T* rows, Index first, Index n) {
  for (Index i = first; i < n; i += 6) {
    with_constant<6>(n - i, [&](auto count) {
      T* row = rows + i * ld;
      Vec<T> along[count] = {};
      for (Index j = from; j < ld; j += kLanes<T>) {
        for (int r = 0; r < count; ++r) along[r] += load(row + r * ld + j) * load(v + j);
      }
      for (int r = 0; r < count; ++r) along[r] = splat(-sum<T>(along[r]));
      for (Index j = from; j < ld; j += kLanes<T>) {
        const Vec<T> normal = load(v + j);
        for (int r = 0; r < count; ++r) add_to(row + r * ld + j, along[r] * normal);
      }
    });
  }
}

// Householder's QR. The rows of q, which starts at 0, become orthonormal, and its first k span
// those of `a`, which is overwritten.
template <class T>
void orthonormalise(Index n, Index ld, T* a, T* q) {
  auto start = [](Index k) { return k / kLanes<T> * kLanes<T>; };
  for (Index k = 0; k < n; ++k) {
    T* v = a + k * ld;
    T largest = 0;
    for (Index j = start(k); j < k; ++j) v[j] = 0;
    for (Index j = k; j < n; ++j)
      largest = largest > __builtin_fabs(v[j]) ? largest : __builtin_fabs(v[j]);
    auto scale = [&](T factor) {
      for (Index j = start(k); j < ld; j += kLanes<T>) store(v + j, factor * load(v + j));
    };
    scale(largest > 0 ? 1 / largest : 0);  // or the squares could underflow
    if (largest == 0) continue;
    const T length = __builtin_copysign(__builtin_sqrt(dot(v, v, start(k), ld)), v[k]);
    v[k] += length;
    scale(1 / __builtin_sqrt(length * v[k]));
    reflect(v, start(k), ld, a, k + 1, n);
  }
  for (Index k = n - 1; k >= 0; --k) {
    q[k * ld + k] = 1;
    reflect(a + k * ld, start(k), ld, q, k, n);
  }
}

// Renews the basis of one side of a parameter, and carries its moments along.
template <class T>
void follow(const Parameter<T>& p, int side) {
  const Index n = side ? p.columns : p.rows, ld = padded<T>(n), np = padded<T>(p.columns);
  Buffer<T> old(n * ld), one(n * ld), other(n * ld), value(n);
  transpose<T>(n, n, p.basis[side], n, old, ld);  // a vector in each row
  copy_rows<T>(n, n, p.gram[side], n, one, ld);
  gemm<T>(n, ld, n, old, ld, 1, one, ld, other, ld);
  for (Index i = 0; i < n; ++i) value[i] = dot<T>(old + i * ld, other + i * ld, 0, ld);
  for (Index i = 0; i < n; ++i) {
    int place = 0;  // by falling eigenvalue
    for (Index j = 0; j < i; ++j) place += value[j] >= value[i];
    for (Index j = i + 1; j < n; ++j) place += value[j] > value[i];
    // The shift keeps the old basis where there has been no gradient.
    for (Index j = 0; j < ld; j += kLanes<T>) {
      store(one + place * ld + j, load(other + i * ld + j) + T(1e-18) * load(old + i * ld + j));
    }
  }
  other.clear();
  orthonormalise<T>(n, ld, one, other);
  transpose<T>(n, n, other, ld, one, ld);
  copy_rows<T>(n, n, one, ld, p.basis[side], n);

  T* turn = other;  // [old, new]
  gemm<T>(n, ld, n, old, ld, 1, one, ld, turn, ld);
  Buffer<T> before(p.rows * np), after(p.rows * np, false);
  auto carry = [&](T* moment) {
    copy_rows<T>(p.rows, p.columns, moment, p.columns, before, np);
    if (side) {
      gemm<T>(p.rows, np, n, before, np, 1, turn, ld, after, np);
    } else {
      gemm<T>(p.rows, np, n, turn, 1, ld, before, np, after, np);
    }
    copy_rows<T>(p.rows, p.columns, after, np, moment, p.columns);
  };
  carry(p.mean);
  for (Index i = 0; i < n * ld; ++i) turn[i] *= turn[i];
  carry(p.square);
}
}  // namespace
}  // namespace rgnp
