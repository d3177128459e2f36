// Finds the curved triangle or tetrahedron that holds each point, by a tree of bounding boxes.
//
// Node k of the tree has the children 2k and 2k + 1, and its leaves are the cells in their given
// order. The boxes are fitted anew for each case, so the mesh may move.
#pragma once
#include <initializer_list>

#include "../simd/vec.h"

namespace rgnp {
namespace {
template <int D>
class CellFinder {
  static constexpr int kNet = (D + 1) * (D + 1), kMostSteps = 8;
  static constexpr Index kMostHulls = 1 << 16;
  static constexpr double kFar = 1e300, kInside = 1e-12, kReach = 0.3, kWideReach = 1e4;
  struct Box {
    double low[D], high[D];
  };
  // The straight cell with the same vertices, and how far the curved one reaches beyond it.
  struct Hull {
    double origin[D], inverse[D][D], reach;
  };
  struct Best {
    double gap = kFar, reference[D] = {};  // the squared distance from its cell, at most
    Index cell = 0;
  };

  const Location& task_;
  Index leaves_ = 1;
  const double* controls_ = nullptr;
  Buffer<Box> boxes_;
  // A small mesh's hulls are worked out when they are first needed. A large one's would miss the
  // cache.
  Index hull_count_ = 0, fits_ = 0;
  Buffer<Hull> hulls_;
  Buffer<Index> hull_fits_;

  static Index power_of_two(Index n) { return n <= 1 ? 1 : 2 * power_of_two(pieces(n, 2)); }
  static double clamped(double x, double low, double high) {
    return x > low ? (x < high ? x : high) : low;
  }

  double gap_to(Index node, const double* x) const {
    const Box& box = boxes_[node];
    double square = 0;
    for (int a = 0; a < D; ++a) {
      const double below = box.low[a] - x[a], above = x[a] - box.high[a];
      const double beyond = below > above ? below : above;
      square += beyond > kInside ? beyond * beyond : 0;
    }
    return square;
  }

  // Solves matrix * step = residual in place, by Cramer's rule.
  static void solve(const double (&m)[D][D], double (&r)[D]) {
    if constexpr (D == 2) {
      const double det = m[0][0] * m[1][1] - m[0][1] * m[1][0], first = r[0];
      r[0] = (first * m[1][1] - m[0][1] * r[1]) / det;
      r[1] = (m[0][0] * r[1] - first * m[1][0]) / det;
    } else {
      double step[D] = {}, det = 0;
      for (int k = 0; k < 3; ++k) {
        for (int i = 0; i < 3; ++i) {
          const int i1 = (i + 1) % 3, i2 = (i + 2) % 3, k1 = (k + 1) % 3, k2 = (k + 2) % 3;
          const double cofactor = m[i1][k1] * m[i2][k2] - m[i1][k2] * m[i2][k1];
          step[k] += cofactor * r[i];
          if (!k) det += cofactor * m[i][0];
        }
      }
      for (int k = 0; k < 3; ++k) r[k] = step[k] / det;
    }
  }

  // Newton's method for x's reference coordinates. Returns how far outside the cell they are.
  double invert(Index cell, const double* x, double (&at)[D], double reach = kReach) const {
    const std::int32_t* net = task_.nets + cell * kNet;
    double outside = kFar;
    for (double& each : at) each = 1.0 / (D + 1);
    for (int step = 0; step < kMostSteps; ++step) {
      double weight[D + 1] = {1}, row[D + 1][D] = {}, slope[D][D], change[D], moved = 0;
      for (int k = 0; k < D; ++k) weight[0] -= weight[k + 1] = at[k];
      for (int i = 0; i < kNet; ++i) {
        const double* control = controls_ + Index(net[i]) * D;
        for (int a = 0; a < D; ++a) row[i / (D + 1)][a] += weight[i % (D + 1)] * control[a];
      }
      for (int a = 0; a < D; ++a) {
        change[a] = x[a];
        for (int i = 0; i <= D; ++i) change[a] -= weight[i] * row[i][a];
        for (int k = 0; k < D; ++k) slope[a][k] = 2 * (row[k + 1][a] - row[0][a]);
      }
      solve(slope, change);
      double total = -1;
      outside = -kFar;
      for (int k = 0; k < D; ++k) {
        const double free = at[k] + change[k], kept = clamped(free, -reach, 1 + reach);
        total += free, outside = outside > -free ? outside : -free;
        moved += (kept - at[k]) * (kept - at[k]), at[k] = kept;
      }
      outside = outside > total ? outside : total;
      if (moved < 1e-22 || (step && outside > reach)) break;
    }
    return outside;
  }

