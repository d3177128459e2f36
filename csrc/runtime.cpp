#include "runtime.h"

#include <dlfcn.h>
#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <functional>
#include <new>
#include <thread>
#include <vector>
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace rgnp {
namespace {
void (*gomp_parallel)(void (*)(void*), void*, unsigned, unsigned) = nullptr;
int (*pause_openmp)(int) = nullptr;
int (*thread_number)() = nullptr;
thread_local int team = 1;

// libgomp's threads do not survive a fork, and a child that waited for them would hang. So they are
// ended first. Both processes start new ones when they next need them.
void end_idle_threads() {
  constexpr int kSoftPause = 1;
  pause_openmp(kSoftPause);
}

// Gaussian tails at small lengthscales are full of denormals, which are slow on many processors.
class FlushDenormals {
#if defined(__x86_64__)
  unsigned saved_ = _mm_getcsr();

 public:
  FlushDenormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }
#elif defined(__aarch64__)
  std::uint64_t saved_;

 public:
  FlushDenormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    asm volatile("msr fpcr, %0" : : "r"(saved_ | (1u << 24)));
  }
  ~FlushDenormals() { asm volatile("msr fpcr, %0" : : "r"(saved_)); }
#endif
};

// Each thread begins on its own run of the tasks, and then helps with the others'. So from one
// kernel to the next it meets the same part of an array, which is still in its cache.
struct Job {
  static constexpr int kMostRuns = 64;
  struct alignas(64) Run {  // a cache line each
    std::atomic<int> next;
    int end;
  };
  void (*task)(const void*, int);
  const void* context;
  int run_count;
  std::atomic<bool> out_of_memory{false};
  Run runs[kMostRuns];

  Job(int count, int threads, void (*task)(const void*, int), const void* context)
      : task(task), context(context), run_count(std::clamp(threads, 1, kMostRuns)) {
    for (int i = 0; i < run_count; ++i) {
      runs[i].next.store(Index{count} * i / run_count, std::memory_order_relaxed);
      runs[i].end = Index{count} * (i + 1) / run_count;
    }
  }
};

void work(Job& job, int thread) {
  [[maybe_unused]] FlushDenormals flush;
  try {
    for (int step = 0; step < job.run_count; ++step) {
      Job::Run& run = job.runs[(thread + step) % job.run_count];
      for (int i = run.next++; i < run.end; i = run.next++) job.task(job.context, i);
    }
  } catch (const std::bad_alloc&) {
    job.out_of_memory = true;
  }
}
}  // namespace

bool share_threads_with(const char* library) {
  if (void* handle = dlopen(library, RTLD_LAZY | RTLD_NOLOAD)) {
    gomp_parallel = reinterpret_cast<decltype(gomp_parallel)>(dlsym(handle, "GOMP_parallel"));
    thread_number = reinterpret_cast<int (*)()>(dlsym(handle, "omp_get_thread_num"));
    if (!thread_number) gomp_parallel = nullptr;
    if (!pause_openmp &&
        !dlsym(handle, "__kmpc_fork_call")) {  // LLVM's runtime handles forks itself
      pause_openmp = reinterpret_cast<int (*)(int)>(dlsym(handle, "omp_pause_resource_all"));
      if (pause_openmp) pthread_atfork(end_idle_threads, nullptr, nullptr);
    }
  }
  return gomp_parallel != nullptr;
}

void set_team(int threads) { team = threads; }

void run_tasks(int count, int threads, void (*task)(const void*, int), const void* context) {
  Job job(count, threads, task, context);
  if (threads > 1 && gomp_parallel) {
    gomp_parallel([](void* own) { work(*static_cast<Job*>(own), thread_number()); }, &job, team, 0);
  } else {
    std::vector<std::thread> helpers;
    for (int i = 1; i < threads; ++i) helpers.emplace_back(work, std::ref(job), i);
    work(job, 0);
    for (auto& helper : helpers) helper.join();
  }
  if (job.out_of_memory) throw std::bad_alloc();
}

void* allocate(std::size_t bytes) { return ::operator new(bytes, std::align_val_t(64)); }
void release(void* memory) { ::operator delete(memory, std::align_val_t(64)); }
}  // namespace rgnp
