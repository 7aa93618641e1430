// A call's scores and sizes, for the searches over trees and grids.
//
// "emissions" is [B, positions, labels], and a structure gives a label to some of the positions.
// Its code there is 2 * label + whether a run starts.
#pragma once

#include "structures/numbers.h"

namespace ssvm::structures {

// The sizes of a structure: its words or frames, and in a grid its columns.
struct Extent {
  int length, width;
};

struct Layout {
  Index positions, labels;  // of the emissions
  Extent most;
  const char* second = "";  // the name of any second score
  Shape second_shape = {};
};

template <class T>
class Problem {
 public:
  Problem(const Call& call, const Layout& layout)
      : slots{{call, "emissions", {layout.positions, layout.labels}},
              {call, layout.second, layout.second_shape}},
        batch(call.structure.size("lengths", 0)),
        positions(layout.positions),
        labels(layout.labels),
        most(layout.most),
        lengths_(call.structure.get<Index>("lengths", {batch})),
        widths_(call.structure.find<Index>("widths", {batch})) {
    require(std::max(positions, labels) < 1 << 30, "the scores are too large");
  }

  SSVM_SHARED Index length(Index b) const { return lengths_[b]; }
  SSVM_SHARED Index width(Index b) const { return widths_ ? widths_[b] : most.width; }
  SSVM_SHARED Extent extent(Index b) const { return {int(length(b)), int(width(b))}; }

  SSVM_SHARED bool in_range(Index b) const {
    return length(b) >= 0 && length(b) <= most.length && width(b) >= 0 && width(b) <= most.width;
  }

  SSVM_SHARED Slot<T> slot(int k, Index b) const {
    Slot<T> own = slots[k];
    own.select(b);
    return own;
  }

  SSVM_SHARED bool has_second() const { return bool(slots[1]); }

  // The label of a code, or -1.
  SSVM_SHARED Index label(Index code) const {
    return code >= 0 && code < 2 * labels ? code / 2 : -1;
  }

  Slot<T> slots[2];
  Index batch, positions, labels;
  Extent most;

 private:
  const Index *lengths_, *widths_;
};

// The arrays in which a call gets its answers: `count` structures for each sequence.
struct Answers {
  Answers(const Call& call, Index positions) {
    Shape shape = call.result_shape();
    count = shape.volume(1);
    totals = call.results.get<double>("totals", shape);
    seeds = call.results.find<Index>("seeds", shape);
    weights = call.results.find<double>("weights", shape);
    shape.push_back(positions);
    finds = call.query == Query::kBest || call.query == Query::kSample;
    if (finds || call.query == Query::kCounts) codes = call.results.get<Index>("paths", shape);
    require(call.query != Query::kBest || count == 1, "this space has no n-best search");
    require(call.query != Query::kSample || seeds, "seeds is missing");
    require(call.query != Query::kCounts || weights, "weights is missing");
    if (!finds) return;
    labels = call.results.get<Index>("labels", shape);
    starts = call.results.get<bool>("starts", shape);
  }

  Index count;
  bool finds;  // whether structures are asked for, and not sums
  double* totals;
  const Index* seeds;
  const double* weights;
  Index *codes = nullptr, *labels = nullptr;
  bool* starts = nullptr;
};

// Writes answer `place`, of sequence b, where find(codes) finds a structure if `total` is finite.
// Its score is summed anew, in float64.
template <class Parts, class T, class Find>
SSVM_KERNEL void write_found(const Problem<T>& problem, const Answers& answers, Index b,
                             Index place, double total, Find find) {
  const Index size = problem.positions;
  Index* codes = answers.codes + place * size;
  for (Index i = 0; i < size; ++i) codes[i] = kPadding;
  if (total > kForbidden<double>) {
    find(codes);
    total = 0;
    const T* values[2] = {problem.slot(0, b).value, problem.slot(1, b).value};
    Parts::for_parts(problem, problem.extent(b), codes,
                     [&](int slot, Index i) { total += values[slot][i]; });
  }
  answers.totals[place] = total;
  for (Index i = 0; i < size; ++i) {
    answers.labels[place * size + i] = codes[i] >> 1;
    answers.starts[place * size + i] = codes[i] & 1;
  }
}

// Adds to sequence b's gradients how often its given structures use each score, weighted.
template <class Parts, class T>
SSVM_KERNEL void add_counts(const Problem<T>& problem, const Answers& answers, Index b) {
  T* gradients[2] = {problem.slot(0, b).gradient, problem.slot(1, b).gradient};
  for (Index place = b * answers.count; place < (b + 1) * answers.count; ++place) {
    if (!(answers.totals[place] > kForbidden<double>)) continue;
    Parts::for_parts(problem, problem.extent(b), answers.codes + place * problem.positions,
                     [&](int slot, Index i) {
                       if (gradients[slot]) gradients[slot][i] += T(answers.weights[place]);
                     });
  }
}

// The parts of a structure whose score is that of its labels, at its first `count` positions.
template <class T, class Visit>
SSVM_KERNEL void for_labels(const Problem<T>& problem, Index count, const Index* codes,
                            Visit visit) {
  for (Index i = 0; i < count; ++i) {
    if (const Index label = problem.label(codes[i]); label >= 0)
      visit(0, i * problem.labels + label);
  }
}

}  // namespace ssvm::structures
