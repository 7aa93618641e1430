// The sum over all dependency trees, by the matrix-tree theorem (Koo and others 2007).
//
// A determinant of the Laplacian loses everything to cancellation where scores are peaked. So the
// words are eliminated one by one, as Grassmann, Taksar and Heyman (1985) do, with no subtraction:
//
//   pivot = sum over the heads h that are left of  W[k, h]          Z = the product of the pivots
//   W[d, h] += W[d, k] W[k, h] / pivot
//
// With a single root, the root's arcs count as infinitesimal, and so enter only the last pivot. The
// marginals come from differentiating these steps in reverse.
//
// N is One<double>, or Extended where the pivots are too small for that, or a Tangent of either.
#pragma once

#include "structures/problem.h"

namespace ssvm::structures {

inline constexpr double kLog2 = 0.6931471805599453;

SSVM_KERNEL double log_of(One<double> x) { return ::log(x.raw); }
SSVM_KERNEL double log_of(Extended x) { return ::log(x.mantissa) + x.power * kLog2; }
SSVM_KERNEL double to_double(One<double> x) { return x.raw; }
SSVM_KERNEL double to_double(Extended x) { return x.under(0); }

// For one sentence of n words. A row is a word, column 0 the root, and column 1 + i word i.
template <class N>
class MatrixTree {
  using X = decltype(plain(N()));

 public:
  // Below this product of the pivots under 1, what underflow has lost might matter.
  static constexpr double kLeastLog = -450;

  static SSVM_SHARED Index stride(Index n) { return (n + 8) / 8 * 8; }
  static SSVM_SHARED Index bytes(Index n) {
    return (3 * n + 3) * stride(n) * sizeof(N) + 2 * stride(n) * sizeof(double);
  }

  SSVM_KERNEL MatrixTree(int n, bool single_root, char* memory)
      : n_(n),
        stride_(stride(n)),
        single_root_(single_root),
        given_(reinterpret_cast<N*>(memory)),
        weights_(given_ + n * stride_),
        slopes_(weights_ + n * stride_),
        pivots_(slopes_ + n * stride_),
        through_(pivots_ + stride_),
        tops_(reinterpret_cast<double*>(through_ + 2 * stride_)),
        words_(reinterpret_cast<int*>(tops_ + stride_)) {}

  // Returns log Z, or NaN if N cannot be trusted with it. A word whose `heads` entry is not
  // negative has that head alone. The scores must be defined.
  template <class Team, class T>
  SSVM_KERNEL double sum(Team team, const Slot<T>& scores, Index pitch,
                         const Index* heads = nullptr) const {
    team.each(n_, [&](int d) { load(team, scores, pitch, d, heads ? heads[d] : -1); });
    double total = 0, smallness = 0;
    for (int d = 0; d < n_; ++d) total += tops_[d];
    for (int k = n_ - 1; k >= 0 && total > kForbidden<double>; --k) {
      N pivot = pivot_of(team, k, k);
      // With a single root, a word that no other can head has to come last.
      for (int other = 0; is_zero(pivot) && single_root_ && other < k; ++other) {
        if (is_zero(pivot_of(team, other, k))) continue;
        exchange(team, other, k);
        pivot = pivot_of(team, k, k);
      }
      const double size = log_of(plain(pivot));
      total += size, smallness += size < 0 ? size : 0;
      if (!std::is_same_v<X, Extended> && smallness < kLeastLog) return kUndefined;
      if (is_zero(pivot)) break;
      eliminate(team, k, pivot);
    }
    return total;
  }

  // After a finite sum: visit(word, head, its marginal or the derivative of that).
  template <class Team, class Visit>
  SSVM_KERNEL void for_marginals(Team team, Visit visit) const {
    for (int k = 0; k < n_; ++k) restore(team, k);
    team.each(n_, [&](int d) {
      const N *given = row(given_, d), *slopes = row(slopes_, d);
      for (int h = 0; h <= n_; ++h)
        visit(words_[d], h ? words_[h - 1] + 1 : 0, to_double(asked(given[h] * slopes[h])));
    });
  }

 private:
  SSVM_KERNEL N* row(N* table, int d) const { return table + d * stride_; }
  SSVM_KERNEL int first(int k) const { return single_root_ && k > 0; }
  static SSVM_KERNEL bool is_zero(N x) {
    if constexpr (std::is_same_v<X, Extended>) {
      return plain(x).mantissa == 0;
    } else {
      return plain(x).raw == 0;
    }
  }

  // A row's greatest weight is 1.
  template <class Team, class T>
  SSVM_KERNEL void load(Team team, const Slot<T>& scores, Index pitch, int d, Index head) const {
    N* given = row(given_, d);
    const T* own = scores.value + d * pitch;
    auto score = [&](int h) {
      return h == d + 1 || (head >= 0 && h != head) ? kForbidden<double> : double(own[h]);
    };
    double* logs = reinterpret_cast<double*>(row(slopes_, d));
    for (int h = 0; h <= n_; ++h) logs[h] = score(h);
    const double top = tops_[d] = team.greatest(logs, n_ + 1);
    if constexpr (std::is_same_v<X, One<double>>) team.powers(logs, n_ + 1, top);
    for (int h = 0; h <= n_; ++h) {
      X weight;
      if constexpr (std::is_same_v<X, Extended>) {
        const double x = logs[h] - top, power = ::floor(x / kLog2);
        weight = x > kForbidden<double>
                     ? Extended::of(::exp(::fmin(::fmax(x - power * kLog2, 0.0), 1.0)), power)
                     : X::fill(0);
      } else {
        weight = {logs[h]};
      }
      if constexpr (kIsTangent<N>) {
        const bool moves = scores.direction && score(h) > kForbidden<double>;
        given[h] = {weight, weight * X::fill(moves ? scores.direction[d * pitch + h] : 0)};
      } else {
        given[h] = weight;
      }
      row(weights_, d)[h] = given[h];
    }
    words_[d] = d;
  }

