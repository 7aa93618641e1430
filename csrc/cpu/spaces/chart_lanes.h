// A chart for several sequences, one in each lane of a vector, or for one alone.
#pragma once

#include <span>

#include "cpu/math/table.h"
#include "structures/chart.h"

namespace ssvm::structures {

struct OneThread {
  template <class Visit>
  SSVM_INLINE void each(int count, Visit visit) const {
    for (int i = 0; i < count; ++i) visit(i);
  }
  template <class N>
  SSVM_INLINE void add(N& place, N x) const {
    place = place + x;
  }
  void wait() const {}
};

// N is a Vec or a One, or a Tangent of either. T is the type of the scores.
template <class Grammar, class N, class T>
class ChartLanes {
  using V = decltype(plain(N()));
  using X = typename V::Scalar;
  static constexpr int kLanes = V::kLanes;

 public:
  ChartLanes(const Problem<T>& problem, std::span<const Index> members, Extent extent)
      : problem_(problem), members_(members), extent_(extent), grammar_(problem, extent) {
    values_.resize(1, grammar_.size());
    for (int slot = 0; slot <= problem.has_second(); ++slot) load(slot);
  }

  template <bool kBest>
  void inside() const {
    Chart(grammar_, values_[0]).template inside<kBest>(OneThread());
  }

  double total(int lane) const {
    double sum = 0;
    const bool exists =
        grammar_.goal(extent(lane), [&](auto... nodes) { sum = (value(lane, nodes) + ...); });
    return undefined_[lane] ? kUndefined : exists ? sum : kForbidden<double>;
  }

  void trace(int lane, Random* random, Index* codes) const {
    std::vector<Node> stack(grammar_.depth());
    auto read = [&](Node x) { return value(lane, x); };
    structures::trace(grammar_, extent(lane), read, random, stack.data(), codes);
  }

  void write_gradients() const {
    Table<N> posteriors;
    posteriors.assign(1, grammar_.size(), 0);
    for (int lane = 0; lane < int(members_.size()); ++lane) {
      if (!std::isfinite(total(lane))) continue;
      grammar_.goal(extent(lane), [&](auto... nodes) {
        ((at(posteriors[0] + grammar_.index(nodes), lane) = 1), ...);
      });
    }
    Chart(grammar_, values_[0]).outside(OneThread(), posteriors[0]);
    for (int slot = 0; slot < 2; ++slot) {
      if (problem_.slots[slot].learnt()) store(slot, posteriors[0]);
    }
  }

 private:
  Extent extent(int lane) const { return problem_.extent(members_[lane]); }

  // A lane of the number without its derivative, which comes first in it.
  static X& at(N* number, int lane) { return reinterpret_cast<X*>(number)[lane]; }
  X value(int lane, Node x) const { return at(values_[0] + grammar_.index(x), lane); }

  // Calls visit(place in the chart, in the tensor, each lane's count, most, skipped) for each run
  // of up to kLanes columns of a row.
  template <class Visit>
  SSVM_INLINE void for_tiles(int slot, Visit visit) const {
    const Sheet sheet = grammar_.sheet(slot, extent_);
    Index rows[kLanes] = {}, ends[kLanes] = {}, counts[kLanes];
    for (int lane = 0; lane < int(members_.size()); ++lane) {
      const Sheet own = grammar_.sheet(slot, extent(lane));
      rows[lane] = own.rows, ends[lane] = own.end;
    }
    for (Index r = 0; r < sheet.rows; ++r) {
      for (Index c = r * sheet.slope; c < sheet.end; c += kLanes) {
        for (int lane = 0; lane < kLanes; ++lane)
          counts[lane] = r < rows[lane] ? ends[lane] - c : 0;
        visit(sheet.base + r * sheet.stride + c, r * sheet.pitch + c, counts,
              int(std::min<Index>(kLanes, sheet.end - c)), r + sheet.skipped - c);
      }
    }
  }

  // tile[k] gets, in each lane, entry k of that lane's row.
  static SSVM_INLINE void read(const T* const* rows, Index offset, const Index* counts, X rest,
                               V (&tile)[kLanes]) {
    if constexpr (kLanes == 1) {
      tile[0] = {rows[0] && counts[0] > 0 ? X(rows[0][offset]) : rest};
    } else {
#pragma GCC unroll 16
      for (int lane = 0; lane < kLanes; ++lane)
        tile[lane] = rows[lane] && counts[lane] > 0
                         ? V::load(rows[lane] + offset, counts[lane], rest)
                         : V::fill(rest);
      V::transpose(tile);
    }
  }

  // A score of NaN or +inf is noted, and then forbidden.
  void load(int slot) {
    const T *rows[kLanes] = {}, *directions[kLanes] = {};
    for (int lane = 0; lane < int(members_.size()); ++lane) {
      const Slot<T> own = problem_.slot(slot, members_[lane]);
      rows[lane] = own.value, directions[lane] = own.direction;
    }
    const V forbidden = V::fill(kForbidden<X>), endless = V::fill(-kForbidden<X>),
            zero = V::fill(0);
    V seen = zero;
    N* chart = values_[0];
    for_tiles(slot, [&](Index place, Index offset, const Index* counts, int count, Index skipped)
                        SSVM_ALWAYS {
                          V tile[kLanes];
                          [[maybe_unused]] V along[kLanes];
                          read(rows, offset, counts, kForbidden<X>, tile);
                          if constexpr (kIsTangent<N>) read(directions, offset, counts, 0, along);
#pragma GCC unroll 16
                          for (int k = 0; k < kLanes; ++k) {
                            if (k >= count) break;
                            const V given = k == skipped ? forbidden : tile[k],
                                    x = where_greater(endless, given, given, forbidden);
                            seen = where_greater(endless, given, seen, endless);
                            if constexpr (kIsTangent<N>) {
                              chart[place + k] = {x, where_greater(x, forbidden, along[k], zero)};
                            } else {
                              chart[place + k] = x;
                            }
                          }
                        });
    X flags[kLanes];
    std::memcpy(flags, &seen, sizeof(flags));
    for (int lane = 0; lane < kLanes; ++lane) undefined_[lane] |= flags[lane] > 0;
  }

  void store(int slot, const N* posteriors) const {
    T* rows[kLanes] = {};
    const Sheet whole = grammar_.sheet(slot, problem_.most);
    for (int lane = 0; lane < int(members_.size()); ++lane) {
      const Slot<T> own = problem_.slot(slot, members_[lane]);
      const Sheet sheet = grammar_.sheet(slot, extent(lane));
      if (sheet.slope || sheet.rows < whole.rows || sheet.end < whole.end) own.clear();
      rows[lane] = own.gradient;
    }
    for_tiles(slot,
              [&](Index place, Index offset, const Index* counts, int count, Index) SSVM_ALWAYS {
                if constexpr (kLanes == 1) {
                  rows[0][offset] = T(asked(posteriors[place]).raw);
                } else {
                  V tile[kLanes];
#pragma GCC unroll 16
                  for (int k = 0; k < kLanes; ++k)
                    tile[k] = k < count ? asked(posteriors[place + k]) : V::fill(0);
                  V::transpose(tile);
#pragma GCC unroll 16
                  for (int lane = 0; lane < kLanes; ++lane) {
                    if (counts[lane] > 0) tile[lane].store(rows[lane] + offset, counts[lane]);
                  }
                }
              });
  }

  const Problem<T>& problem_;
  const std::span<const Index> members_;
  const Extent extent_;  // that holds all of theirs
  const Grammar grammar_;
  Table<N> values_;
  bool undefined_[kLanes] = {};
};

}  // namespace ssvm::structures
