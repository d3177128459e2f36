// One optimiser step for every parameter: clip the gradient, then Adam in the basis of the
// gradient's eigenvectors (SOAP). A side with no basis is left alone, so with neither this is Adam.
#pragma once
#include "eigenvectors.h"

namespace rgnp {
namespace {
// c = a^T a, for a of `depth` rows and n columns. Half is computed, and the rest mirrored.
template <class T>
void symmetric_product(Index n, Index depth, const T* a, Index ld, T* c) {
  constexpr Index kPanel = 48;
  for (Index j = 0; j < n; j += kPanel) {
    const Index width = least(kPanel, ld - j), next = j + width;
    gemm<T>(n - j, width, depth, a + j, 1, ld, a + j, ld, c + j * ld + j, ld);
    if (next < n) transpose<T>(n - next, width, c + next * ld + j, ld, c + j * ld + next, ld);
  }
}

template <class T>
void update_parameter(const Update<T>& u, const Parameter<T>& p, T clip) {
  const Index m = p.rows, n = p.columns, mp = padded<T>(m), np = padded<T>(n);
  const bool rotates = p.basis[0] || p.basis[1];
  const Index side = most(p.basis[0] ? mp : 0, p.basis[1] ? np : 0);
  // Only padding needs its zeros.
  Buffer<T> one(m * np, np > n), other(rotates ? m * np : 0, false);
  Buffer<T> square(side * side, false), flipped(p.basis[0] ? n * mp : 0, mp > m);
  T *g = one, *spare = other;
  for (Index i = 0; i < m; ++i) {
    for (Index j = 0; j < n; ++j) g[i * np + j] = clip * p.grad[i * n + j];
  }
  const T b1 = T(u.beta1), b2 = T(u.beta2);
  auto remember = [&](T* gram, Index size, const T* columns, Index depth) {
    const Index ld = padded<T>(size);
    symmetric_product<T>(size, depth, columns, ld, square);
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < size; ++j) {
        gram[i * size + j] = b2 * gram[i * size + j] + (1 - b2) * square[i * ld + j];
      }
    }
  };
  auto multiply = [&](Index depth, const T* a, Index a_row, Index a_step, const T* b) {
    gemm<T>(m, np, depth, a, a_row, a_step, b, np, spare, np);
    T* result = spare;
    spare = g;
    g = result;
  };
  if (p.basis[0]) {
    transpose<T>(m, n, g, np, flipped, mp);
    remember(p.gram[0], m, flipped, n);
  }
  if (p.basis[1]) {
    remember(p.gram[1], n, g, m);
    if (np > n) square.clear();
    copy_rows<T>(n, n, p.basis[1], n, square, np);
    multiply(n, g, np, 1, square);
  }
  if (p.basis[0]) multiply(m, p.basis[0], 1, m, g);

  const T of_mean = T(u.rate * (1 - u.lead) / u.correction1), of_latest = T(u.rate * u.lead);
  const T unbias = T(1 / u.correction2);
  for (Index i = 0; i < m; ++i) {
    T* __restrict mean = p.mean + i * n, * __restrict second = p.square + i * n;
    T* __restrict row = g + i * np;
    for (Index j = 0; j < n; ++j) {
      mean[j] = b1 * mean[j] + (1 - b1) * row[j];
      second[j] = b2 * second[j] + (1 - b2) * row[j] * row[j];
      const T s = second[j] * unbias;
      const T root = sizeof(T) == 4 ? __builtin_sqrtf(s) : T(__builtin_sqrt(s));
      row[j] = (of_mean * mean[j] + of_latest * row[j]) / (root + T(1e-12));
    }
  }

  if (p.basis[0]) multiply(m, p.basis[0], m, 1, g);
  if (p.basis[1]) {
    transpose<T>(n, n, p.basis[1], n, square, np);
    multiply(n, g, np, 1, square);
  }
  for (Index i = 0; i < m; ++i) {
    for (Index j = 0; j < n; ++j) p.value[i * n + j] -= g[i * np + j];
  }
}

template <class T>
void soap(const Update<T>& u, int threads) {
  Buffer<double> cost(u.count);
  double total = 0, norm = 0;
  for (Index k = 0; k < u.count; ++k) {
    const Parameter<T>& p = u.parameter[k];
    const Index size = p.rows * p.columns;
    double part[8] = {};
    for (Index i = 0; i + 8 <= size; i += 8) {
      for (int j = 0; j < 8; ++j) part[j] += double(p.grad[i + j]) * p.grad[i + j];
    }
    for (Index i = size / 8 * 8; i < size; ++i) part[0] += double(p.grad[i]) * p.grad[i];
    for (double s : part) norm += s;
    cost[k] = size * double(20 + (p.basis[0] ? p.rows : 0) + (p.basis[1] ? p.columns : 0));
    total += cost[k];
  }
  *u.finite = __builtin_isfinite(norm);
  const double length = __builtin_sqrt(norm);
  if (!*u.finite) return;

  // Costliest first, each to the task with the least so far.
  const int tasks = worth(threads, u.count, Index(total / 8));
  Buffer<int> owner(u.count);
  Buffer<double> burden(tasks);
  for (Index round = 0; round < u.count; ++round) {
    Index costliest = 0;
    int idlest = 0;
    for (Index k = 0; k < u.count; ++k) costliest = cost[k] > cost[costliest] ? k : costliest;
    for (int t = 0; t < tasks; ++t) idlest = burden[t] < burden[idlest] ? t : idlest;
    owner[costliest] = idlest;
    burden[idlest] += cost[costliest];
    cost[costliest] = -1;
  }
  parallel(tasks, tasks, [&](int task, Index, Index) {
    for (Index k = 0; k < u.count; ++k) {
      if (owner[k] != task) continue;
      update_parameter(u, u.parameter[k], T(length > u.clip ? u.clip / length : 1));
      for (int side = 0; side < 2; ++side) {
        if (u.refresh && u.parameter[k].basis[side]) follow(u.parameter[k], side);
      }
    }
  });
}
}  // namespace
}  // namespace rgnp
