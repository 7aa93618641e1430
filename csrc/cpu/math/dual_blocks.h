// The n-slack dual: each example has a block of constraints  weights . row >= offset - slack,  and
//
//   weights = the sum of alpha times row over all blocks
//
// which every change to alpha keeps so. A block's first constraint is all zeros.
#pragma once

#include <cstdint>
#include <vector>

#include "cpu/math/dual_qp.h"

namespace ssvm {

// The nonzero values with their columns, or all values and no columns where that is smaller.
template <class Real>
struct Row {
  std::vector<std::int32_t> columns;
  std::vector<Real> values;

  bool dense() const { return columns.size() != values.size(); }

  double dot(const double* other) const {
    const Index size = values.size();
    double sum = 0;
    if (dense()) {
#pragma omp simd reduction(+ : sum) simdlen(8)
      for (Index k = 0; k < size; ++k) sum += values[k] * other[k];
    } else {
#pragma omp simd reduction(+ : sum) simdlen(4)
      for (Index k = 0; k < size; ++k) sum += values[k] * other[columns[k]];
    }
    return sum;
  }

  // Calls visit(column, value) for each stored value.
  template <class Visit>
  void each(Visit visit) const {
    const Index size = values.size();
    if (dense()) {
      for (Index k = 0; k < size; ++k) visit(k, values[k]);
    } else {
      for (Index k = 0; k < size; ++k) visit(columns[k], values[k]);
    }
  }

  void add_to(double* other, double factor) const {
    each([&](Index column, double value) { other[column] += factor * value; });
  }
};

// Adds up entries in any order into a row, in time that follows their number.
template <class Real>
class RowBuilder {
 public:
  explicit RowBuilder(Index width) : sums_(width) {}

  void add(Index column, double value) {
    if (value == 0) return;
    if (sums_[column] == 0) touched_.push_back(column);
    sums_[column] += value;
  }

  // Takes the row, and starts the next.
  Row<Real> finish() {
    Row<Real> row;
    for (const std::int32_t column : touched_) {
      if (const Real value = sums_[column]; value != 0) {
        row.columns.push_back(column);
        row.values.push_back(value);
      }
      sums_[column] = 0;
    }
    touched_.clear();
    if (row.values.size() * (sizeof(Real) + sizeof(std::int32_t)) < sums_.size() * sizeof(Real)) {
      row.columns.shrink_to_fit();
      row.values.shrink_to_fit();
      return row;
    }
    Row<Real> whole{{}, std::vector<Real>(sums_.size())};
    row.each([&](Index column, Real value) { whole.values[column] = value; });
    return whole;
  }

  // Calls use(the row as a full vector). No row may be under way.
  template <class Use>
  void spread(const Row<Real>& row, Use use) {
    row.add_to(sums_.data(), 1);
    use(sums_.data());
    row.each([&](Index column, Real) { sums_[column] = 0; });
  }

 private:
  std::vector<double> sums_;
  std::vector<std::int32_t> touched_;
};

template <class Real>
struct Constraint {
  Row<Real> row;
  double offset = 0, alpha = 0;
  Index idle = 0;  // for how many calls of `prune` in a row alpha has been 0
};

template <class Real>
class Block {
 public:
  const std::vector<Constraint<Real>>& constraints() const { return all_; }

  void append(Constraint<Real> added, RowBuilder<Real>& builder) {
    const Index old = all_.size(), size = old + 1;
    all_.push_back(std::move(added));
    std::vector<double> gram(size * size);
    for (Index i = 0; i < old; ++i) std::copy_n(&gram_[i * old], old, &gram[i * size]);
    builder.spread(all_.back().row, [&](const double* row) {
      for (Index j = 0; j < size; ++j) {
        gram[old * size + j] = gram[j * size + old] = all_[j].row.dot(row);
      }
    });
    gram_ = std::move(gram);
  }

  double slack(const double* weights) const {
    double most = 0;
    for (const auto& x : all_) most = std::max(most, x.offset - x.row.dot(weights));
    return most;
  }

  // Raises the dual over this block alone. Returns its duality gap at the start.
  double ascend(double* weights, double tolerance) {
    const Index size = all_.size();
    if (size < 2) return 0;
    std::vector<double> slope(size), alpha(size);
    for (Index j = 0; j < size; ++j) {
      slope[j] = all_[j].offset - all_[j].row.dot(weights);
      alpha[j] = all_[j].alpha;
    }
    const double gap =
        ssvm::ascend(size, gram_.data(), slope.data(), alpha.data(), tolerance, 10 * size);
    for (Index j = 0; j < size; ++j) {
      if (alpha[j] != all_[j].alpha) all_[j].row.add_to(weights, alpha[j] - all_[j].alpha);
      all_[j].alpha = alpha[j];
    }
    return gap;
  }

  // Drops the constraints that have been inactive for more than `patience` calls.
  void prune(Index patience) {
    for (Index j = all_.size() - 1; j > 0; --j) {
      all_[j].idle = all_[j].alpha == 0 ? all_[j].idle + 1 : 0;
      if (all_[j].idle > patience) take(j);
    }
  }

  // Merges the two of least alpha until `most` follow the first. The dual stays as it is.
  void merge(Index most, RowBuilder<Real>& builder) {
    while (std::ssize(all_) > most + 1) {
      const Constraint<Real> first = take(lightest());
      if (first.alpha == 0) continue;
      const Constraint<Real> second = take(lightest());
      Constraint<Real> merged{.row = {}, .alpha = first.alpha + second.alpha};
      for (const auto* x : {&first, &second}) {
        const double share = x->alpha / merged.alpha;
        x->row.each([&](Index column, double value) { builder.add(column, share * value); });
        merged.offset += share * x->offset;
      }
      merged.row = builder.finish();
      append(std::move(merged), builder);
    }
  }

 private:
  Index lightest() const {
    const auto lighter = [](const auto& a, const auto& b) { return a.alpha < b.alpha; };
    return std::min_element(all_.begin() + 1, all_.end(), lighter) - all_.begin();
  }

  Constraint<Real> take(Index gone) {
    const Index size = all_.size();
    Index kept = 0;
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < size; ++j) {
        if (i != gone && j != gone) gram_[kept++] = gram_[i * size + j];
      }
    }
    gram_.resize(kept);
    Constraint<Real> taken = std::move(all_[gone]);
    all_.erase(all_.begin() + gone);
    return taken;
  }

  std::vector<Constraint<Real>> all_;
  std::vector<double> gram_;
};

}  // namespace ssvm
