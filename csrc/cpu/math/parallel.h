// Shares work among OpenMP's threads, which are also torch's. ops/openmp.py ends them at a fork.
#pragma once

#include <atomic>
#include <exception>

#include "cpu/math/simd.h"

namespace ssvm {

// Runs work(next) on up to `threads` threads; next() hands out the items, and then -1.
template <class Work>
void in_parallel(Index items, int threads, Work work) {
  std::atomic<Index> taken = 0;
  auto next = [&]() -> Index {
    const Index item = taken++;
    return item < items ? item : -1;
  };
  auto run = [&]() __attribute__((noinline)) {
    [[maybe_unused]] const FlushSubnormals flush;
    if (taken < items) work(next);
  };
  if (items <= 1 || threads <= 1) return run();
  std::exception_ptr failure;
  std::atomic<bool> failed = false;  // `omp critical` would take a lock that a fork could inherit
  // The team keeps its full size: OpenMP would restart torch's threads if it changed.
#pragma omp parallel num_threads(threads)
  try {
    run();
  } catch (...) {
    if (!failed.exchange(true)) failure = std::current_exception();
  }
  if (failure) std::rethrow_exception(failure);
}

// Calls visit(i) for each i below `items`, on up to `threads` threads.
template <class Visit>
void for_each_in_parallel(Index items, int threads, Visit visit) {
  in_parallel(items, threads, [&](auto next) {
    for (Index i; (i = next()) >= 0;) visit(i);
  });
}

}  // namespace ssvm
