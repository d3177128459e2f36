// What crosses from the bindings to the kernels. Arrays are contiguous unless they carry strides.
// An op runs backward when its `grad` is set, and forward otherwise.
#pragma once
#include "hard_boundary/math.h"
#include "runtime.h"

namespace rgnp {
constexpr int kMaxDims = 4, kMaxOrder = 8, kMaxLayers = 33;

template <class T>
struct Strided {
  T* data;
  Index stride[3];
};

template <class T>
struct Projection {
  Index batch, points, channels, dims, nodes, size[kMaxDims];
  int kernel;  // 0 is RBF, then Matern 1/2, 3/2 and 5/2
  T eps;
  const T *x, *v, *lengthscale, *axis[kMaxDims], *grad;
  const bool* mask;
  T *out, *scale, *shift;  // scale: 1 / denominator. shift [B, nodes]: see dense.h
  T *grad_x, *grad_v, *grad_lengthscale;
};

// A grid's last axis is a multiple of this, a whole number of vectors on every processor.
constexpr Index kRowPadding = 16;

// See nw_project/tiles.h. It runs backward when `grad_v` is set, and then adds to the gradients.
template <class T>
struct Windowed {
  Index batch, points, channels, dims, nodes, size[kMaxDims], tiles[kMaxDims];
  Index columns;  // the `chosen` channels of v, and then ones
  const std::int64_t* chosen;
  const double* axis[kMaxDims];             // ascending
  double origin[kMaxDims], side[kMaxDims];  // of the tiles
  double width, reach;
  Index terms;
  const T* series;  // [terms, 3] for radial.h, or null for a Gaussian
  const T *x, *v;
  const bool* mask;
  T* sums;  // [columns, B, nodes]; backward, their gradient
  T *grad_x, *grad_v;
  double* grad_log_width;
};

// out[a, i, z] (+)= the sum over j of (constant + quadratic r^2) exp(-r^2 / 2) in[a, j, z], where r
// is the distance from `from[j]` to `to[i]` in widths. Both are ascending.
template <class T>
struct Blur {
  Index before, sources, targets, after;
  double width, reach, constant, quadratic;
  bool adds;
  const double *from, *to;
  const T* in;
  T* out;
};

template <class T>
struct LowRank {
  Index batch, n, rank;
  Strided<const T> value, loc, factor, diag;  // only the batch stride is free
  const T* grad;
  T* out;
  double* saved;  // [B, rank + 1, rank]: the capacitance's Cholesky factor, then the latent mean
  T *grad_value, *grad_loc, *grad_factor, *grad_diag;
  bool* valid;  // [B]: is the diagonal positive?
};

// In the order of ops/mlp_jet/config.py.
enum Activation { kSilu, kTanh, kSin, kGelu, kActivations };

// One term of Faa di Bruno's formula: out += weight * f^(order)(z) * product of z[factor].
struct ChainTerm {
  std::int32_t out, order, factor[kMaxOrder];
};

template <class T>
struct Layer {
  T *weight, *bias;
  bool by_output;  // the weight is [out, in], and not [in, out]
};

template <class T>
struct Mlp {
  Index streams, points, layers, terms, size[kMaxLayers + 1];
  const ChainTerm* term;
  const double* weight;
  Activation activation;
  Layer<const T> layer[kMaxLayers];
  Index passive;             // this many last outputs send no gradient into the hidden layers
  Strided<const T> x, grad;  // [streams, features, points]
  Strided<T> out, grad_x;
  const T* slopes;  // null, or x's derivatives at every point; x and grad_x then hold values alone
  T* saved;         // the hidden layers' inputs to the activation, or null; see `Tanh`
  Layer<T> grad_layer[kMaxLayers];
};

struct Operand {
  Strided<void> array;  // [rows, batch, points]
  bool is_double;
};

struct Instruction {
  std::int32_t op, target, a, b;
};

struct Program {
  Index batch, points, length, registers;
  const Instruction* code;
  const double* constant;
  const Operand* operand;
};

template <class T>
struct Parameter {
  Index rows, columns;
  const T* grad;
  T *value, *mean, *square;
  T *gram[2], *basis[2];  // SOAP's statistics and eigenvectors for each side, or null
};

template <class T>
struct Update {
  Index count;
  const Parameter<T>* parameter;
  double rate, beta1, beta2, lead, correction1, correction2, clip;
  bool refresh;  // whether the eigenvectors are then renewed
  bool* finite;
};

// See ops/mode_sum. Weights, rows and in_time have one case if `shares_points`.
struct ModeSum {
  Index batch, points, nodes, fields, modes, time_modes;
  bool shares_points;
  const double *weights, *in_time, *table, *coefficients;
  const std::int32_t* rows;
  double* out;
};

// See ops/locate. The control points have one case unless the mesh `moves`.
struct Location {
  Index batch, points, dims, cells, control_count;
  bool moves;
  const double *x, *controls;
  const std::int32_t* nets;
  std::int32_t* cell;
  double* reference;
};

// See ops/extend_add. An entry has two `parts` if it is complex.
template <class T>
struct ExtendAdd {
  Index own, later, count, side, parts;
  bool lower;  // only the lower triangle is held
  T* blocks[2][2];
  const T* values;
  const std::int64_t *which, *places;
};

template <class T>
struct TypedKernels {
  void (*nw_project)(const Projection<T>&, int threads);
  void (*windowed)(const Windowed<T>&, int threads);
  void (*blur)(const Blur<T>&, int threads);
  void (*lowrank_log_prob)(const LowRank<T>&, int threads);
  void (*hard_boundary)(const Boundary<T>&, int threads);
  void (*mlp_jet)(const Mlp<T>&, int threads);
  void (*soap)(const Update<T>&, int threads);
  void (*extend_add)(const ExtendAdd<T>&, int threads);
};

struct Kernels {
  TypedKernels<float> f32;
  TypedKernels<double> f64;
  void (*pointwise)(const Program&, int threads);
  void (*mode_sum)(const ModeSum&, int threads);
  void (*locate)(const Location&, int threads);
};

// Hidden widths in `Mlp::saved` are padded to this, a whole number of vectors on every processor.
constexpr Index kSavedPadding = 16;

// Operations of the pointwise machine. Python reads their numbers from this list.
// clang-format off
#define RGNP_OPERATIONS(X)                                                            \
  X(load) X(store) X(number) X(addc) X(mulc) X(lookup)                                \
  X(add) X(sub) X(mul) X(div) X(pow)                                                  \
  X(sin) X(cos) X(tan) X(sinh) X(cosh) X(tanh) X(exp) X(log) X(sqrt) X(abs) X(sign)   \
  X(erf) X(softplus) X(sigmoid) X(erfc) X(asin) X(acos) X(atan) X(atan2) X(step)      \
  X(gate) X(min) X(max)
// clang-format on
#define RGNP_ENUMERATE(name) op_##name,
enum Operation { RGNP_OPERATIONS(RGNP_ENUMERATE) kOperations };

extern const Kernels baseline, avx2, avx512;
}  // namespace rgnp
