// Square matrices laid out for row-vector products, in the (+, x) and (max, +) semirings.
#pragma once

#include "cpu/math/dual.h"

namespace ssvm {

inline constexpr int kPanel = 6;  // vectors

// Calls body(first block, integral_constant<width>) for each panel.
template <class Body>
SSVM_INLINE void for_panels(Index blocks, Body body) {
  Index k = 0;
  for (; k + kPanel <= blocks; k += kPanel) body(k, std::integral_constant<int, kPanel>());
  if (blocks - k == 5) body(k, std::integral_constant<int, 5>());
  if (blocks - k == 4) body(k, std::integral_constant<int, 4>());
  if (blocks - k == 3) body(k, std::integral_constant<int, 3>());
  if (blocks - k == 2) body(k, std::integral_constant<int, 2>());
  if (blocks - k == 1) body(k, std::integral_constant<int, 1>());
}

struct SumProduct {
  static constexpr double kZero = 0;
  template <class N>
  static SSVM_INLINE N plus(N a, N b) {
    return a + b;
  }
  template <class N>
  static SSVM_INLINE N times(N a, N b) {
    return a * b;
  }
};

struct MaxPlus {
  static constexpr double kZero = kForbidden<double>;
  template <class N>
  static SSVM_INLINE N plus(N a, N b) {
    return max(a, b);
  }
  template <class N>
  static SSVM_INLINE N times(N a, N b) {
    return a + b;
  }
};

// out[k] = plus over i < count of times(x(i), rows[i * stride + k]), for k < kWidth.
// Several rows are in flight at once, to hide the latency of the accumulation.
template <class Semiring, int kWidth, class N, class X>
SSVM_INLINE void panel_product(X x, const N* rows, Index stride, Index count, N* out) {
  constexpr int kDepth = kIsDual<N>                          ? 1
                         : kWidth <= 2                       ? 4
                         : kWidth <= 4 || kVectorBytes == 64 ? 2
                                                             : 1;
  N sums[kDepth][kWidth];
#pragma GCC unroll 12
  for (int n = 0; n < kDepth * kWidth; ++n) sums[n / kWidth][n % kWidth] = N::fill(Semiring::kZero);
  auto take = [&](Index i, N* sum) __attribute__((always_inline)) {
    const N factor = x(i);
#pragma GCC unroll 6
    for (int k = 0; k < kWidth; ++k) {
      sum[k] = Semiring::plus(Semiring::times(factor, rows[i * stride + k]), sum[k]);
    }
  };
  Index i = 0;
#pragma GCC unroll 2
  for (; i + kDepth <= count; i += kDepth) {
#pragma GCC unroll 4
    for (int n = 0; n < kDepth; ++n) take(i + n, sums[n]);
  }
  for (; i < count; ++i) take(i, sums[0]);
#pragma GCC unroll 6
  for (int k = 0; k < kWidth; ++k) {
    out[k] = sums[0][k];
#pragma GCC unroll 4
    for (int n = 1; n < kDepth; ++n) out[k] = Semiring::plus(out[k], sums[n][k]);
  }
}

// Rows i and j of the product of transposed `left` with `right`, both of `count` rows. Two rows
// share each load of `right`, which is what limits a single one.
template <int kWidth, class N>
SSVM_INLINE void two_row_product(const N* left, Index i, Index j, const N* right, Index stride,
                                 Index count, N (&out)[2][kWidth]) {
  N upper[kWidth], lower[kWidth];
#pragma GCC unroll 6
  for (int k = 0; k < kWidth; ++k) upper[k] = lower[k] = N::fill(0);
  for (Index t = 0; t < count; ++t, left += stride, right += stride) {
    const N a = N::element(left, i), b = N::element(left, j);
#pragma GCC unroll 6
    for (int k = 0; k < kWidth; ++k) {
      upper[k] = upper[k] + a * right[k];
      lower[k] = lower[k] + b * right[k];
    }
  }
#pragma GCC unroll 6
  for (int k = 0; k < kWidth; ++k) {
    out[0][k] = upper[k];
    out[1][k] = lower[k];
  }
}

// Stored a panel at a time, so that a product streams through memory however large the matrix.
template <class N>
class PanelMatrix {
 public:
  void assign(const Table<N>& rows, Index size) {
    size_ = size;
    data_.resize(blocks_for<N>(size), size);
    for_panels(blocks_for<N>(size), [&](Index first, auto width) {
      for (Index i = 0; i < size; ++i)
        std::copy_n(rows[i] + first, width(), data_[first] + i * width());
    });
  }

  template <class Semiring>
  SSVM_INLINE void product(const N* x, N* out) const {
    for_panels(blocks_for<N>(size_), [&](Index first, auto width) __attribute__((always_inline)) {
      product<Semiring, decltype(width)::value>(x, first, out + first);
    });
  }

  template <class Semiring, int kWidth>
  SSVM_INLINE void product(const N* x, Index first, N* out) const {
    panel_product<Semiring, kWidth>([x](Index i) { return N::element(x, i); }, data_[first], kWidth,
                                    size_, out);
  }

 private:
  Table<N> data_;
  Index size_ = 0;
};

template <class N>
void transpose(const Table<N>& rows, Index size, typename N::Scalar padding, Table<N>& out) {
  out.assign(size, blocks_for<N>(size), padding);
  for (Index first = 0; first < size; first += N::kLanes) {
    const Index last = std::min(size, first + N::kLanes);
    for (Index i = 0; i < size; ++i) {
      for (Index j = first; j < last; ++j) N::set_element(out[j], i, N::element(rows[i], j));
    }
  }
}

}  // namespace ssvm
