// A plain chain's transitions as probabilities, in a layout of chain_layouts.h.
//
//   E[i, j] = exp(transitions[i, j] - top[j]),  where top[j] is the largest transition into j
#pragma once

#include "cpu/math/panel_matrix.h"
#include "cpu/spaces/chain_layouts.h"

namespace ssvm {

template <class Layout>
class ChainFactors {
  using W = typename Layout::W;
  using T = typename W::Scalar;
  using V = Vec<T>;

 public:
  T top = 0;          // the largest transition, or NaN if one is undefined
  Table<V> rows;      // E
  Table<V> entering;  // one row: exp(top[j] - top)
  PanelMatrix<V> forward, backward;

  // Does nothing if it holds these already.
  template <class Score>
  void assign(const Score* transitions, Index labels, bool transposed = false) {
    if (source_ == transitions && transposed_ == transposed) return;
    source_ = transitions, transposed_ = transposed;
    labels_ = labels, blocks_ = Layout::blocks(labels);
    has_backward_ = false;
    top = defined_max(transitions, labels * labels);
    Table<V> given;
    Table<V>& scores = transposed ? given : rows;
    scores.resize(labels, blocks_);
    for (Index i = 0; i < labels; ++i) {
      for (Index k = 0; k < blocks_; ++k)
        scores[i][k] = Layout::shared(transitions + i * labels, labels, kForbidden<T>, k);
    }
    if (transposed) Layout::transpose(given, labels, kForbidden<T>, rows);
    entering.resize(1, blocks_);
    V* tops = entering[0];
    exponentiate_columns(rows, labels, blocks_, rows, tops);
    for (Index k = 0; k < blocks_; ++k) tops[k] = exp(tops[k] - V::fill(top));
    forward.template assign<SumProduct>(rows, labels, blocks_);
    if (forward.sparse()) find_spans();
  }

  void prepare_backward() {
    if (std::exchange(has_backward_, true)) return;
    Table<V> columns;
    Layout::transpose(rows, labels_, 0, columns);
    backward.template assign<SumProduct>(columns, labels_, blocks_);
  }

  // The rows are cut into strips, for products that are summed over frames.
  static constexpr Index kStrip = 96;
  Index strips() const { return (labels_ + kStrip - 1) / kStrip; }

  // sums[i, j] += weight times the sum over t < count of x[t, i] w[t, j], for the rows of one
  // strip, of which `sums` holds the first. It may leave out the places where E is 0.
  [[gnu::noinline]] void add_products(Index strip, Index count, const W* x, const W* w, T weight,
                                      W* sums) const {
    constexpr int kParts = sizeof(W) / sizeof(V);
    const Index blocks = blocks_, row = strip * kStrip, size = std::min(kStrip, labels_ - row);
    const auto [first, end] = forward.sparse() ? spans_[strip] : Span{0, blocks};
    x += Layout::blocks(row);
    for (int part = 0; part < kParts; ++part) {
      const V* right = reinterpret_cast<const V*>(w + first) + part;
      V* out = reinterpret_cast<V*>(sums + first) + part;
      outer_products<V>(
          count, size, end - first,
          [=](Index t, Index i) { return Layout::part_element(x + t * blocks, part, i); },
          [=](Index t, Index k) { return right[(t * blocks + k) * kParts]; },
          [=](Index i, Index k, V more) {
            V& sum = out[(i * blocks + k) * kParts];
            sum = sum + more * V::fill(weight);
          });
    }
  }

  // The same for all the rows.
  void add_products(Index count, const W* x, const W* w, const Table<W>& sums) const {
    for (Index strip = 0; count > 0 && strip < strips(); ++strip)
      add_products(strip, count, x, w, 1, sums[strip * kStrip]);
  }

 private:
  struct Span {
    Index first, end;  // blocks
  };

  void find_spans() {
    spans_.assign(strips(), {blocks_, 0});
    for (Index i = 0; i < labels_; ++i) {
      auto& [first, end] = spans_[i / kStrip];
      for (Index k = 0; k < first; ++k) first = row_max(rows[i] + k, 1) > 0 ? k : first;
      for (Index k = blocks_; k > end; --k) end = row_max(rows[i] + k - 1, 1) > 0 ? k : end;
    }
    for (Span& span : spans_) span.first = std::min(span.first, span.end);
  }

  const void* source_ = nullptr;
  bool transposed_ = false, has_backward_ = false;
  Index labels_ = 0, blocks_ = 0;
  std::vector<Span> spans_;  // where each strip of a sparse matrix has anything
};

}  // namespace ssvm
