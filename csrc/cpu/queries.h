// Answers a call for every sequence of a batch, in parallel, with any search.
//
// Beside the trellis of paths.h, a search offers
//   Search(call)                   checks the shapes
//   void check()                   checks the indices, once for the batch
//   Index path_size()              places in a path
//   void select(b)                 moves to a sequence and clears its gradients
//   double forward<kMaximise>()    fills the trellis: best score or log Z, -inf or NaN
//   void backward()                writes the marginals of a finite log Z
//   bool only_path(path)           gives the path where the reference leaves just one
//   double terms(path, visit)      visit(slot, index) for each score on the path; returns its cost
#pragma once

#include <atomic>
#include <exception>
#include <numeric>

#include "cpu/paths.h"

namespace ssvm {

// Runs work(next) on up to `threads` threads; next() hands out the items, and then -1.
template <class Work>
void in_parallel(Index items, int threads, Work work) {
  std::atomic<Index> taken = 0;
  std::exception_ptr failure;
  auto next = [&]() -> Index {
    const Index item = taken++;
    return item < items ? item : -1;
  };
  // The team keeps its full size: OpenMP would restart torch's threads if it changed.
#pragma omp parallel num_threads(threads) if (items > 1 && threads > 1)
  try {
    if (taken < items) work(next);
  } catch (...) {
#pragma omp critical
    failure = std::current_exception();
  }
  if (failure) std::rethrow_exception(failure);
}

// Summed afresh in float64, so that one path scores the same whichever search found it.
template <class Search>
double score_path(const Search& search, const Index* path) {
  double sum = 0;
  const double cost = search.terms(path, [&](const auto& slot, Index i) { sum += slot.value[i]; });
  return sum + cost;
}

template <class Search>
void count_path(const Search& search, const Index* path, double weight) {
  search.terms(path, [&](const auto& slot, Index i) {
    if (slot.gradient) slot.gradient[i] += weight;
  });
}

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

// The n best paths of the selected sequence, or with seeds, n samples.
template <class Search>
void find_paths(Search& search, Index n, const Index* seeds, double* totals, Index* paths) {
  const Index stride = search.path_size();
  std::fill_n(paths, n * stride, kPadding);
  const double total = seeds ? search.template forward<false>() : search.template forward<true>();
  std::fill_n(totals, n, std::isnan(total) ? kUndefined : kForbidden<double>);
  if (!std::isfinite(total)) return;
  Index found = n;
  if (seeds) {
    for (Index k = 0; k < n; ++k) trace_sample(search, seeds[k], paths + k * stride);
  } else if (n == 1) {
    trace_best(search, paths);
  } else {
    found = trace_nbest(search, n, paths, stride);
  }
  for (Index k = 0; k < found; ++k) totals[k] = score_path(search, paths + k * stride);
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
  const double total = score_path(search, path.data());
  if (std::isfinite(total)) count_path(search, path.data(), 1);
  return total > 0 && std::isinf(total) ? kUndefined : total;
}

template <class Search>
void answer_batch(const Call& call) {
  const Index batch = call.structure.size("lengths", 0), n = call.results.size("totals", 1);
  const Search checked(call);
  checked.check();
  const Index stride = checked.path_size();
  const bool sums = call.query == Query::kTotal || call.query == Query::kCovariance;
  const bool marginals = !call.gradients.by_name.empty();
  require(n >= 1, "n must be at least 1");
  double* totals = call.results.get<double>("totals", {batch, n});
  Index* paths = sums ? nullptr : call.results.get<Index>("paths", {batch, n, stride});
  const Index* seeds =
      call.query == Query::kSample ? call.results.get<Index>("seeds", {batch, n}) : nullptr;
  const double* weights =
      call.query == Query::kCounts ? call.results.get<double>("weights", {batch, n}) : nullptr;

  in_parallel(batch, call.threads, [&](auto next) {
    [[maybe_unused]] const FlushSubnormals flush;
    Search search(call);
    for (Index b; (b = next()) >= 0;) {
      search.select(b);
      if constexpr (Search::kDual) {
        totals[b * n] = sum_paths(search, true);
      } else if (sums) {
        totals[b * n] = sum_paths_or_one(search, marginals);
      } else if (weights) {
        for (Index k = b * n; k < (b + 1) * n; ++k) {
          if (std::isfinite(totals[k])) count_path(search, paths + k * stride, weights[k]);
        }
      } else {
        find_paths(search, n, seeds ? seeds + b * n : nullptr, totals + b * n,
                   paths + b * n * stride);
      }
    }
  });
}

}  // namespace ssvm
