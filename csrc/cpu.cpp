// Compiled once per instruction set. Everything but the table has internal linkage, so that the
// linker cannot hand one set's code to a processor that has only another.
#include "extend_add/cpu.h"

#include "hard_boundary/cpu.h"
#include "locate/cpu.h"
#include "lowrank_log_prob/cpu.h"
#include "mlp_jet/cpu.h"
#include "mode_sum/cpu.h"
#include "nw_project/blur.h"
#include "nw_project/dense.h"
#include "nw_project/factorised.h"
#include "nw_project/gaussian.h"
#include "nw_project/radial.h"
#include "pointwise/cpu.h"
#include "soap/cpu.h"

namespace rgnp {
namespace {
template <class T>
void nw_project(const Projection<T>& p, int threads) {
  // With one axis and few channels, nodes or points fill a vector better than channels do.
  const bool is_thin = p.dims == 1 && p.batch * p.channels < 4 * kLanes<T>;
  if (p.kernel == 0 && !p.shift && !is_thin) return project_factorised(p, threads);
  constexpr void (*dense[])(const Projection<T>&, int) = {project_dense<T, 0>, project_dense<T, 1>,
                                                          project_dense<T, 2>, project_dense<T, 3>};
  dense[p.kernel](p, threads);
}

template <class T>
void windowed(const Windowed<T>& p, int threads) {
  (p.series ? windowed_sums<T, RadialProfile<T>> : windowed_sums<T, GaussianProfile<T>>)(p,
                                                                                         threads);
}

template <class T>
constexpr TypedKernels<T> typed = {nw_project<T>,    windowed<T>, blur<T>, lowrank_log_prob<T>,
                                   hard_boundary<T>, mlp_jet<T>,  soap<T>, extend_add<T>};
}  // namespace

extern const Kernels RGNP_ISA = {typed<float>, typed<double>, pointwise, mode_sum, locate};
}  // namespace rgnp