  // The squared distance of x from the cell's point at `at`, once that is moved into the cell.
  double gap_from(Index cell, const double* x, const double (&at)[D]) const {
    double weight[D + 1] = {1}, total = 0, square = 0;
    for (int k = 0; k < D; ++k) weight[0] -= weight[k + 1] = at[k];
    for (double& each : weight) total += each = each > 0 ? each : 0;
    for (int a = 0; a < D; ++a) {
      double point = 0;
      for (int i = 0; i < kNet; ++i) {
        const double* control = controls_ + Index(task_.nets[cell * kNet + i]) * D;
        point += weight[i / (D + 1)] * weight[i % (D + 1)] * control[a];
      }
      const double away = x[a] - point / (total * total);
      square += away * away;
    }
    return square;
  }

  const double* control(Index cell, int i, int j) const {
    return controls_ + Index(task_.nets[cell * kNet + i * (D + 1) + j]) * D;
  }

  // How far x is outside the straight cell, in barycentric coordinates; negative inside.
  static double beyond(const Hull& hull, const double* x) {
    double total = -1, outside = -kFar;
    for (int k = 0; k < D; ++k) {
      double weight = 0;
      for (int a = 0; a < D; ++a) weight += hull.inverse[k][a] * (x[a] - hull.origin[a]);
      total += weight, outside = outside > -weight ? outside : -weight;
    }
    return outside > total ? outside : total;
  }

  const Hull& hull_of(Index cell) {
    Hull& hull = hulls_[cell];
    if (hull_fits_[cell] == fits_) return hull;
    hull_fits_[cell] = fits_;
    double sides[D][D];
    for (int a = 0; a < D; ++a) {
      hull.origin[a] = control(cell, 0, 0)[a];
      for (int k = 0; k < D; ++k) sides[a][k] = control(cell, k + 1, k + 1)[a] - hull.origin[a];
    }
    for (int a = 0; a < D; ++a) {
      double column[D] = {};
      column[a] = 1;
      solve(sides, column);
      for (int k = 0; k < D; ++k) hull.inverse[k][a] = column[k];
    }
    hull.reach = 0;
    for (int i = 1; i <= D; ++i) {
      for (int j = 0; j < i; ++j) {
        const double own = beyond(hull, control(cell, i, j));
        if (own > hull.reach) hull.reach = own;
      }
    }
    return hull;
  }

  // Looks only for a cell that holds x. A cell lies within the hull of its control points, so most
  // are ruled out with no Newton step.
  bool search_inside(Index node, const double* x, Best& best) {
    const Box& box = boxes_[node];
    bool is_out = false;
    for (int a = 0; a < D; ++a)
      is_out |= (x[a] < box.low[a] - kInside) | (x[a] > box.high[a] + kInside);
    if (is_out) return false;
    if (node < leaves_)
      return search_inside(2 * node, x, best) || search_inside(2 * node + 1, x, best);
    best.cell = node - leaves_;
    const Hull& hull = hull_of(best.cell);
    return !(beyond(hull, x) > hull.reach + kInside) &&
           invert(best.cell, x, best.reference) < kInside;
  }

