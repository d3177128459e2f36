// log N(value; loc, diag + V V^T), in float64 whatever the input.
//
// With d = value - loc, capacitance C = I + V^T diag^-1 V and latent mean m = C^-1 V^T diag^-1 d,
// the quadratic form is |d - V m|^2 / diag + |m|^2. Unlike Woodbury's, this sum cancels nothing.
#pragma once
#include "../simd/math.h"

namespace rgnp {
namespace {
constexpr Index kDensityBlock = 128;

// A block of one case, in float64, as rows: V's columns, then d. Padding has no effect on any sum.
template <class T>
struct DensityBlock {
  const LowRank<T>& p;
  Buffer<double> rows, diag, precision;
  Index count = 0, span = 0;

  explicit DensityBlock(const LowRank<T>& p)
      : p(p), rows((p.rank + 1) * kDensityBlock), diag(kDensityBlock), precision(kDensityBlock) {}
  double* row(Index k) const { return rows + k * kDensityBlock; }

  void read(Index b, Index first) {
    count = least(kDensityBlock, p.n - first);
    span = padded<double>(count);
    auto at = [&](const Strided<const T>& a) { return a.data + b * a.stride[0]; };
    const T *value = at(p.value) + first, *loc = at(p.loc) + first, *lambda = at(p.diag) + first;
    const T* factor = at(p.factor) + first * p.rank;
    for (Index k = 0; k < p.rank; ++k) {
      for (Index i = 0; i < count; ++i) row(k)[i] = factor[i * p.rank + k];
    }
    for (Index i = 0; i < count; ++i) row(p.rank)[i] = double(value[i]) - double(loc[i]);
    for (Index i = 0; i < count; ++i) diag[i] = lambda[i];
    for (Index i = count; i < span; ++i) {
      diag[i] = 1;
      for (Index k = 0; k <= p.rank; ++k) row(k)[i] = 0;
    }
    for (Index i = 0; i < span; i += kLanes<double>) store(precision + i, 1 / load(diag + i));
  }

