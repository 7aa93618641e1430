// A square matrix that is laid out for products with a row.
//
// It is stored a panel of columns at a time, so that a product streams through memory however large
// the matrix is. A large one that is mostly zeros, such as a band, has narrow panels, and each
// keeps only the rows that have something in it. Leaving out a zero changes no result.
#pragma once

#include <span>

#include "cpu/math/matrix.h"

namespace ssvm {

// Some rows of a matrix, in rising order.
using Rows = std::span<const std::uint32_t>;

template <class N>
class PanelMatrix {
  using T = typename N::Scalar;

 public:
  // get(i, k) is block k of row i.
  template <class Semiring, class Get>
  void assign(Index size, Index blocks, Get get) {
    size_ = size, blocks_ = blocks;
    panels_.clear();
    sparse_ = size >= kLarge && find_rows<Semiring>(get);
    if (sparse_) return pack(get);
    data_.resize(blocks, size);
    for_panels(blocks, [&](Index first, auto width) {
      N* out = data_[first];
      for (Index i = 0; i < size; ++i)
        unrolled<decltype(width)::value>([&](auto k) SSVM_ALWAYS { *out++ = get(i, first + k); });
      if (size >= kLarge) panels_.push_back({first, width(), data_[first], {}});
    });
  }

  template <class Semiring>
  void assign(const Table<N>& rows, Index size, Index blocks) {
    assign<Semiring>(size, blocks, [&](Index i, Index k) { return rows[i][k]; });
  }

  bool sparse() const { return sparse_; }

  template <class Semiring>
  SSVM_INLINE void product(const N* x, N* out) const {
    if (sparse_) return sparse_product<Semiring>(x, out);
    for_panels(blocks_, [&](Index first, auto width) SSVM_ALWAYS {
      constexpr int kWidth = decltype(width)::value;
      panel_product<Semiring, kWidth>([x](Index i) { return N::element(x, i); }, data_[first],
                                      kWidth, size_, out + first);
    });
  }

  // For rows in a layout of chain_layouts.h. Each sum runs over i in order, so that it is rounded
  // alike in all of them. `turn` should rise or fall by 1 from one product to the next.
  template <class Semiring, class Layout, class W>
  SSVM_INLINE void ordered_product(const W* x, W* out, Index turn) const {
    if constexpr (Layout::kLabelLanes) {
      if (!panels_.empty()) return large_product<Semiring, Layout>(x, out, turn);
    }
    small_product<Semiring, Layout>(x, out);
  }

  // The same over some rows of a large matrix that is not sparse.
  template <class Semiring, class Layout, class W>
  [[gnu::noinline]] void partial_product(const W* x, W* out, Rows rows) const {
    for (const Panel& panel : panels_) {
      with_width<kPanel>(panel.width, [&](auto width) SSVM_ALWAYS {
        multiply<Semiring, Layout, decltype(width)::value>(x, out + panel.first,
                                                           [&](auto take) SSVM_ALWAYS {
                                                             for (const Index i : rows)
                                                               take(i, 0, panel.data + i * width());
                                                           });
      });
    }
  }

  // Calls visit(i, value) for the rows that a sparse matrix keeps of column j.
  template <class Visit>
  SSVM_INLINE void for_column(Index j, Visit visit) const {
    const Panel& panel = panels_[j / (kNarrow * N::kLanes)];
    const T* value = reinterpret_cast<const T*>(panel.data) + j % (kNarrow * N::kLanes);
    for (const Index i : panel.rows) visit(i, *value), value += panel.width * N::kLanes;
  }

 private:
  static constexpr Index kLarge = 128;  // rows
  static constexpr int kNarrow = 2;     // vectors in a panel of a sparse matrix

  struct Panel {
    Index first, width;  // in blocks
    const N* data;
    std::vector<std::uint32_t> rows;  // of a sparse matrix
  };

  // Lists each narrow panel's rows, unless the panels would keep more than half of them.
  template <class Semiring, class Get>
  bool find_rows(Get get) {
    static_assert(kNarrow == 2);
    std::vector<Panel> panels;
    for (Index k = 0; k < blocks_; k += kNarrow)
      panels.push_back({k, std::min<Index>(kNarrow, blocks_ - k), nullptr, {}});
    auto has_any = [&](Index i, Index first, Index width) SSVM_ALWAYS {
      const auto a = get(i, first).value(), b = get(i, first + width - 1).value();
      auto top = max(a, b);
      if constexpr (Semiring::kZero == 0) top = max(top, Vec<T>::fill(0) - min(a, b));
      return across_max(top).raw[0] > Semiring::kZero;
    };
    Index seen = 0, kept = 0;
    for (Index i = 0; i < size_; i += 16) {  // a sample tells a full matrix
      for (const Panel& panel : panels) ++seen, kept += has_any(i, panel.first, panel.width);
    }
    if (2 * kept > seen) return false;
    for (Index i = 0; i < size_; ++i) {
      for (Panel& panel : panels) {
        if (has_any(i, panel.first, panel.width)) panel.rows.push_back(i);
      }
    }
    panels_ = std::move(panels);
    return true;
  }

