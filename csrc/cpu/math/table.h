// Working memory for the searches.
#pragma once

#include <pthread.h>

#include <cstdlib>
#include <map>
#include <mutex>
#include <new>
#include <tuple>

#include "cpu/math/simd.h"

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace ssvm {

// Faulting fresh memory in by small pages, and then finding them, can take longer than the search.
// This is only advice, so a refusal does not matter.
inline void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] std::size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr std::uintptr_t kHuge = 1 << 21;
  if (bytes < 4 * kHuge) return;
  const auto address = reinterpret_cast<std::uintptr_t>(data);
  const auto first = (address + kHuge - 1) & -kHuge, end = (address + bytes) & -kHuge;
  madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
}

// Asks for `count` values to be brought into the cache. They need not exist.
template <bool kToWrite = false, class X>
SSVM_INLINE void prefetch(const X* values, Index offset, Index count) {
  const auto first = reinterpret_cast<std::uintptr_t>(values) + offset * sizeof(X);
  for (std::size_t i = 0; i < count * sizeof(X); i += 64)
    __builtin_prefetch(reinterpret_cast<const void*>(first + i), kToWrite);
}

// Uninitialised bytes. Large blocks are kept for the next call, up to kKept in all: the allocator
// would hand them back to the system, and faulting them in again costs as much as the search.
class Memory {
 public:
  Memory() = default;
  Memory(const Memory&) = delete;
  Memory& operator=(const Memory&) = delete;
  SSVM_INLINE ~Memory() {
    if (data_) release();
  }

  void* data() const { return data_; }

  void reserve(std::size_t size) {
    if (size <= size_) return;
    if (data_) release();
    if (size >= kLarge) {
      const std::lock_guard lock(pool_->mutex);
      const auto kept = pool_->blocks.lower_bound(size);
      if (kept != pool_->blocks.end() && kept->first <= 2 * size) {
        std::tie(size_, data_) = *kept;
        pool_->erase(kept);
        return;
      }
    }
    data_ = ::operator new(size, kAlignment);
    size_ = size;
    prefer_huge_pages(data_, size);
  }

 private:
  static constexpr std::size_t kLarge = 1 << 15, kKept = 1 << 27;
  static constexpr std::align_val_t kAlignment{64};

  struct Pool {
    std::mutex mutex;
    std::multimap<std::size_t, void*> blocks;
    std::size_t total = 0;

    void* erase(std::multimap<std::size_t, void*>::iterator kept) {
      total -= kept->first;
      return blocks.extract(kept).mapped();
    }
  };

  // A fork waits for the lock, or its child could inherit it from a thread that it does not have.
  static Pool* make_pool() {
    const auto unlock = [] { pool_->mutex.unlock(); };
    Pool* pool = new Pool;
    pthread_atfork([] { pool_->mutex.lock(); }, unlock, unlock);
    return pool;
  }

  // Made as the module loads. Never destroyed, since a thread may search while the process exits.
  static Pool* const pool_;

  [[gnu::noinline]] void release() {
    if (size_ >= kLarge && size_ <= kKept / 2) {
      const std::lock_guard lock(pool_->mutex);
      while (pool_->total + size_ > kKept)
        ::operator delete(pool_->erase(pool_->blocks.begin()), kAlignment);
      pool_->blocks.emplace(size_, data_);
      pool_->total += size_;
    } else {
      ::operator delete(data_, kAlignment);
    }
    data_ = nullptr;
    size_ = 0;
  }

  void* data_ = nullptr;
  std::size_t size_ = 0;
};

inline Memory::Pool* const Memory::pool_ = make_pool();

// Rows of vectors or numbers, left uninitialised. The memory is kept from one sequence to the next.
template <class N>
class Table {
 public:
  void resize(Index rows, Index blocks) {
    blocks_ = blocks;
    large_ = rows * blocks * sizeof(N) > 1 << 18;
    memory_.reserve(rows * blocks * sizeof(N));
  }

  void assign(Index rows, Index blocks, double x) {
    resize(rows, blocks);
    std::fill_n((*this)[0], rows * blocks, N::fill(x));
  }

  SSVM_INLINE N* operator[](Index row) const {
    return static_cast<N*>(memory_.data()) + row * blocks_;
  }

  // For a row that will be needed soon, in a table that is too large for the cache.
  template <bool kToWrite = false>
  SSVM_INLINE void prefetch(Index row) const {
    if (large_) ssvm::prefetch<kToWrite>((*this)[0], row * blocks_, blocks_);
  }

 private:
  bool large_ = false;
  Memory memory_;
  Index blocks_ = 0;
};

}  // namespace ssvm
