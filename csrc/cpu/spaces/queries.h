// Answers a call for every sequence of a batch, in parallel, with any search.
//
// Beside the trellis of paths.h, a search offers
//   Search(call)                   checks the shapes
//   void check()                   checks the indices, once for the batch
//   scores()                       its SegmentScores or ArcScores
//   void select(b)                 moves to a sequence and clears its gradients
//   double forward<kMaximise>()    fills the trellis: best score or log Z, -inf or NaN
//   void backward()                writes the marginals of a finite log Z
//   bool only_path(path)           gives the path where the reference leaves just one
// and may offer
//   optional<double> find_directly(n, seeds, paths)
//                                  as forward(), but with the paths; nothing if it has no such way
#pragma once

#include <optional>

#include "cpu/spaces/path_scores.h"
#include "cpu/spaces/paths.h"
#include "cpu/spaces/results.h"

namespace ssvm {

// Rounding in the search can misorder paths whose exact scores nearly tie.
inline void sort_paths(Index count, double* totals, Index* paths, Index stride) {
  if (std::is_sorted(totals, totals + count, std::greater<>())) return;
  const std::vector<double> scores(totals, totals + count);
  const std::vector<Index> unsorted(paths, paths + count * stride);
  std::vector<Index> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(),
                   [&](Index a, Index b) { return scores[a] > scores[b]; });
  for (Index k = 0; k < count; ++k) {
    totals[k] = scores[order[k]];
    std::copy_n(unsorted.data() + order[k] * stride, stride, paths + k * stride);
  }
}

// Walks a filled trellis, and tells how many of the n paths exist.
template <class Search>
Index trace_paths(Search& search, Index n, const Index* seeds, Index* paths, Index stride) {
  if (seeds) {
    trace_samples(search, {seeds, std::size_t(n)}, paths, stride);
  } else if (n == 1) {
    trace_best(search, paths);
  } else {
    return trace_nbest(search, n, paths, stride);
  }
  return n;
}

// The n best paths of the selected sequence, or with seeds, n samples.
template <class Search>
void find_paths(Search& search, Index n, const Index* seeds, double* totals, Index* paths) {
  const Index stride = search.scores().frames.width;
  std::fill_n(paths, n * stride, kPadding);
  std::optional<double> direct;
  if constexpr (requires { search.find_directly(n, seeds, paths); })
    direct = search.find_directly(n, seeds, paths);
  const double total = direct  ? *direct
                       : seeds ? search.template forward<false>()
                               : search.template forward<true>();
  std::fill_n(totals, n, std::isnan(total) ? kUndefined : kForbidden<double>);
  if (!std::isfinite(total)) return void(std::fill_n(paths, n * stride, kPadding));
  const Index found = direct ? n : trace_paths(search, n, seeds, paths, stride);
  for (Index k = 0; k < found; ++k) totals[k] = score_path(search.scores(), paths + k * stride);
  if (!seeds) sort_paths(found, totals, paths, stride);
}

template <class Search>
double sum_paths(Search& search, bool marginals) {
  const double total = search.template forward<false>();
  if (marginals && std::isfinite(total)) search.backward();
  return total;
}

// As sum_paths, but with no search where a reference has fixed every frame.
template <class Search>
double sum_paths_or_one(Search& search, bool marginals) {
  std::vector<Index> path;
  if (!search.only_path(path)) return sum_paths(search, marginals);
  const double total = score_path(search.scores(), path.data());
  if (std::isfinite(total)) count_path(search.scores(), path.data(), 1);
  return total > 0 && std::isinf(total) ? kUndefined : total;
}

// The reference's score or log-sum, taken from that of all paths with their costs. Its gradient is
// the difference of two gradients, made in one place. `own` is confined to the reference.
template <class Search>
double measure_gap(const Call& call, Index b, Search& all, Search& own) {
  const bool maximise = call.query == Query::kBestGap, learning = !call.gradients.empty();
  std::vector<Index> own_path, rival;
  auto reduce = [&](Search& search, std::vector<Index>& path) {
    if (!maximise) return search.template forward<false>();
    double total;
    path.resize(search.scores().frames.width);
    find_paths(search, 1, nullptr, &total, path.data());
    return total;
  };
  own.select(b);
  const bool single = own.only_path(own_path);
  const double correct = single ? score_path(own.scores(), own_path.data()) : reduce(own, own_path);
  const double total = reduce(all, rival);
  if (std::isnan(total) || !(correct < -kForbidden<double>)) return kUndefined;
  if (!std::isfinite(total + correct)) return -kForbidden<double>;
  if (learning && (maximise || single)) {
    maximise ? count_path(all.scores(), rival.data(), 1) : all.backward();
    count_path(own.scores(), own_path.data(), -1);
  } else if (learning) {
    // backward() may overwrite, so the reference's marginals wait aside.
    using T = typename Search::Scalar;
    std::vector<T> aside;
    own.backward();
    call.gradients.for_each_value<T>(b, [&](T& x) { aside.push_back(std::exchange(x, 0)); });
    all.backward();
    auto next = aside.begin();
    call.gradients.for_each_value<T>(b, [&](T& x) { x -= *next++; });
  }
  return std::max(total - correct, 0.0);  // anything below 0 is rounding
}

template <class Scores>
void count_given_path(const Scores& scores, const Index* path, double weight) {
  for (Index t = 0; t < scores.frames.length; ++t)
    require(scores.fits(path, t), "paths holds a path that is not in the space");
  count_path(scores, path, weight);
}

// Answers for the `chosen` sequences, or for all.
template <class Search>
void answer_batch(const Call& call, const Sequences* chosen = nullptr) {
  const Search checked(call);
  checked.check();
  const Index batch = call.structure.size("lengths", 0), stride = checked.scores().frames.width;
  const Results results(call, stride);
  const bool gap = call.measures_gap();
  const std::optional<Call> confined = gap ? std::optional(call.confined()) : std::nullopt;

  in_parallel(chosen ? chosen->size() : batch, call.threads, [&](auto next) {
    Search search(call);
    std::optional<Search> own;
    if (gap) own.emplace(*confined);
    for (Index item; (item = next()) >= 0;) {
      const Index b = chosen ? (*chosen)[item] : item;
      search.select(b);
      const Index first = b * results.n, end = first + results.n;
      double* totals = results.totals;
      [[maybe_unused]] Index* paths = results.paths;
      if constexpr (Search::kDual) {
        totals[first] = sum_paths(search, true);
      } else if (gap) {
        totals[first] = measure_gap(call, b, search, *own);
      } else if (results.finds) {
        find_paths(search, results.n, results.seeds ? results.seeds + first : nullptr,
                   totals + first, paths + first * stride);
        for (Index i = first * stride; i < end * stride; i += stride)
          describe_path(search.scores(), paths + i, results.labels + i, results.starts + i);
      } else if (results.weights) {
        for (Index k = first; k < end; ++k) {
          if (std::isfinite(totals[k]))
            count_given_path(search.scores(), paths + k * stride, results.weights[k]);
        }
      } else {
        totals[first] = sum_paths_or_one(search, !call.gradients.empty());
      }
      weigh_gradients<typename Search::Scalar>(call, b);
    }
  });
}

}  // namespace ssvm
