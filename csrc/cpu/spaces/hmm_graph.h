// Exact search over one graph of left-to-right HMMs that a whole batch shares, with a sequence in
// each lane of a vector. Arcs lead from junctions into HMMs, and each HMM ends at one junction.
//
//   reach[t, h, k]  = emitted[t, label] * (loop[label] * reach[t - 1, h, k] + before)
//   before          = reach[t - 1, h, k - 1], or for k = 0 the sum over arcs (j, h) of
//                     weight * junction[t - 1, j]
//   junction[t, j]  = the sum of reach[t, h, last] over the HMMs that end at j
//
// A path starts in any HMM state, with its HMM's start score, and ends in any. Sums are taken over
// probabilities that are rescaled at each frame, and maxima over logarithms. Of a large trellis
// only every sqrt(T)-th row is kept, and the rows between are computed again on the way back.
//
// Underflow takes at most kTiny from a cell, and so kTiny * (its backward value) from a total of 1.
// The backward values are rounded up, and where they allow a loss that matters the total is NaN.
#pragma once

#include <array>
#include <cmath>
#include <memory>
#include <span>

#include "cpu/math/simd.h"

namespace ssvm {

// Weighted links, grouped by one of their ends.
template <class T>
class Fans {
 public:
  struct Link {
    std::uint32_t other;
    T weight;
  };

  // describe(i) gives the group of link i, and the link.
  template <class Describe>
  Fans(Index groups, Index count, Describe describe) : first_(groups + 2), links_(count) {
    for (Index i = 0; i < count; ++i) ++first_[describe(i).first + 2];
    for (Index g = 0; g < groups; ++g) first_[g + 2] += first_[g + 1];
    for (Index i = 0; i < count; ++i) {
      const auto [group, link] = describe(i);
      links_[first_[group + 1]++] = link;
    }
  }

  SSVM_INLINE std::span<const Link> operator[](Index group) const {
    return {links_.data() + first_[group], links_.data() + first_[group + 1]};
  }

 private:
  std::vector<std::uint32_t> first_;
  std::vector<Link> links_;
};

// A label scores scale * emissions[b, t, label] + bonus[b, t, groups[label]] + each_frame[label].
template <class T>
struct HmmGraphCall {
  Index batch, frames, labels, group_count, junctions, hmms, states, arc_count;
  const T *emissions, *bonus, *each_frame, *loops, *weights, *start;
  const Index *lengths, *groups, *arcs, *targets, *state_labels;
  double scale;
  double* totals;  // [B]
  T* marginals;    // [B, T, C], for sums
  Index* paths;    // [B, T], the best path's HMM states, for maxima
};

// The graph as the search reads it, in probabilities or in logarithms.
template <class T, bool kMaximise>
struct HmmGraph {
  using Link = typename Fans<T>::Link;

  struct State {
    std::uint32_t label;
    T loop;
  };

  static T convert(T score) { return kMaximise ? score : std::exp(score); }

  explicit HmmGraph(const HmmGraphCall<T>& call)
      : entries(call.hmms, call.arc_count,
                [&](Index a) {
                  const Link link{std::uint32_t(call.arcs[2 * a]), convert(call.weights[a])};
                  return std::pair{call.arcs[2 * a + 1], link};
                }),
        exits(call.junctions, kMaximise ? 0 : call.arc_count,
              [&](Index a) {
                const Link link{std::uint32_t(call.arcs[2 * a + 1]), convert(call.weights[a])};
                return std::pair{call.arcs[2 * a], link};
              }),
        endings(call.junctions, kMaximise ? call.hmms : 0, [&](Index h) {
          return std::pair{call.targets[h], Link{std::uint32_t((h + 1) * call.states - 1), 0}};
        }) {
    for (Index s = 0; s < call.hmms * call.states; ++s) {
      const Index label = call.state_labels[s];
      states.push_back({std::uint32_t(label), convert(call.loops[label])});
    }
  }