  // Of word d, among the words up to k. Its own column holds what cycles have left there.
  template <class Team>
  SSVM_KERNEL N pivot_of(Team team, int d, int k) const {
    const N* weights = row(weights_, d);
    return team.total(weights + first(k), d + 1 - first(k)) + team.total(weights + d + 2, k - d);
  }

  template <class Team>
  SSVM_KERNEL void exchange(Team team, int a, int b) const {
    auto swap = [](auto& x, auto& y) {
      const auto held = x;
      x = y, y = held;
    };
    team.wait();
    team.each(2, [&](int which) {
      N* table = which ? given_ : weights_;
      for (int h = 0; h <= n_; ++h) swap(row(table, a)[h], row(table, b)[h]);
      for (int d = 0; d < n_; ++d) swap(row(table, d)[a + 1], row(table, d)[b + 1]);
      if (which) swap(words_[a], words_[b]);
    });
  }

  // Leaves the shares of k's heads in its row.
  template <class Team>
  SSVM_KERNEL void eliminate(Team team, int k, N pivot) const {
    N* shares = row(weights_, k);
    team.wait();
    team.each(1, [&](int) {
      pivots_[k] = N::fill(1) / pivot;
      team.scale(shares, k + 1, pivots_[k]);
    });
    team.each(k, [&](int d) {
      team.add_scaled(shares, k + 1, row(weights_, d)[k + 1], row(weights_, d));
    });
  }

  // slopes_ holds the derivatives of log Z by the weights that were left after k, and gets k's.
  template <class Team>
  SSVM_KERNEL void restore(Team team, int k) const {
    const N* shares = row(weights_, k);
    N* own = row(slopes_, k);
    team.combine_rows(slopes_, stride_, weights_ + k + 1, k, k + 1, through_);
    team.each(k, [&](int d) { row(slopes_, d)[k + 1] = team.dot(row(slopes_, d), shares, k + 1); });
    const N rest = N::fill(1) - team.dot(through_, shares, k + 1);
    team.each(k + 2, [&](int h) {
      own[h] = h > k ? N::fill(0) : (h < first(k) ? through_[h] : through_[h] + rest) * pivots_[k];
    });
  }

  const int n_;
  const Index stride_;
  const bool single_root_;
  N *const given_, *const weights_, *const slopes_, *const pivots_, *const through_;
  double* const tops_;
  int* const words_;  // that each row now holds
};

// The plain loops that a MatrixTree asks of its team. The CPU has quicker ones for One<double>.
template <class Self>
struct Loops {
  SSVM_KERNEL double greatest(const double* x, int count) const {
    double top = kForbidden<double>;
    for (int i = 0; i < count; ++i) top = x[i] > top ? x[i] : top;
    return top;
  }

  SSVM_KERNEL void powers(double* x, int count, double top) const {
    for (int i = 0; i < count; ++i) x[i] = exp(One<double>{x[i] - top}).raw;
  }

  template <class N>
  SSVM_KERNEL N total(const N* x, int count) const {
    N sum = N::fill(0);
    for (int i = 0; i < count; ++i) sum = sum + x[i];
    return sum;
  }

  template <class N>
  SSVM_KERNEL N dot(const N* x, const N* y, int count) const {
    N sum = N::fill(0);
    for (int i = 0; i < count; ++i) sum = sum + x[i] * y[i];
    return sum;
  }

  template <class N>
  SSVM_KERNEL void scale(N* x, int count, N factor) const {
    for (int i = 0; i < count; ++i) x[i] = x[i] * factor;
  }

  template <class N>
  SSVM_KERNEL void add_scaled(const N* x, int count, N factor, N* out) const {
    for (int i = 0; i < count; ++i) out[i] = out[i] + x[i] * factor;
  }

  // out[c] = sum over r < rows of  table[r, c] factors[r], both with rows `stride` apart.
  template <class N>
  SSVM_KERNEL void combine_rows(const N* table, Index stride, const N* factors, int rows,
                                int columns, N* out) const {
    static_cast<const Self&>(*this).each(columns, [&](int c) {
      N sum = N::fill(0);
      for (int r = 0; r < rows; ++r) sum = sum + table[r * stride + c] * factors[r * stride];
      out[c] = sum;
    });
  }
};

// Returns log Z, and if it is finite and they are `wanted`, calls for_marginals(visit).
template <bool kTangent, class Team, class T, class Visit>
SSVM_KERNEL double sum_trees(Team team, const Slot<T>& scores, Index pitch, int n, bool single_root,
                             const Index* heads, char* memory, bool wanted, Visit visit) {
  auto in = [&]<class X>(X) {
    const MatrixTree<std::conditional_t<kTangent, Tangent<X>, X>> trees(n, single_root, memory);
    const double total = trees.sum(team, scores, pitch, heads);
    if (wanted && total > kForbidden<double>) trees.for_marginals(team, visit);
    team.wait();
    return total;
  };
  const double total = in(One<double>());
  return total == total ? total : in(Extended());
}

}  // namespace ssvm::structures
