// Dependency trees whose arcs may cross, a sentence at a time, with vectors along the rows.
#pragma once

#include "cpu/math/dual.h"
#include "cpu/math/parallel.h"
#include "cpu/spaces/chart_lanes.h"
#include "structures/arborescence.h"
#include "structures/matrix_tree.h"
#include "structures/trees.h"

namespace ssvm::structures {

class VectorRows : public OneThread, public Loops<VectorRows> {
  using V = Vec<double>;
  using X = One<double>;

  static SSVM_INLINE V load(const X* x, int first, int count) {
    return V::load(&x[first].raw, count - first, 0);
  }

 public:
  using Loops::add_scaled, Loops::combine_rows, Loops::dot, Loops::scale, Loops::total;

  SSVM_INLINE double greatest(const double* x, int count) const { return defined_max(x, count); }

  SSVM_INLINE void powers(double* x, int count, double top) const {
    for (int i = 0; i < count; i += V::kLanes)
      exp(V::load(x + i, count - i, top) - V::fill(top)).store(x + i, count - i);
  }

  SSVM_INLINE X total(const X* x, int count) const {
    V sum = V::fill(0);
    for (int i = 0; i < count; i += V::kLanes) sum = sum + load(x, i, count);
    return {across_sum(sum).raw[0]};
  }

  SSVM_INLINE X dot(const X* x, const X* y, int count) const {
    V sum = V::fill(0);
    for (int i = 0; i < count; i += V::kLanes) sum = sum + load(x, i, count) * load(y, i, count);
    return {across_sum(sum).raw[0]};
  }

  SSVM_INLINE void scale(X* x, int count, X factor) const {
    for (int i = 0; i < count; i += V::kLanes)
      (load(x, i, count) * V::fill(factor.raw)).store(&x[i].raw, count - i);
  }

  // Rows are whole vectors, so all of one can be written.
  SSVM_INLINE void add_scaled(const X* x, int count, X factor, X* out) const {
    for (int i = 0; i < count; i += V::kLanes) {
      const V sum = V::load(&out[i].raw, V::kLanes, 0) + load(x, i, count) * V::fill(factor.raw);
      sum.store(&out[i].raw, V::kLanes);
    }
  }

  SSVM_INLINE void combine_rows(const X* table, Index stride, const X* factors, int rows,
                                int columns, X* out) const {
    for (int c = 0; c < columns; c += V::kLanes) {
      V sum = V::fill(0);
      for (int r = 0; r < rows; ++r)
        sum = sum + load(table + r * stride, c, columns) * V::fill(factors[r * stride].raw);
      sum.store(&out[c].raw, V::kLanes);
    }
  }
};

// Whether a sentence has no score of NaN or +inf. A word as its own head does not count.
template <class T>
bool are_defined(const T* scores, Index pitch, int n) {
  T sum = 0;
  for (int d = 0; d < n; ++d) {
    const T* row = scores + d * pitch;
    sum += std::isnan(defined_max(row, d + 1)) || std::isnan(defined_max(row + d + 2, n - d - 1));
  }
  return sum == 0;
}

// Each word in turn draws its head, under the marginals that the earlier ones leave. That is
// O(n^4).
template <class T>
void draw_tree(const Slot<T>& scores, Index pitch, int n, bool single_root, char* memory,
               Random random, Index* codes) {
  constexpr double kRounding = 1e-12;  // which may be all that an impossible arc's marginal is
  std::vector<Index> heads(n, -1);
  for (int word = 0; word < n; ++word) {
    double total = 0;
    Index chosen = -1;
    sum_trees<false>(VectorRows(), scores, pitch, n, single_root, heads.data(), memory, true,
                     [&](int d, int h, double share) {
                       if (d == word && share > kRounding && random() * (total += share) < share)
                         chosen = h;
                     });
    codes[word] = 2 * (heads[word] = chosen) + 1;
  }
}

template <class T>
void answer_any_trees(const Call& call, const Problem<T>& problem, const Answers& answers,
                      bool single_root) {
  const Index pitch = problem.labels;
  in_parallel(problem.batch, call.threads, [&](auto next) {
    Memory memory;
    memory.reserve(std::max(MatrixTree<Tangent<Extended>>::bytes(problem.positions),
                            Arborescence::bytes(problem.positions)));
    char* room = static_cast<char*>(memory.data());
    for (Index b; (b = next()) >= 0;) {
      const Slot<T> scores = problem.slot(0, b);
      const int n = problem.length(b);
      const bool defined = are_defined(scores.value, pitch, n);
      if (call.query == Query::kBest) {
        Arborescence best(n, room);
        const double total = !defined                                        ? kUndefined
                             : best.search(scores.value, pitch, single_root) ? 0
                                                                             : kForbidden<double>;
        write_found<Heads>(problem, answers, b, b, total, [&](Index* codes) { best.write(codes); });
        continue;
      }
      auto sum = [&](auto moves) {
        return sum_trees<moves>(
            VectorRows(), scores, pitch, n, single_root, nullptr, room, scores.gradient,
            [&](int d, int h, double x) { scores.gradient[d * pitch + h] = T(x); });
      };
      scores.clear();
      const double total = !defined                ? kUndefined
                           : call.differentiates() ? sum(std::true_type())
                                                   : sum(std::false_type());
      if (!answers.finds) answers.totals[b] = total;
      for (Index place = b * answers.count; answers.finds && place < (b + 1) * answers.count;
           ++place) {
        write_found<Heads>(problem, answers, b, place, total, [&](Index* codes) {
          draw_tree(scores, pitch, n, single_root, room, Random(answers.seeds[place]), codes);
        });
      }
    }
  });
}

}  // namespace ssvm::structures