  Fans<T> entries;  // for each HMM, the junctions before it
  Fans<T> exits;    // for each junction, the HMMs after it
  Fans<T> endings;  // for each junction, the last states of the HMMs before it
  std::vector<State> states;
};

template <class T, bool kMaximise>
class HmmGraphSearch {
  using V = Vec<T>;
  using Graph = HmmGraph<T, kMaximise>;
  using Link = typename Graph::Link;
  static constexpr T kTiny = sizeof(T) == 4 ? 5e-38 : 1e-306, kNone = kMaximise ? kForbidden<T> : 0;
  static constexpr T kHarmless = sizeof(T) == 4 ? 1e-6 : 1e-14;
  static constexpr Index kWholeTrellisBytes = 16 << 20;

 public:
  HmmGraphSearch(const HmmGraphCall<T>& call, const Graph& graph)
      : call_(call),
        graph_(graph),
        size_(call.hmms * call.states),
        width_(size_ + call.junctions),
        span_(width_ * call.frames * Index(sizeof(V)) <= kWholeTrellisBytes
                  ? call.frames + 1
                  : Index(std::sqrt(call.frames)) + 1),
        rows_(new V[(span_ + call.frames / span_) * width_]),
        emitted_(new V[call.frames * call.labels]),
        rescale_(call.frames),
        bonus_(call.group_count) {}

  // Answers for the sequences from `first` on, as many as a vector holds.
  void run(Index first) {
    first_ = first;
    lanes_ = std::min<Index>(V::kLanes, call_.batch - first);
    lengths_ = failed_ = V::fill(0);
    totals_.fill(0);
    Index frames = 0;
    for (int lane = 0; lane < lanes_; ++lane) {
      lengths_.raw[lane] = length(lane);
      frames = std::max(frames, length(lane));
    }
    for (Index t = 0; t < frames; ++t) {
      const V shift = read_frame(t), sum = advance(t);
      for (int lane = 0; !kMaximise && lane < lanes_; ++lane) {
        if (t >= length(lane)) continue;
        totals_[lane] += shift.raw[lane] + std::log(double(sum.raw[lane]));
        if (!(sum.raw[lane] > kTiny)) failed_.raw[lane] = 1;
      }
    }
    if constexpr (kMaximise) {
      trace(frames);
    } else {
      retreat(frames);
    }
    for (int lane = 0; lane < lanes_; ++lane) {
      call_.totals[first + lane] = failed_.raw[lane] ? kUndefined : totals_[lane];
    }
  }

 private:
  static SSVM_INLINE V plus(V a, V b) { return kMaximise ? max(a, b) : a + b; }
  static SSVM_INLINE V times(V a, V b) { return kMaximise ? a + b : a * b; }

  static SSVM_INLINE V gather(std::span<const Link> links, const V* values) {
    const auto term = [&](std::size_t i) {
      return times(V::fill(links[i].weight), values[links[i].other]);
    };
    V even = V::fill(kNone), odd = even;
    std::size_t i = 0;
    for (; i + 1 < links.size(); i += 2) even = plus(even, term(i)), odd = plus(odd, term(i + 1));
    return plus(i < links.size() ? plus(even, term(i)) : even, odd);
  }

  Index length(int lane) const { return call_.lengths[first_ + lane]; }
  Index cell(int lane, Index t) const { return (first_ + lane) * call_.frames + t; }

  // The HMM states and then the junctions. The first row of each span has a place of its own.
  V* row(Index t) const {
    return rows_.get() + (t % span_ ? t % span_ - 1 : span_ - 1 + t / span_) * width_;
  }

  // Makes row(t) valid while t falls from frames - 1.
  const V* recall(Index t, Index frames) {
    if (t % span_ == span_ - 1 && t + 1 < frames) {
      for (Index u = t - span_ + 2; u <= t; ++u) advance(u);
    }
    return row(t);
  }

