// Finishes in the kernel what would each be a further call of torch, and so cost as much as a
// small search.
//
// The call needs no "lengths" and no "paths". Its results may have "values" in place of "totals",
// in the dtype of the scores. With "mean" or "sum" in their place, the totals are reduced over the
// batch to one number, and the gradients are those of that number, each in the shape of its score.
#pragma once

#include <functional>
#include <list>
#include <numeric>

#include "cpu/math/parallel.h"
#include "cpu/math/table.h"
#include "cpu/spaces/unbatched.h"

namespace ssvm {

using Search = std::function<void(const Call&)>;

// out[i] = the sum over b < batch of rows[b * size + i]
template <class T>
void add_rows(const T* rows, Index batch, Index size, T* out, int threads) {
  using V = Vec<T>;
  const Index part = std::max<Index>((1 << 14) / batch / V::kLanes, 16) * V::kLanes;
  for_each_in_parallel((size + part - 1) / part, threads, [=](Index n) {
    const Index first = n * part, end = std::min(first + part, size);
    std::copy(rows + first, rows + end, out + first);
    for (const T* row = rows + size; row < rows + batch * size; row += size)
      add_scaled(row + first, end - first, T(1), out + first);
  });
}

template <class T>
void search_and_reduce(Call& call, const Search& search) {
  const Index batch = call.scores.size("emissions", 0);
  std::vector<Index> lengths(batch, call.scores.size("emissions", 1));
  if (!call.structure.has("lengths"))
    call.structure.set("lengths", {lengths.data(), Dtype::kInt64, {batch}});
  const bool mean = call.results.has("mean"), reduced = mean || call.results.has("sum");
  if (call.results.has("totals")) return search(call);
  require(batch > 0, "the batch is empty");
  std::vector<double> totals(batch);
  call.results.set("totals", {totals.data(), Dtype::kFloat64, {batch}});
  Memory paths;
  if (call.results.has("labels") && !call.results.has("paths")) {
    const Shape shape = call.results.at("labels").shape;
    paths.reserve(shape.volume() * sizeof(Index));
    call.results.set("paths", {paths.data(), Dtype::kInt64, shape});
  }
  if (!reduced) {
    search(call);
    std::copy(totals.begin(), totals.end(), call.results.get<T>("values", {batch}));
    return;
  }
  // The searches give each sequence its own gradient, also of a score that the batch shares.
  const Arrays wanted = call.gradients;
  std::list<Memory> own;
  for (const auto& [name, array] : wanted) {
    const bool unbatched = is_unbatched(name, array.shape.size());
    if (!unbatched && array.shape[0] == batch) continue;
    Shape shape{batch};
    for (std::size_t axis = unbatched ? 0 : 1; axis < array.shape.size(); ++axis)
      shape.push_back(array.shape[axis]);
    own.emplace_back().reserve(shape.volume() * sizeof(T));
    call.gradients.set(name, {own.back().data(), kDtype<T>, shape});
  }
  const double divisor = mean ? batch : 1;
  call.weight = 1 / divisor;
  search(call);
  *call.results.get<T>(mean ? "mean" : "sum", {}) =
      std::accumulate(totals.begin(), totals.end(), 0.0) / divisor;
  for (const auto& [name, array] : wanted) {
    const T* rows = static_cast<const T*>(call.gradients.at(name).data);
    T* out = wanted.get<T>(name, array.shape);
    if (rows != out) add_rows(rows, batch, array.shape.volume(), out, call.threads);
  }
}

}  // namespace ssvm
