// Validates arrays, releases the GIL, and calls the kernels of the chosen instruction set.
#include <pybind11/stl.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <memory>
#include <tuple>
#include <vector>

#include "arrays.h"

namespace rgnp {
namespace {
using H = const Array&;
using Arrays = std::vector<Array>;

std::vector<std::pair<std::string, const Kernels*>> supported() {
  std::vector<std::pair<std::string, const Kernels*>> sets;
#if defined(__x86_64__)
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
    sets.push_back({"avx512", &avx512});
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    sets.push_back({"avx2", &avx2});
#endif
#if defined(__aarch64__)
  sets.push_back({"neon", &baseline});
#else
  sets.push_back({"baseline", &baseline});
#endif
  return sets;
}
auto active = supported().front();

template <class T>
const TypedKernels<T>& kernels() {
  if constexpr (sizeof(T) == 4) {
    return active.second->f32;
  } else {
    return active.second->f64;
  }
}

template <class Arguments>
void run(void (*kernel)(const Arguments&, int), const Arguments& arguments, int threads) {
  py::gil_scoped_release release;
  set_team(threads = std::max(threads, 1));
  kernel(arguments, threads);
}

template <class T>
void nw_project(H x, H v, H lengthscale, const Arrays& axes, H mask, int kernel, double eps, H out,
                H scale, H shift, H grad, H grad_x, H grad_v, H grad_lengthscale, int threads) {
  Projection<T> p{extent(v, 0), extent(v, 1), extent(v, 2), Index(axes.size()), 1,
                  {},           kernel,       T(eps)};
  require(p.dims >= 1 && p.dims <= kMaxDims && kernel >= 0 && kernel < 4, "bad lattice or kernel");
  for (Index d = 0; d < p.dims; ++d) {
    p.nodes *= p.size[d] = extent(axes[d], 0);
    p.axis[d] = dense<T>(axes[d], {p.size[d]});
  }
  require(p.nodes > 0, "empty lattice");
  p.x = dense<T>(x, {p.batch, p.points, p.dims});
  p.v = dense<T>(v, {p.batch, p.points, p.channels});
  p.lengthscale = dense<T>(lengthscale, {p.channels});
  p.mask = dense<bool>(mask, {p.batch, p.points}, true);
  p.out = dense<T>(out, {p.batch, p.nodes, p.channels});
  p.scale = dense<T>(scale, {p.batch, p.nodes, p.channels});
  p.shift = dense<T>(shift, {p.batch, p.nodes}, true);
  p.grad = dense<T>(grad, {p.batch, p.nodes, p.channels}, true);
  p.grad_x = dense<T>(grad_x, {p.batch, p.points, p.dims}, true);
  p.grad_v = dense<T>(grad_v, {p.batch, p.points, p.channels}, !p.grad);
  p.grad_lengthscale = dense<T>(grad_lengthscale, {p.channels}, !p.grad);
  run(kernels<T>().nw_project, p, threads);
}

const double* ascending(H axis) {
  const double* nodes = dense<double>(axis, {extent(axis, 0)});
  require(axis.size > 0 && std::is_sorted(nodes, nodes + axis.size), "an axis is not ascending");
  return nodes;
}

// `tiles` holds their origin, side and count along each axis.
template <class T>
double windowed(H x, H v, H mask, const std::vector<std::int64_t>& chosen, const Arrays& axes,
                const std::vector<std::tuple<double, double, Index>>& tiles, double width,
                double reach, H series, H sums, H grad_x, H grad_v, bool of_width, int threads) {
  constexpr Index kMostItems = std::numeric_limits<std::int32_t>::max();
  Windowed<T> p{extent(v, 0), extent(v, 1), extent(v, 2), Index(axes.size()), 1};
  require(p.dims >= 1 && p.dims <= kMaxDims && tiles.size() == axes.size(), "bad grid");
  double all_tiles = 1;
  for (Index d = 0; d < p.dims; ++d) {
    p.axis[d] = ascending(axes[d]);
    p.nodes *= p.size[d] = axes[d].size;
    std::tie(p.origin[d], p.side[d], p.tiles[d]) = tiles[d];
    require(std::isfinite(p.origin[d] + p.side[d]) && p.side[d] > 0 && p.tiles[d] > 0, "bad tiles");
    all_tiles *= p.tiles[d];
  }
  require(p.size[p.dims - 1] % kRowPadding == 0, "the last axis is not padded");
  require(p.points < kMostItems && all_tiles < kMostItems, "too many points or tiles");
  require(width > 0 && reach > 0 && !chosen.empty(), "bad width, reach or channels");
  for (Index c : chosen) require(c >= 0 && c < p.channels, "an index is out of range");
  p.columns = chosen.size() + 1, p.chosen = chosen.data(), p.width = width, p.reach = reach;
  p.terms = series.none ? 0 : extent(series, 0);
  require(series.none || (p.terms % 2 == 0 && p.columns == 2), "bad series");
  p.series = dense<T>(series, {p.terms, 3}, true);
  p.x = dense<T>(x, {p.batch, p.points, p.dims});
  p.v = dense<T>(v, {p.batch, p.points, p.channels});
  p.mask = dense<bool>(mask, {p.batch, p.points}, true);
  p.sums = flat<T>(sums, p.columns * p.batch * p.nodes);
  p.grad_x = dense<T>(grad_x, {p.batch, p.points, p.dims}, true);
  p.grad_v = dense<T>(grad_v, {p.batch, p.points, p.channels}, !p.grad_x && !of_width);
  double grad_log_width = 0;
  p.grad_log_width = of_width ? &grad_log_width : nullptr;
  run(kernels<T>().windowed, p, threads);
  return grad_log_width;
}

template <class T>
void blur(H in, H from, H to, double width, double reach, double constant, double quadratic, H out,
          bool adds, int threads) {
  Blur<T> p{extent(in, 0), from.size, to.size, extent(in, 2),   width,        reach,
            constant,      quadratic, adds,    ascending(from), ascending(to)};
  require((p.after == 1 ? p.targets : p.after) % kRowPadding == 0, "the last axis is not padded");
  require(width > 0 && reach > 0, "bad width or reach");
  p.in = dense<T>(in, {p.before, p.sources, p.after});
  p.out = flat<T>(out, p.before * p.targets * p.after);
  run(kernels<T>().blur, p, threads);
}

template <class T>
bool lowrank_log_prob(H value, H loc, H factor, H diag, H saved, H out, H grad, const Arrays& grads,
                      int threads) {
  LowRank<T> p{extent(saved, 0), extent(factor, 1), extent(factor, 2)};
  auto rows = [&](H h) {
    const auto a = strided<const T>(h, {p.batch, p.n}, false, true);
    require(p.n < 2 || !p.batch || a.stride[1] == 1, "rows must be contiguous");
    require(extent(h, 1) == p.n, "rows differ in length");
    return a;
  };
  p.value = rows(value), p.loc = rows(loc), p.diag = rows(diag);
  p.factor = strided<const T>(factor, {p.batch, p.n, p.rank}, false, true);
  require(
      !p.batch || !p.n || !p.rank ||
          ((p.n < 2 || p.factor.stride[1] == p.rank) && (p.rank < 2 || p.factor.stride[2] == 1)),
      "the factor must be contiguous");
  p.saved = dense<double>(saved, {p.batch, p.rank + 1, p.rank});
  p.grad = dense<T>(grad, {p.batch}, true);
  p.out = dense<T>(out, {p.batch}, p.grad);
  if (p.grad) {
    p.grad_value = dense<T>(grads.at(0), {p.batch, p.n}, true);
    p.grad_loc = dense<T>(grads.at(1), {p.batch, p.n}, true);
    p.grad_factor = dense<T>(grads.at(2), {p.batch, p.n, p.rank}, true);
    p.grad_diag = dense<T>(grads.at(3), {p.batch, p.n}, true);
  }
  const auto valid = std::make_unique<bool[]>(p.batch);
  p.valid = valid.get();
  run(kernels<T>().lowrank_log_prob, p, threads);
  return std::all_of(p.valid, p.valid + p.batch, [](bool ok) { return ok; });
}

template <class T>
void hard_boundary(H terms, H weights, H b, H d, H n, H out, H grad, H grad_d, H grad_n,
                   int threads) {
  const Index streams = extent(d, 0), one = d.size, all = n.size;
  require(streams > 0, "a jet has no streams");
  Boundary<T> p{one ? all / one : 0, streams, one / streams, extent(terms, 0)};
  const auto* table = dense<std::int32_t>(terms, {p.terms, 4});
  for (Index i = 0; i < 4 * p.terms; ++i) require(table[i] >= 0 && table[i] < streams, "bad term");
  p.term = reinterpret_cast<const ProductTerm*>(table);
  p.weight = dense<double>(weights, {p.terms});
  p.d = flat<T>(d, one);
  p.n = flat<T>(n, p.draws * one);
  p.grad = flat<T>(grad, all, true);
  p.b = flat<T>(b, one, p.grad);
  p.out = flat<T>(out, all, p.grad);
  p.grad_d = flat<T>(grad_d, one, true);
  p.grad_n = flat<T>(grad_n, all, !p.grad);
  run(kernels<T>().hard_boundary, p, threads);
}

#ifdef RGNP_CUDA
// ops/hard_boundary/native.py checks these tensors.
template <class T>
void launch_hard_boundary(std::array<Index, 4> sizes, std::array<std::uintptr_t, 9> at,
                          std::uintptr_t stream) {
  auto array = [&](int i) { return reinterpret_cast<T*>(at[i]); };
  const Boundary<T> p{sizes[0],
                      sizes[1],
                      sizes[2],
                      sizes[3],
                      reinterpret_cast<ProductTerm*>(at[0]),
                      reinterpret_cast<double*>(at[1]),
                      array(2),
                      array(3),
                      array(4),
                      array(5),
                      array(6),
                      array(7),
                      array(8)};
  if (const char* error = hard_boundary_cuda(p, reinterpret_cast<void*>(stream))) {
    throw std::runtime_error(std::string("hard_boundary: CUDA launch failed: ") + error);
  }
}
#endif

// `arrays` holds each layer as [in + 1, out], bias last, or if `paired` as [out, in] and [out].
template <class T>
Layer<T> layer_of(const Arrays& arrays, bool paired, Index l, Index in, Index out) {
  using Plain = std::remove_const_t<T>;
  if (paired) {
    return {dense<Plain>(arrays.at(2 * l), {out, in}), dense<Plain>(arrays.at(2 * l + 1), {out}),
            true};
  }
  T* packed = dense<Plain>(arrays.at(l), {in + 1, out});
  return {packed, packed + in * out, false};
}

template <class T>
void mlp_jet(H x, H slopes, const Arrays& layers, H terms, H weights, int activation, Index passive,
             H saved, H out, H grad, H grad_x, const Arrays& grad_layers, int threads) {
  const bool paired = layers.size() > 1 && layers[1].ndim == 1;
  const Index given = extent(x, 0);
  require(slopes.none || given == 1, "derivatives are given twice");
  Mlp<T> m{slopes.none ? given : 1 + extent(slopes, 0),
           extent(x, 2),
           Index(layers.size()) / (1 + paired),
           extent(terms, 0),
           {extent(x, 1)}};
  require(m.streams > 0 && m.layers > 0 && m.layers <= kMaxLayers,
          "bad number of streams or layers");
  m.term = reinterpret_cast<const ChainTerm*>(dense<std::int32_t>(terms, {m.terms, 2 + kMaxOrder}));
  m.weight = dense<double>(weights, {m.terms});
  for (const ChainTerm* t = m.term; t < m.term + m.terms; ++t) {
    require(t->out > 0 && t->out < m.streams && t->order >= 2 && t->order <= kMaxOrder, "bad term");
    for (int k = 0; k < t->order; ++k)
      require(t->factor[k] > 0 && t->factor[k] < m.streams, "bad term");
  }
  Index hidden = 0;
  for (Index l = 0; l < m.layers; ++l) {
    m.size[l + 1] = paired ? extent(layers[2 * l], 0) : extent(layers[l], 1);
    m.layer[l] = layer_of<const T>(layers, paired, l, m.size[l], m.size[l + 1]);
    if (!grad.none) m.grad_layer[l] = layer_of<T>(grad_layers, paired, l, m.size[l], m.size[l + 1]);
    if (l) hidden += (m.size[l] + kSavedPadding - 1) / kSavedPadding * kSavedPadding;
  }
  require(passive >= 0 && passive <= m.size[m.layers], "bad count of passive outputs");
  require(activation >= 0 && activation < kActivations, "bad activation");
  m.activation = Activation(activation), m.passive = passive;
  m.x = strided<const T>(x, {given, m.size[0], m.points});
  m.slopes = dense<T>(slopes, {m.streams - 1, m.size[0]}, true);
  m.grad = strided<const T>(grad, {m.streams, m.size[m.layers], m.points}, true);
  m.out = strided<T>(out, {m.streams, m.size[m.layers], m.points}, m.grad.data);
  m.grad_x = strided<T>(grad_x, {given, m.size[0], m.points}, true);
  m.saved = dense<T>(saved, {m.points * m.streams * hidden}, !m.grad.data);
  run(kernels<T>().mlp_jet, m, threads);
}

void pointwise(H code, H constants, Index registers, const Arrays& arrays, Index batch,
               Index points, int threads) {
  Program p{batch, points, extent(code, 0), registers};
  p.code = reinterpret_cast<const Instruction*>(dense<std::int32_t>(code, {p.length, 4}));
  const Index numbers = extent(constants, 0);
  p.constant = dense<double>(constants, {numbers});
  std::vector<Operand> operands;
  std::vector<Index> rows;
  for (H h : arrays) {
    rows.push_back(extent(h, 0));
    auto erase = [&](auto a) {
      operands.push_back({{a.data, {a.stride[0], a.stride[1], a.stride[2]}}, sizeof(*a.data) == 8});
    };
    h.holds<double>() ? erase(strided<double>(h, {rows.back(), batch, points}, false, true))
                      : erase(strided<float>(h, {rows.back(), batch, points}, false, true));
  }
  auto below = [](Index i, Index size) { return i >= 0 && i < size; };
  for (const Instruction* i = p.code; i < p.code + p.length; ++i) {
    const bool operands_exist =
        i->op <= op_store
            ? below(i->a, rows.size()) && below(i->b, rows[i->a])
            : below(i->a, registers) && below(i->b, i->op <= op_lookup ? numbers : registers);
    require(below(i->op, kOperations) && below(i->target, registers) && operands_exist,
            "bad instruction");
    if (i->op == op_lookup) {  // the count of knots, the knots, and four numbers for each piece
      const double knots = p.constant[i->b];
      require(knots >= 1 && 5 * knots + 5 <= double(numbers - i->b), "bad table");
    }
  }
  p.operand = operands.data();
  run(active.second->pointwise, p, threads);
}

const std::int32_t* indices(H array, Shape shape, Index limit) {
  const std::int32_t* data = dense<std::int32_t>(array, shape);
  bool in_range = true;
  for (Index i = 0; i < array.size; ++i) in_range &= data[i] >= 0 && data[i] < limit;
  require(in_range, "an index is out of range");
  return data;
}

template <class T>
void extend_add(H pivot, H beside, H below, H rest, H values, H which, H places, int threads) {
  const Index matrices = extent(values, 0), side = extent(values, 1);
  ExtendAdd<T> t{extent(pivot, 0), extent(rest, 0), extent(which, 0), side,
                 extent(values, 2) > side ? 2 : 1};
  t.blocks[0][0] = dense<T>(pivot, {t.own, t.own * t.parts});
  t.blocks[0][1] = (t.lower = beside.none) ? nullptr : dense<T>(beside, {t.own, t.later * t.parts});
  t.blocks[1][0] = dense<T>(below, {t.later, t.own * t.parts});
  t.blocks[1][1] = dense<T>(rest, {t.later, t.later * t.parts});
  t.values = dense<T>(values, {matrices, side, side * t.parts});
  t.which = dense<std::int64_t>(which, {t.count});
  t.places = dense<std::int64_t>(places, {t.count, side});
  bool in_range = true;
  for (Index b = 0; b < t.count; ++b) in_range &= t.which[b] >= 0 && t.which[b] < matrices;
  for (Index i = 0; i < places.size; ++i) in_range &= t.places[i] < t.own + t.later;
  require(in_range, "an index is out of range");
  run(kernels<T>().extend_add, t, threads);
}

void mode_sum(H weights, H rows, H in_time, H modes, H coefficients, H out, int threads) {
  const Index sets = extent(weights, 0), table_rows = extent(modes, 0);
  ModeSum m{extent(coefficients, 0), extent(weights, 1), extent(weights, 2), extent(modes, 1),
            extent(modes, 2),        extent(in_time, 2), sets == 1};
  require(sets == 1 || sets == m.batch, "the points and the coefficients differ in their cases");
  m.weights = dense<double>(weights, {sets, m.points, m.nodes});
  m.rows = indices(rows, {sets, m.points, m.nodes}, table_rows);
  m.in_time = dense<double>(in_time, {sets, m.points, m.time_modes});
  m.table = dense<double>(modes, {table_rows, m.fields, m.modes});
  m.coefficients = dense<double>(coefficients, {m.batch, m.time_modes, m.modes});
  m.out = dense<double>(out, {m.batch, m.points, m.fields});
  run(active.second->mode_sum, m, threads);
}

void locate(H x, H controls, H nets, H cell, H reference, int threads) {
  const Index meshes = extent(controls, 0);
  Location t{extent(x, 0),    extent(x, 1),        extent(x, 2),
             extent(nets, 0), extent(controls, 1), meshes != 1};
  require((t.dims == 2 || t.dims == 3) && t.cells > 0, "expected triangles or tetrahedra");
  require(meshes == 1 || meshes == t.batch, "the points and the meshes differ in their cases");
  t.x = dense<double>(x, {t.batch, t.points, t.dims});
  t.controls = dense<double>(controls, {meshes, t.control_count, t.dims});
  t.nets = indices(nets, {t.cells, t.dims + 1, t.dims + 1}, t.control_count);
  t.cell = dense<std::int32_t>(cell, {t.batch, t.points});
  t.reference = dense<double>(reference, {t.batch, t.points, t.dims});
  run(active.second->locate, t, threads);
}

// Each state is (value, mean, square, gram 0, gram 1, basis 0, basis 1).
template <class T>
bool soap(const std::vector<std::array<Array, 7>>& states, const Arrays& grads, double rate,
          double beta1, double beta2, double lead, double step, double clip, bool refresh,
          int threads) {
  std::vector<Parameter<T>> parameters;
  for (const auto& s : states) {
    Parameter<T> p{extent(s[0], 0), extent(s[0], 1)};
    p.grad = flat<T>(grads.at(parameters.size()), p.rows * p.columns);
    p.value = dense<T>(s[0], {p.rows, p.columns});
    p.mean = dense<T>(s[1], {p.rows, p.columns});
    p.square = dense<T>(s[2], {p.rows, p.columns});
    for (int side = 0; side < 2; ++side) {
      const Index n = side ? p.columns : p.rows;
      p.basis[side] = dense<T>(s[5 + side], {n, n}, true);
      p.gram[side] = dense<T>(s[3 + side], {n, n}, !p.basis[side]);
    }
    parameters.push_back(p);
  }
  bool finite = false;
  const Update<T> u{
      Index(parameters.size()),  parameters.data(),         rate, beta1,   beta2,  lead,
      1 - std::pow(beta1, step), 1 - std::pow(beta2, step), clip, refresh, &finite};
  run(kernels<T>().soap, u, threads);
  return finite;
}

template <class T>
void define(py::module_ m) {
  m.def("nw_project", nw_project<T>);
  m.def("windowed", windowed<T>);
  m.def("blur", blur<T>);
  m.def("lowrank_log_prob", lowrank_log_prob<T>);
  m.def("hard_boundary", hard_boundary<T>);
  m.def("mlp_jet", mlp_jet<T>);
  m.def("soap", soap<T>);
  m.def("extend_add", extend_add<T>);
#ifdef RGNP_CUDA
  m.def("hard_boundary_cuda", launch_hard_boundary<T>);
#endif
}
}  // namespace

PYBIND11_MODULE(_native, m) {
  define<float>(m.def_submodule("f32"));
  define<double>(m.def_submodule("f64"));
  m.def("pointwise", pointwise);
  m.def("mode_sum", mode_sum);
  m.def("locate", locate);
  m.def("share_threads_with", share_threads_with);
  m.def("instruction_set", [] { return active.first; });
  m.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const auto& set : supported()) names.push_back(set.first);
    return names;
  });
  m.def("use_instruction_set", [](const std::string& name) {
    for (const auto& set : supported()) {
      if (set.first == name) return void(active = set);
    }
    throw std::invalid_argument("this processor cannot run the instruction set '" + name + "'");
  });
#define RGNP_NAME(name) #name,
  m.attr("OPERATIONS") = std::vector<std::string>{RGNP_OPERATIONS(RGNP_NAME)};
  m.attr("SAVED_PADDING") = kSavedPadding;
}
}  // namespace rgnp