  // One row of each sequence, side by side. A lane that has ended repeats one that has not.
  void transpose(const T* values, Index count, Index t, V* result) const {
    int live = 0;
    while (t >= length(live)) ++live;
    const T* rows[V::kLanes];
    for (int lane = 0; lane < V::kLanes; ++lane) {
      rows[lane] = values + cell(lane < lanes_ && t < length(lane) ? lane : live, t) * count;
    }
    for (Index i = 0; i < count; ++i) {
      result[i] = [&]<int... k>(std::integer_sequence<int, k...>) {
        return V{typename V::Raw{rows[k][i]...}};
      }(std::make_integer_sequence<int, V::kLanes>());
    }
  }

  // Fills a row of `emitted_`, less its largest score, which is returned.
  V read_frame(Index t) {
    V *x = emitted_.get() + t * call_.labels, top = V::fill(std::numeric_limits<T>::lowest());
    const V now = V::fill(t), never = V::fill(kForbidden<T>), scale = V::fill(call_.scale);
    V failed = failed_;
    transpose(call_.emissions, call_.labels, t, x);
    transpose(call_.bonus, call_.group_count, t, bonus_.data());
    for (Index c = 0; c < call_.labels; ++c) {
      const V score = x[c] * scale + bonus_[call_.groups[c]] + V::fill(call_.each_frame[c]);
      x[c] = where_greater(lengths_, now, score, never);
      failed = where_greater(V::fill(-kForbidden<T>), x[c], failed, V::fill(1));
      top = max(top, x[c]);
    }
    for (Index c = 0; c < call_.labels; ++c) x[c] = kMaximise ? x[c] - top : exp(x[c] - top);
    failed_ = failed;
    return top;
  }

  // Fills row(t), and returns the sum of its HMM states. Only the junctions are divided by it.
  V advance(Index t) {
    V *now = row(t), *junctions = now + size_, sum = V::fill(kNone);
    const V *emitted = emitted_.get() + t * call_.labels, *past = t ? row(t - 1) : nullptr;
    const V rescale = t ? rescale_[t - 1] : sum;
    const auto* states = graph_.states.data();
    const Index hmms = call_.hmms, count = call_.states, *targets = call_.targets;
    std::fill_n(junctions, call_.junctions, sum);
    for (Index h = 0, s = 0; h < hmms; ++h) {
      V before =
          past ? gather(graph_.entries[h], past + size_) : V::fill(Graph::convert(call_.start[h]));
      V value = before, part = V::fill(kNone);
      for (const Index end = s + count; s < end; ++s) {
        value = before;
        if (past) {
          before = kMaximise ? past[s] : past[s] * rescale;
          value = plus(value, times(before, V::fill(states[s].loop)));
        }
        now[s] = value = times(value, emitted[states[s].label]);
        part = plus(part, value);
      }
      junctions[targets[h]] = plus(junctions[targets[h]], value);
      sum = plus(sum, part);
    }
    if constexpr (!kMaximise) {
      const V inverse = where_greater(sum, V::fill(kTiny), V::fill(1) / sum, V::fill(0));
      for (Index j = 0; j < call_.junctions; ++j) junctions[j] = junctions[j] * inverse;
      rescale_[t] = inverse;
    }
    return sum;
  }

