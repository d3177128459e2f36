// The projection for kernels that do not factorise. Distances are found once for all channels. The
// forward pass has nodes in a vector's lanes and the backward pass points, so neither sums lanes.
//
// When eps is too small to hide underflow, `shift` holds each node's distance to its nearest point,
// and the exponentials are taken relative to it, as in a stable softmax.
#pragma once
#include "../simd/math.h"

namespace rgnp {
namespace {
constexpr Index kDenseBlock = 128;

// Kernel 0 works on squared distances, the others on distances: a = rate * that.
template <class T, int Kernel>
struct Profile {
  static T rate(T length) {
    constexpr T kRoot[] = {0.5, 1, 1.7320508075688772, 2.23606797749979};
    return kRoot[Kernel] / (Kernel ? length : length * length);
  }
  // exp(-rate * d) = exp2(decay * d)
  static T decay(T rate) { return -rate * T(kLog2E); }
  static RGNP_INLINE Vec<T> measure(Vec<T> square) { return Kernel ? vsqrt<T>(square) : square; }
  // k = polynomial(a) * exp(-a), and -dk/da = descent(a) * exp(-a).
  static RGNP_INLINE Vec<T> polynomial(Vec<T> a) {
    return Kernel < 2 ? splat<T>(1) : Kernel == 2 ? 1 + a : 1 + a * (1 + a * T(1.0 / 3));
  }
  static RGNP_INLINE Vec<T> descent(Vec<T> a) {
    return Kernel < 2 ? splat<T>(1) : Kernel == 2 ? a : a * (1 + a) * T(1.0 / 3);
  }
};

template <class T>
void node_position(const Projection<T>& p, Index node, T* position) {
  for (Index d = p.dims - 1; d >= 0; node /= p.size[d--]) position[d] = p.axis[d][node % p.size[d]];
}

template <class T, int Kernel, bool Shifted>
void dense_forward(const Projection<T>& p, Index begin, Index end) {
  using V = Vec<T>;
  using K = Profile<T, Kernel>;
  const Index vectors = pieces(p.nodes, kLanes<T>);
  Buffer<V> distance(kDenseBlock), sums(2 * p.channels);
  for (Index item = begin; item < end; ++item) {
    const Index b = item / vectors, first = item % vectors * kLanes<T>;
    const Index lanes = least(kLanes<T>, p.nodes - first), stop = (b + 1) * p.points;
    V position[kMaxDims] = {}, shift = {};
    for (Index i = 0; i < lanes; ++i) {
      T one[kMaxDims];
      node_position(p, first + i, one);
      for (Index d = 0; d < p.dims; ++d) position[d][i] = one[d];
    }
    auto measure = [&](Index at) {
      V square = {};
      for (Index d = 0; d < p.dims; ++d) {
        const V gap = position[d] - p.x[at * p.dims + d];
        square += gap * gap;
      }
      return K::measure(square);
    };
    bool any = false;
    for (Index at = b * p.points; Shifted && at < stop; ++at) {
      if (p.mask && !p.mask[at]) continue;
      const V r = measure(at);
      shift = !any ? r : r < shift ? r : shift;
      any = true;
    }
    sums.clear();
    for (Index at = b * p.points; at < stop;) {
      Index count = 0;
      const T* value[kDenseBlock];
      for (; at < stop && count < kDenseBlock; ++at) {
        if (p.mask && !p.mask[at]) continue;
        value[count] = p.v + at * p.channels;
        distance[count++] = measure(at);
      }
      for (Index c = 0; c < p.channels; ++c) {
        const T rate = K::rate(p.lengthscale[c]), decay = K::decay(rate);
        V top = {}, bottom = {};
        for (Index n = 0; n < count; ++n) {
          const V a = rate * distance[n];
          const V k =
              K::polynomial(a) * vexp2(decay * (Shifted ? distance[n] - shift : distance[n]));
          top += k * value[n][c];
          bottom += k;
        }
        sums[2 * c] += top;
        sums[2 * c + 1] += bottom;
      }
    }
    for (Index c = 0; c < p.channels; ++c) {
      const T rate = K::rate(p.lengthscale[c]);
      for (Index i = 0; i < lanes; ++i) {
        const T eps =
            Shifted && p.eps > 0 ? T(__builtin_exp(__builtin_log(p.eps) + rate * shift[i])) : p.eps;
        const T bottom = sums[2 * c + 1][i] + eps, scale = bottom == 0 ? 0 : 1 / bottom;
        const Index at = (b * p.nodes + first + i) * p.channels + c;
        p.out[at] = sums[2 * c][i] * scale;
        p.scale[at] = scale;
      }
    }
    for (Index i = 0; Shifted && i < lanes; ++i) p.shift[b * p.nodes + first + i] = shift[i];
  }
}

template <class T, int Kernel, bool Shifted>
void dense_backward(const Projection<T>& p, Index begin, Index end, T* grad_length) {
  using V = Vec<T>;
  using K = Profile<T, Kernel>;
  const Index vectors = pieces(p.points, kLanes<T>);
  Buffer<V> distance(kDenseBlock), pull(kDenseBlock), value(p.channels), of_value(p.channels);
  Buffer<T> position(p.nodes * p.dims);
  for (Index g = 0; g < p.nodes; ++g) node_position(p, g, position + g * p.dims);
  for (Index item = begin; item < end; ++item) {
    const Index b = item / vectors, first = item % vectors * kLanes<T>;
    Index point[kLanes<T>], lanes = 0;
    for (Index n = first; n < least(p.points, first + kLanes<T>); ++n) {
      if (!p.mask || p.mask[b * p.points + n]) point[lanes++] = b * p.points + n;
    }
    if (!lanes) continue;
    V x[kMaxDims] = {}, of_x[kMaxDims] = {};
    for (Index i = 0; i < kLanes<T>; ++i) {  // spare lanes repeat a point, and are never read
      const Index at = point[least(i, lanes - 1)];
      for (Index d = 0; d < p.dims; ++d) x[d][i] = p.x[at * p.dims + d];
      for (Index c = 0; c < p.channels; ++c) value[c][i] = p.v[at * p.channels + c];
    }
    of_value.clear();
    for (Index node = 0; node < p.nodes; node += kDenseBlock) {
      const Index count = least(kDenseBlock, p.nodes - node), row = b * p.nodes + node;
      const T* where = position + node * p.dims;
      for (Index g = 0; g < count; ++g) {
        V square = {};
        for (Index d = 0; d < p.dims; ++d) {
          const V gap = where[g * p.dims + d] - x[d];
          square += gap * gap;
        }
        distance[g] = K::measure(square);
        pull[g] = V{};
      }
      for (Index c = 0; c < p.channels; ++c) {
        const T rate = K::rate(p.lengthscale[c]), decay = K::decay(rate);
        const V v = value[c];
        V of_v = {}, of_length = {};
        for (Index g = 0, at = row * p.channels + c; g < count; ++g, at += p.channels) {
          const V a = rate * distance[g];
          V beyond = distance[g];
          if constexpr (Shifted) beyond -= p.shift[row + g];
          const V e = vexp2(decay * beyond) * (p.grad[at] * p.scale[at]);
          const V closer = e * K::descent(a) * (v - p.out[at]);
          of_v += e * K::polynomial(a);
          of_length += closer * a;
          pull[g] += closer * rate;
        }
        of_value[c] += of_v;
        T total = 0;
        for (Index i = 0; i < lanes; ++i) total += of_length[i];
        grad_length[c] += total * (Kernel ? 1 : 2) / p.lengthscale[c];
      }
      for (Index g = 0; p.grad_x && g < count; ++g) {
        const V along = !Kernel ? 2 * pull[g] : distance[g] == 0 ? V{} : pull[g] / distance[g];
        for (Index d = 0; d < p.dims; ++d) of_x[d] += along * (where[g * p.dims + d] - x[d]);
      }
    }
    for (Index i = 0; i < lanes; ++i) {
      for (Index c = 0; c < p.channels; ++c) p.grad_v[point[i] * p.channels + c] = of_value[c][i];
      for (Index d = 0; p.grad_x && d < p.dims; ++d) p.grad_x[point[i] * p.dims + d] = of_x[d][i];
    }
  }
}

template <class T, int Kernel>
void project_dense(const Projection<T>& p, int threads) {
  const Index items = p.batch * pieces(p.grad ? p.points : p.nodes, kLanes<T>);
  const int tasks = worth(threads, items, p.batch * p.points * p.nodes * p.channels);
  const Index share = p.channels + 32;  // on cache lines of its own
  Buffer<T> partial(tasks * share);
  parallel(tasks, items, [&](int task, Index begin, Index end) {
    if (!p.grad) {
      (p.shift ? dense_forward<T, Kernel, true> : dense_forward<T, Kernel, false>)(p, begin, end);
    } else {
      auto run = p.shift ? dense_backward<T, Kernel, true> : dense_backward<T, Kernel, false>;
      run(p, begin, end, partial + task * share);
    }
  });
  for (int task = 0; p.grad && task < tasks; ++task) {
    for (Index c = 0; c < p.channels; ++c) p.grad_lengthscale[c] += partial[task * share + c];
  }
}
}  // namespace
}  // namespace rgnp