  Doubles unexplained(Index i, const double* mean) const {
    Doubles e = load(row(p.rank) + i);
    for (Index k = 0; k < p.rank; ++k) e -= mean[k] * load(row(k) + i);
    return e;
  }
};

// x <- (L L^T)^-1 x
inline void cholesky_solve(Index r, const double* l, double* x) {
  for (Index i = 0; i < r; ++i) {
    for (Index k = 0; k < i; ++k) x[i] -= l[i * r + k] * x[k];
    x[i] /= l[i * r + i];
  }
  for (Index i = r - 1; i >= 0; --i) {
    for (Index k = i + 1; k < r; ++k) x[i] -= l[k * r + i] * x[k];
    x[i] /= l[i * r + i];
  }
}

template <class T>
void density_forward(const LowRank<T>& p, Index begin, Index end) {
  const Index r = p.rank;
  DensityBlock<T> block(p);
  Buffer<double> weighted(kDensityBlock), sums((r + 1) * r * kLanes<double>);
  for (Index b = begin; b < end; ++b) {
    sums.clear();
    for (Index first = 0; r && first < p.n; first += kDensityBlock) {
      block.read(b, first);
      for (Index k = 0; k < r; ++k) {
        for (Index i = 0; i < block.span; ++i) weighted[i] = block.row(k)[i] * block.precision[i];
        for (Index j = k; j <= r; j += 4) {
          with_constant<4>(r + 1 - j, [&](auto count) {
            Doubles total[count] = {};
            for (Index i = 0; i < block.span; i += kLanes<double>) {
              for (int c = 0; c < count; ++c)
                total[c] += load(weighted + i) * load(block.row(j + c) + i);
            }
            for (int c = 0; c < count; ++c)
              add_to(sums + ((j + c) * r + k) * kLanes<double>, total[c]);
          });
        }
      }
    }
    double *l = p.saved + b * (r + 1) * r, *mean = l + r * r, energy = 0;
    for (Index i = 0; i < (r + 1) * r; ++i) l[i] = sum<double>(load(sums + i * kLanes<double>));
    for (Index i = 0; i < r; ++i) {
      for (Index j = 0; j <= i; ++j) {
        double s = l[i * r + j];
        for (Index k = 0; k < j; ++k) s -= l[i * r + k] * l[j * r + k];
        // C - I is positive semi-definite, so a pivot below 1 is rounding.
        l[i * r + j] = i == j ? __builtin_sqrt(1 + (s < 0 ? 0 : s)) : s / l[j * r + j];
      }
      energy += 2 * __builtin_log(l[i * r + i]);
    }
    cholesky_solve(r, l, mean);
    for (Index k = 0; k < r; ++k) energy += mean[k] * mean[k];

    Doubles total = {}, invalid = {};
    for (Index first = 0; first < p.n; first += kDensityBlock) {
      if (r == 0 || p.n > kDensityBlock) block.read(b, first);
      for (Index i = 0; i < block.span; i += kLanes<double>) {
        const Doubles e = block.unexplained(i, mean), diag = load(block.diag + i);
        total += e * e * load(block.precision + i) + vlog(diag);
        invalid = diag <= 0 ? splat(1.0) : invalid;
      }
    }
    p.valid[b] = sum<double>(invalid) == 0;
    p.out[b] = T(-0.5 * (energy + sum<double>(total) + p.n * 1.8378770664093453));
  }
}

template <class T>
void density_backward(const LowRank<T>& p, Index begin, Index end) {
  const Index r = p.rank;
  DensityBlock<T> block(p);
  Buffer<double> inverse(r * r), result((r + 2) * kDensityBlock);
  double *of_loc = result + r * kDensityBlock, *of_diag = of_loc + kDensityBlock;
  for (Index b = begin; b < end; ++b) {
    const double *l = p.saved + b * (r + 1) * r, *mean = l + r * r, g = p.grad[b];
    inverse.clear();
    for (Index k = 0; k < r; ++k) {
      inverse[k * r + k] = 1;
      cholesky_solve(r, l, inverse + k * r);
    }
    for (Index first = 0; first < p.n; first += kDensityBlock) {
      block.read(b, first);
      for (Index i = 0; i < block.span; i += kLanes<double>) {
        const Doubles precision = load(block.precision + i);
        const Doubles alpha = block.unexplained(i, mean) * precision;
        Doubles leverage = {};
        for (Index k = 0; k < r; ++k) {
          Doubles solved = {};
          for (Index j = 0; j < r; ++j) solved += inverse[k * r + j] * load(block.row(j) + i);
          solved *= precision;
          leverage += solved * load(block.row(k) + i);
          store(result + k * kDensityBlock + i, g * (alpha * mean[k] - solved));
        }
        store(of_loc + i, g * alpha);
        store(of_diag + i, 0.5 * g * (alpha * alpha - precision * (1 - leverage)));
      }
      const Index at = b * p.n + first;
      for (Index i = 0; p.grad_value && i < block.count; ++i) p.grad_value[at + i] = T(-of_loc[i]);
      for (Index i = 0; p.grad_loc && i < block.count; ++i) p.grad_loc[at + i] = T(of_loc[i]);
      for (Index i = 0; p.grad_diag && i < block.count; ++i) p.grad_diag[at + i] = T(of_diag[i]);
      for (Index k = 0; p.grad_factor && k < r; ++k) {
        for (Index i = 0; i < block.count; ++i) {
          p.grad_factor[(at + i) * r + k] = T(result[k * kDensityBlock + i]);
        }
      }
    }
  }
}

template <class T>
void lowrank_log_prob(const LowRank<T>& p, int threads) {
  parallel(worth(threads, p.batch, p.batch * p.n * (p.rank + 2) * 4), p.batch,
           [&](int, Index begin, Index end) {
             (p.grad ? density_backward<T> : density_forward<T>)(p, begin, end);
           });
}
}  // namespace
}  // namespace rgnp