  // Writes the marginals. `ahead` is a state's backward value at t + 1, with its emission there.
  void retreat(Index frames) {
    const V zero = V::fill(0), tiny = V::fill(kTiny);
    std::vector<V> ahead(size_, zero), firsts(call_.hmms, zero), junctions(call_.junctions),
        shares(call_.labels);
    const auto* states = graph_.states.data();
    const Index hmms = call_.hmms, count = call_.states, labels = call_.labels;
    V exposure = zero;
    for (Index t = frames - 1; t >= 0; --t) {
      const V *reach = recall(t, frames), *emitted = emitted_.get() + t * labels;
      const V rescale = rescale_[t];
      const V ending = where_greater(lengths_, V::fill(t + 1), tiny, V::fill(1));
      for (Index j = 0; j < call_.junctions; ++j) {
        junctions[j] = gather(graph_.exits[j], firsts.data());
      }
      std::fill(shares.begin(), shares.end(), zero);
      for (Index h = 0; h < hmms; ++h) {
        V after = junctions[call_.targets[h]], part = zero;
        for (Index s = (h + 1) * count - 1; s >= h * count; --s) {
          const auto [label, loop] = states[s];
          const V value = (after + ending + ahead[s] * V::fill(loop)) * rescale;
          after = ahead[s];
          ahead[s] = value * (emitted[label] + tiny);
          shares[label] = shares[label] + value * reach[s];
          part = part + value;
        }
        firsts[h] = ahead[h * count];
        exposure = exposure + part;
      }
      for (int lane = 0; lane < lanes_; ++lane) {
        T* marginals = call_.marginals + cell(lane, t) * labels;
        for (Index c = 0; c < labels; ++c) marginals[c] = shares[c].raw[lane];
      }
    }
    failed_ = where_greater(V::fill(kHarmless / kTiny), exposure, failed_, V::fill(1));
    for (int lane = 0; lane < lanes_; ++lane) {
      const Index kept = failed_.raw[lane] ? 0 : length(lane);
      std::fill(call_.marginals + cell(lane, kept) * labels,
                call_.marginals + cell(lane, call_.frames) * labels, T(0));
    }
  }

  // Writes the best paths, and adds up their scores afresh in float64.
  void trace(Index frames) {
    std::array<Index, V::kLanes> states;
    states.fill(-1);
    std::fill(call_.paths + cell(0, 0), call_.paths + cell(lanes_, 0), -1);
    for (Index t = frames - 1; t >= 0; --t) {
      const V* reach = recall(t, frames);
      for (int lane = 0; lane < lanes_; ++lane) {
        Index& s = states[lane];
        if (t + 1 == length(lane) && !failed_.raw[lane]) {
          const auto lower = [&](const V& a, const V& b) { return a.raw[lane] < b.raw[lane]; };
          s = std::max_element(reach, reach + size_, lower) - reach;
          if (!std::isfinite(reach[s].raw[lane])) s = -1, totals_[lane] = kForbidden<double>;
        } else if (s >= 0) {
          s = predecessor(s, reach, lane);
        }
        if (s < 0) continue;
        const Index label = call_.state_labels[s], at = cell(lane, t);
        call_.paths[at] = s;
        totals_[lane] += call_.scale * call_.emissions[at * call_.labels + label] +
                         call_.bonus[at * call_.group_count + call_.groups[label]] +
                         call_.each_frame[label] + (t ? 0 : call_.start[s / call_.states]);
      }
    }
  }

  // The best state in `reach` from which to come to s. The move's score joins the total.
  Index predecessor(Index s, const V* reach, int lane) {
    Link best{std::uint32_t(s), graph_.states[s].loop};
    const auto score = [&](Link link) { return reach[link.other].raw[lane] + link.weight; };
    const auto offer = [&](Link link) { best = score(link) > score(best) ? link : best; };
    if (s % call_.states) {
      offer({std::uint32_t(s - 1), 0});
    } else {
      for (const Link arc : graph_.entries[s / call_.states]) {
        offer({std::uint32_t(size_ + arc.other), arc.weight});
      }
    }
    totals_[lane] += best.weight;
    if (best.other < size_) return best.other;
    const auto lower = [&](Link a, Link b) { return score(a) < score(b); };
    return std::ranges::max(graph_.endings[best.other - size_], lower).other;
  }

  const HmmGraphCall<T>& call_;
  const Graph& graph_;
  const Index size_, width_, span_;
  std::unique_ptr<V[]> rows_, emitted_;
  std::vector<V> rescale_, bonus_;
  Index first_ = 0, lanes_ = 0;
  V lengths_{}, failed_{};
  std::array<double, V::kLanes> totals_{};
};

}  // namespace ssvm
