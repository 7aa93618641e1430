// Working memory for the searches.
#pragma once

#include <cstdlib>
#include <map>
#include <mutex>
#include <new>
#include <tuple>

#include "cpu/math/simd.h"

namespace ssvm {

// Uninitialised bytes. Large blocks are kept for the next call, up to kKept in all: the allocator
// would hand them back to the system, and faulting them in again costs as much as the search.
class Block {
 public:
  Block() = default;
  Block(const Block&) = delete;
  Block& operator=(const Block&) = delete;
  ~Block() { release(); }

  void* data() const { return data_; }

  void reserve(std::size_t size) {
    if (size <= size_) return;
    release();
    if (size >= kLarge) {
      const std::lock_guard lock(pool().mutex);
      const auto kept = pool().blocks.lower_bound(size);
      if (kept != pool().blocks.end() && kept->first <= 2 * size) {
        std::tie(size_, data_) = *kept;
        pool().erase(kept);
        return;
      }
    }
    data_ = ::operator new(size, kAlignment);
    size_ = size;
  }

 private:
  static constexpr std::size_t kLarge = 1 << 17, kKept = 1 << 27;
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

  // Never destroyed, since another thread may still search while the process exits.
  static Pool& pool() {
    static Pool& shared = *new Pool;
    return shared;
  }

  void release() {
    if (size_ >= kLarge && size_ <= kKept / 2) {
      const std::lock_guard lock(pool().mutex);
      while (pool().total + size_ > kKept)
        ::operator delete(pool().erase(pool().blocks.begin()), kAlignment);
      pool().blocks.emplace(size_, data_);
      pool().total += size_;
    } else {
      ::operator delete(data_, kAlignment);
    }
    data_ = nullptr;
    size_ = 0;
  }

  void* data_ = nullptr;
  std::size_t size_ = 0;
};

// Rows of vectors or numbers, left uninitialised. The memory is kept from one sequence to the next.
template <class N>
class Table {
 public:
  void resize(Index rows, Index blocks) {
    blocks_ = blocks;
    memory_.reserve(rows * blocks * sizeof(N));
  }

  void assign(Index rows, Index blocks, double x) {
    resize(rows, blocks);
    std::fill_n((*this)[0], rows * blocks, N::fill(x));
  }

  SSVM_INLINE N* operator[](Index row) const {
    return static_cast<N*>(memory_.data()) + row * blocks_;
  }

 private:
  Block memory_;
  Index blocks_ = 0;
};

}  // namespace ssvm