  template <class Get>
  void pack(Get get) {
    Index count = 0;
    for (const Panel& panel : panels_) count += panel.rows.size() * panel.width;
    data_.resize(1, count);
    N* out = data_[0];
    for (Panel& panel : panels_) {
      panel.data = out;
      for (const Index i : panel.rows) {
        for (Index k = 0; k < panel.width; ++k) *out++ = get(i, panel.first + k);
      }
    }
  }

  template <class Semiring>
  [[gnu::noinline]] void sparse_product(const N* x, N* out) const {
    for (const Panel& panel : panels_) {
      with_width<kNarrow>(panel.width, [&](auto width) SSVM_ALWAYS {
        panel_product<Semiring, decltype(width)::value>(
            [&](Index n) { return N::element(x, panel.rows[n]); }, panel.data, width(),
            panel.rows.size(), out + panel.first);
      });
    }
  }

  template <class Semiring, class Layout, class W>
  [[gnu::noinline]] void small_product(const W* x, W* out) const {
    for_panels(blocks_, [&](Index first, auto width) SSVM_ALWAYS {
      multiply_full<Semiring, Layout, decltype(width)::value>(x, data_[first], out + first);
    });
  }

  // Each product starts with the panels that the last one has left in the cache.
  template <class Semiring, class Layout, class W>
  [[gnu::noinline]] void large_product(const W* x, W* out, Index turn) const {
    for (std::size_t n = 0, count = panels_.size(); n < count; ++n) {
      const Panel& panel = panels_[turn & 1 ? count - 1 - n : n];
      if (sparse_) {
        with_width<kNarrow>(panel.width, [&](auto width) SSVM_ALWAYS {
          multiply<Semiring, Layout, decltype(width)::value>(x, out + panel.first,
                                                             [&](auto take) SSVM_ALWAYS {
                                                               const N* row = panel.data;
#pragma GCC unroll 2
                                                               for (const Index i : panel.rows)
                                                                 take(i, 0, row), row += width();
                                                             });
        });
      } else {
        with_width<kPanel>(panel.width, [&](auto width) SSVM_ALWAYS {
          multiply_full<Semiring, Layout, decltype(width)::value>(x, panel.data, out + panel.first);
        });
      }
    }
  }

  template <class Semiring, class Layout, int kWidth, class W>
  SSVM_INLINE void multiply_full(const W* x, const N* data, W* out) const {
    constexpr int kStep = std::min(N::kLanes, 4);
    multiply<Semiring, Layout, kWidth>(x, out, [&](auto take) SSVM_ALWAYS {
      const N* row = data;
      Index i = 0;
      for (; i + kStep <= size_; i += kStep, row += kStep * kWidth) {
#pragma GCC unroll 4
        for (int n = 0; n < kStep; ++n) take(i, n, row + n * kWidth);
      }
      for (; i < size_; ++i, row += kWidth) take(i, 0, row);
    });
  }

  // One panel of a product. for_rows(take) calls take(i, n, the panel's part of row i + n), where n
  // does not reach into the next block. It starts at block kFrom, and takes what fits the
  // registers.
  template <class Semiring, class Layout, int kWidth, int kFrom = 0, class W, class ForRows>
  static SSVM_INLINE void multiply(const W* x, W* out, ForRows for_rows) {
    constexpr int kParts = sizeof(W) / sizeof(N), kOwn = std::min(kWidth - kFrom, kSums / kParts);
    N sums[kParts][kOwn];
#pragma GCC unroll 24
    for (int n = 0; n < kParts * kOwn; ++n) sums[n / kOwn][n % kOwn] = N::fill(Semiring::kZero);
    for_rows([&](Index i, int n, const N* row) SSVM_ALWAYS {
#pragma GCC unroll 4
      for (int part = 0; part < kParts; ++part) {
        const N factor = Layout::part_element(x, part, i, n);
        // A maximum has no register to spare, so each part loads the transitions for itself.
        if constexpr (std::is_same_v<Semiring, MaxPlus>) asm("" : "+r"(row));
#pragma GCC unroll 6
        for (int k = 0; k < kOwn; ++k)
          sums[part][k] = Semiring::plus(Semiring::times(factor, row[kFrom + k]), sums[part][k]);
      }
    });
#pragma GCC unroll 24
    for (int n = 0; n < kParts * kOwn; ++n)
      reinterpret_cast<N*>(out + kFrom)[n] = sums[n % kParts][n / kParts];
    if constexpr (kFrom + kOwn < kWidth)
      multiply<Semiring, Layout, kWidth, kFrom + kOwn>(x, out, for_rows);
  }

  Table<N> data_;
  std::vector<Panel> panels_;  // of a large matrix
  Index size_ = 0, blocks_ = 0;
  bool sparse_ = false;
};

}  // namespace ssvm
