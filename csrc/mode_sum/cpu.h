// A tile of points gathers its modes once, and then serves every case that shares those points.
#pragma once
#include "../simd/gemm.h"

namespace rgnp {
namespace {
constexpr Index kModeTile = 48;

// at[p, f, :] = the sum over a cell's nodes of weight * modes[node, f, :]
inline void gather_modes(const ModeSum& m, Index first, Index count, Index width, double* at) {
  const Index whole = m.modes / kLanes<double> * kLanes<double>;
  for (Index p = 0; p < count; ++p) {
    const double* weight = m.weights + (first + p) * m.nodes;
    const std::int32_t* row = m.rows + (first + p) * m.nodes;
    for (Index f = 0; f < m.fields; ++f) {
      const double* field = m.table + f * m.modes;
      double* target = at + (p * m.fields + f) * width;
      const Index stride = m.fields * m.modes;
      for (Index r = 0; r < whole; r += kLanes<double>) {
        Vec<double> total = {};
        for (Index l = 0; l < m.nodes; ++l) total += weight[l] * load(field + row[l] * stride + r);
        store(target + r, total);
      }
      for (Index r = whole; r < m.modes; ++r) {
        double total = 0;
        for (Index l = 0; l < m.nodes; ++l) total += weight[l] * field[row[l] * stride + r];
        target[r] = total;
      }
    }
  }
}

inline void mode_sum(const ModeSum& m, int threads) {
  const Index width = padded<double>(m.modes), tiles = pieces(m.points, kModeTile);
  const Index work = m.batch * m.points * m.modes * (m.time_modes + m.fields) / 4;
  // Cases come last in the order, so that a thread meets the same tile many times in a row.
  parallel(worth(threads, tiles * m.batch, work), tiles * m.batch,
           [&](int, Index begin, Index end) {
             Buffer<double> at(kModeTile * m.fields * width), core(m.time_modes * width),
                 now(kModeTile * width);
             for (Index item = begin; item < end; ++item) {
               const Index tile = item / m.batch, b = item % m.batch, start = tile * kModeTile;
               const Index count = least(kModeTile, m.points - start);
               const Index first = (m.shares_points ? 0 : b * m.points) + start;
               if (!m.shares_points || !b || item == begin)
                 gather_modes(m, first, count, width, at);
               copy_rows<double>(m.time_modes, m.modes, m.coefficients + b * m.time_modes * m.modes,
                                 m.modes, core, width);
               gemm<double>(count, width, m.time_modes, m.in_time + first * m.time_modes,
                            m.time_modes, 1, core, width, now, width);
               double* out = m.out + (b * m.points + start) * m.fields;
               for (Index i = 0; i < count * m.fields; ++i) {
                 const double *mode = at + i * width, *amount = now + i / m.fields * width;
                 Vec<double> total = {};
                 for (Index r = 0; r < width; r += kLanes<double>)
                   total += load(mode + r) * load(amount + r);
                 out[i] = sum<double>(total);
               }
             }
           });
}
}  // namespace
}  // namespace rgnp
