// Threads and scratch memory for the CPU kernels.
#pragma once
#include <cstddef>
#include <cstdint>

namespace rgnp {
using Index = std::int64_t;

// Finds the OpenMP runtime that `library` has loaded, so that kernels run on torch's own threads.
bool share_threads_with(const char* library);

// The calling thread's OpenMP team. It keeps this size even for fewer tasks, since libgomp ends and
// restarts threads whenever the size changes.
void set_team(int threads);

// Runs task(context, 0 .. count - 1) on `threads` threads, with denormals flushed to zero. Work
// is split by task number and never by thread, so a result depends on `count` alone.
void run_tasks(int count, int threads, void (*task)(const void*, int), const void* context);

void* allocate(std::size_t bytes);
void release(void* memory);
}  // namespace rgnp