  // A point just outside the mesh may be in the box of a cell that is far from it, so cells are
  // compared by their own distance.
  void search(Index node, double gap, const double* x, Best& best) const {
    if (gap >= best.gap) return;
    if (node >= leaves_) {
      double at[D];
      const Index cell = node - leaves_;
      const double own = invert(cell, x, at) < kInside ? 0 : gap_from(cell, x, at);
      if (own < best.gap) {
        best.gap = own, best.cell = cell;
        std::memcpy(best.reference, at, sizeof(at));
      }
      return;
    }
    const double gaps[2] = {gap_to(2 * node, x), gap_to(2 * node + 1, x)};
    const int nearer = gaps[1] < gaps[0];
    for (int side : {nearer, 1 - nearer}) search(2 * node + side, gaps[side], x, best);
  }

  // On its way to a point of a thin, bent cell, Newton's method passes far outside that cell.
  void search_bent(Index node, const double* x, Best& best) const {
    if (best.gap == 0 || gap_to(node, x) > 0) return;
    if (node < leaves_) {
      for (Index child : {2 * node, 2 * node + 1}) search_bent(child, x, best);
      return;
    }
    double at[D];
    const Index cell = node - leaves_;
    if (invert(cell, x, at, kWideReach) < kInside && gap_from(cell, x, at) < kInside * kInside) {
      best.gap = 0, best.cell = cell;
      std::memcpy(best.reference, at, sizeof(at));
    }
  }

 public:
  explicit CellFinder(const Location& task)
      : task_(task),
        leaves_(power_of_two(task.cells)),
        boxes_(2 * leaves_, false),
        hull_count_(task.cells <= kMostHulls ? task.cells : 0),
        hulls_(hull_count_ + 1, false),
        hull_fits_(hull_count_ + 1) {}

  void fit(const double* controls) {
    if (controls == controls_) return;
    controls_ = controls, ++fits_;
    for (Index node = 2 * leaves_ - 1; node > 0; --node) {
      Box box;
      auto include = [&](const double* low, const double* high) {
        for (int a = 0; a < D; ++a) {
          box.low[a] = low[a] < box.low[a] ? low[a] : box.low[a];
          box.high[a] = high[a] > box.high[a] ? high[a] : box.high[a];
        }
      };
      for (int a = 0; a < D; ++a) box.low[a] = kFar, box.high[a] = -kFar;  // infinitely far
      if (node < leaves_) {
        for (Index child : {2 * node, 2 * node + 1}) include(boxes_[child].low, boxes_[child].high);
      } else if (node - leaves_ < task_.cells) {
        for (int i = 0; i <= D; ++i) {
          for (int j = 0; j <= i; ++j)
            include(control(node - leaves_, i, j), control(node - leaves_, i, j));
        }
      }
      boxes_[node] = box;
    }
  }

  void find(const double* given, std::int32_t& cell, double* reference) {
    double x[D];
    for (int a = 0; a < D; ++a) x[a] = clamped(given[a], -1e100, 1e100);  // NaN too
    Best best;
    if (!hull_count_ || !search_inside(1, x, best)) {
      search(1, gap_to(1, x), x, best);
      if (best.gap > kInside * kInside) search_bent(1, x, best);
    }
    cell = best.cell;
    std::memcpy(reference, best.reference, sizeof(best.reference));
  }
};

template <int D>
void locate_in(const Location& task, int threads) {
  const Index total = task.batch * task.points;
  parallel(worth(threads, total, 100 * total), total, [&](int, Index begin, Index end) {
    CellFinder<D> finder(task);
    for (Index i = begin; i < end; ++i) {
      finder.fit(task.controls + (task.moves ? i / task.points : 0) * task.control_count * D);
      finder.find(task.x + i * D, task.cell[i], task.reference + i * D);
    }
  });
}

inline void locate(const Location& task, int threads) {
  (task.dims == 2 ? locate_in<2> : locate_in<3>)(task, threads);
}
}  // namespace
}  // namespace rgnp
