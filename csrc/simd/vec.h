// The vector type of the instruction set being compiled, and the helpers that every kernel uses.
#pragma once
#include <cstring>
#include <type_traits>

#include "../kernels.h"

#define RGNP_INLINE inline __attribute__((always_inline))
#define RGNP_UNROLL _Pragma("GCC unroll 16")

namespace rgnp {
namespace {
#if defined(__AVX512F__)
constexpr int kBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kBytes = 16, kRegisters = 32;
#else
constexpr int kBytes = 16, kRegisters = 16;
#endif

template <class T>
struct VectorOf {
  typedef T type __attribute__((vector_size(kBytes)));
  typedef T loose __attribute__((vector_size(kBytes), aligned(sizeof(T))));
};
template <class T>
using Vec = typename VectorOf<T>::type;
template <class T>
constexpr Index kLanes = kBytes / sizeof(T);

template <class T>
RGNP_INLINE Vec<T> load(const T* p) {
  return *reinterpret_cast<const typename VectorOf<T>::loose*>(p);
}
template <class T>
RGNP_INLINE void store(T* p, Vec<T> v) {
  *reinterpret_cast<typename VectorOf<T>::loose*>(p) = v;
}
template <class T>
RGNP_INLINE void add_to(T* p, Vec<T> v) {
  store(p, load(p) + v);
}
template <class T>
RGNP_INLINE Vec<T> splat(T x) {
  return x - Vec<T>{};
}
// Adds the halves of a vector until one number is left.
template <class T, class V>
RGNP_INLINE T sum(V v) {
  if constexpr (sizeof(V) == 2 * sizeof(T)) {
    return v[0] + v[1];
  } else {
    typedef T Half __attribute__((vector_size(sizeof(V) / 2)));
    Half halves[2];
    std::memcpy(halves, &v, sizeof(V));
    return sum<T>(halves[0] + halves[1]);
  }
}

constexpr Index least(Index a, Index b) { return a < b ? a : b; }
constexpr Index most(Index a, Index b) { return a > b ? a : b; }
constexpr Index pieces(Index n, Index size) { return (n + size - 1) / size; }
template <class T>
constexpr Index padded(Index n) {
  return pieces(n, kLanes<T>) * kLanes<T>;
}

// Scratch memory, aligned, and zeroed unless asked otherwise.
template <class T>
class Buffer {
  T* data_;
  Index size_;

 public:
  explicit Buffer(Index size, bool zeroed = true)
      : data_(static_cast<T*>(allocate(size * sizeof(T)))), size_(size) {
    if (zeroed) clear();
  }
  Buffer(const Buffer&) = delete;
  ~Buffer() { release(data_); }
  void clear() { std::memset(static_cast<void*>(data_), 0, size_ * sizeof(T)); }
  operator T*() const { return data_; }
  T* get() const { return data_; }
};

// Waking a thread costs about as much as 20,000 arithmetic operations.
inline int worth(int threads, Index items, Index work) {
  return work < 20000 ? 1 : most(1, least(threads, items));
}

// Calls body(task, begin, end) for `tasks` even shares of `items`, by default on a thread each.
template <class F>
void parallel(int tasks, Index items, const F& body, int threads = 0) {
  auto share = [&](int task) { body(task, items * task / tasks, items * (task + 1) / tasks); };
  run_tasks(
      tasks, threads ? threads : tasks,
      [](const void* f, int task) { (*static_cast<const decltype(share)*>(f))(task); }, &share);
}

// Calls f with `count`, from 1 to Most, as a compile-time constant.
template <int Most, class F>
RGNP_INLINE void with_constant(Index count, const F& f) {
  if constexpr (Most > 1) {
    if (count < Most) return with_constant<Most - 1>(count, f);
  }
  f(std::integral_constant<int, Most>{});
}
}  // namespace
}  // namespace rgnp
