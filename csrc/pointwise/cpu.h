// A register machine for expressions. Each instruction acts on a block of points in float64, so a
// whole residual runs in cache, in one call.
#pragma once
#include "../simd/math.h"

namespace rgnp {
namespace {
constexpr Index kProgramBlock = 128;

template <bool Read, class T>
void transfer(const Program& p, const Strided<void>& array, Index row, Index first, Index count,
              double* block) {
  const Index step = array.stride[2];
  const Index run = array.stride[1] == p.points * step ? p.batch * p.points : p.points;
  Index b = first / run, n = first % run;
  for (Index done = 0; done < count; ++b, n = 0) {
    const Index size = least(count - done, run - n);
    T* data = static_cast<T*>(array.data) + row * array.stride[0] + b * array.stride[1] + n * step;
    auto move = [&](Index stride) __attribute__((always_inline)) {
      for (Index i = 0; i < size; ++i) {
        if constexpr (Read) {
          block[done + i] = data[i * stride];
        } else {
          data[i * stride] = T(block[done + i]);
        }
      }
    };
    step == 1 ? move(1) : step == 0 ? move(0) : move(step);
    done += size;
  }
  for (Index i = count; Read && i < padded<double>(count); ++i) block[i] = block[0];
}

// A piecewise cubic. `table` holds the count of knots, the knots, and then for each piece (one more
// than the knots) its coefficients about its left knot, lowest first.
inline double look_up(const double* table, double x) {
  const Index count = Index(table[0]);
  const double* knots = table + 1;
  Index piece = 0;
  for (Index left = count; left > 0;) {
    const Index half = left / 2;
    const bool beyond = knots[piece + half] <= x;
    piece = beyond ? piece + half + 1 : piece;
    left = beyond ? left - half - 1 : half;
  }
  const double* c = knots + count + 4 * piece;
  if (piece == 0 || piece == count) return x == x ? c[0] : x;  // flat, even at infinity
  const double s = x - knots[piece - 1];
  return c[0] + s * (c[1] + s * (c[2] + s * c[3]));
}

inline void run_block(const Program& p, Index first, Index count, double* registers) {
  const Index span = padded<double>(count);
  for (const Instruction* code = p.code; code < p.code + p.length; ++code) {
    double* out = registers + code->target * kProgramBlock;
    if (code->op == op_load || code->op == op_store) {
      const Operand& o = p.operand[code->a];
      auto read = o.is_double ? transfer<true, double> : transfer<true, float>;
      auto write = o.is_double ? transfer<false, double> : transfer<false, float>;
      (code->op == op_load ? read : write)(p, o.array, code->b, first, count, out);
      continue;
    }
    const double* a = registers + code->a * kProgramBlock;
    const bool immediate = code->op <= op_lookup;
    const double* b = immediate ? a : registers + code->b * kProgramBlock;
    const double c = immediate ? p.constant[code->b] : 0;
    auto vector = [&](auto f) __attribute__((always_inline)) {
      for (Index i = 0; i < span; i += kLanes<double>) store(out + i, f(load(a + i), load(b + i)));
    };
    auto scalar = [&](double (*f)(double)) {
      for (Index i = 0; i < span; ++i) out[i] = f(a[i]);
    };
    // The vector functions hold on a range; a block that leaves it goes to the C library.
    auto within = [&](double low, double high) {
      Doubles outside = {};
      for (Index i = 0; i < span; i += kLanes<double>) {
        outside = (load(a + i) > low) & (load(a + i) < high) ? outside : splat(1.0);
      }
      return sum<double>(outside) == 0;
    };
#define VECTOR(result) \
  vector([&]([[maybe_unused]] Doubles x, [[maybe_unused]] Doubles y) { return result; })
#define SCALAR(name) scalar([](double x) { return __builtin_##name(x); })
    // clang-format off
    switch (code->op) {
      case op_number: VECTOR(splat(c)); break;
      case op_addc: VECTOR(x + c); break;
      case op_mulc: VECTOR(x * c); break;
      case op_add: VECTOR(x + y); break;
      case op_sub: VECTOR(x - y); break;
      case op_mul: VECTOR(x * y); break;
      case op_div: VECTOR(x / y); break;
      case op_sqrt: VECTOR(vsqrt<double>(x)); break;
      case op_abs: VECTOR(x < 0 ? -x : x); break;
      case op_sign: VECTOR(x < 0 ? splat(-1.0) : x > 0 ? splat(1.0) : x); break;
      case op_sigmoid: VECTOR(vsigmoid<double>(x)); break;
      case op_sin: within(-1e5, 1e5) ? VECTOR(vsin(x, 0)) : SCALAR(sin); break;
      case op_cos: within(-1e5, 1e5) ? VECTOR(vsin(x, 1)) : SCALAR(cos); break;
      case op_exp: within(-1e300, 709) ? VECTOR(vexp(x)) : SCALAR(exp); break;
      case op_log: within(1e-300, 1e300) ? VECTOR(vlog(x)) : SCALAR(log); break;
      case op_tan: SCALAR(tan); break;
      case op_sinh: SCALAR(sinh); break;
      case op_cosh: SCALAR(cosh); break;
      case op_tanh: SCALAR(tanh); break;
      case op_erf: SCALAR(erf); break;
      case op_erfc: SCALAR(erfc); break;
      case op_asin: SCALAR(asin); break;
      case op_acos: SCALAR(acos); break;
      case op_atan: SCALAR(atan); break;
      case op_step: VECTOR(x > 0 ? splat(1.0) : x <= 0 ? Doubles{} : x); break;
      case op_gate: VECTOR(x > 0 ? y : x <= 0 ? Doubles{} : x); break;
      case op_min: VECTOR(x < y ? x : x >= y ? y : x + y); break;
      case op_max: VECTOR(x > y ? x : x <= y ? y : x + y); break;
      case op_atan2: for (Index i = 0; i < span; ++i) out[i] = __builtin_atan2(a[i], b[i]); break;
      case op_lookup: for (Index i = 0; i < span; ++i) out[i] = look_up(p.constant + code->b, a[i]); break;
      case op_pow: for (Index i = 0; i < span; ++i) out[i] = __builtin_pow(a[i], b[i]); break;
      case op_softplus:
        vector([](Doubles x, Doubles) {
          const Doubles e = vexp(x < 0 ? x : -x), u = 1 + e;  // the last term is what u rounds away
          return (x > 0 ? x : Doubles{}) + vlog(u) + (e - (u - 1)) / u;
        });
    }
      // clang-format on
#undef VECTOR
#undef SCALAR
  }
}

inline void pointwise(const Program& p, int threads) {
  const Index total = p.batch * p.points, blocks = pieces(total, kProgramBlock);
  parallel(worth(threads, blocks, total * p.length / 2), blocks, [&](int, Index begin, Index end) {
    Buffer<double> registers(p.registers * kProgramBlock);
    for (Index i = begin; i < end; ++i) {
      run_block(p, i * kProgramBlock, least(kProgramBlock, total - i * kProgramBlock), registers);
    }
  });
}
}  // namespace
}  // namespace rgnp
