// Beam search by token passing, over the HMM states of a graph of phones.
//
//   token[t + 1, j] = max over arcs (i, j, c) of  token[t, i] + weight + scale * emissions[t, c]
//
// A token's rank is its score plus a look-ahead. It dies when that falls `beam` below the frame's
// best, or outside the best `max_active`.
//
// A token that finishes a phone adds it to its history. Where words meet, the arrivals that lose
// are remembered too, and become the lattice.
//
// With contexts across words, paths that differ in one word often meet only inside the next. So
// there a loser is remembered at any place, if it comes from other words than the winner does.
#pragma once

#include <cmath>

#include "cpu/decoding/history.h"
#include "cpu/decoding/look_ahead.h"

namespace ssvm {

struct BeamOptions {
  double scale, penalty;  // of the acoustic scores, and for each word
  double beam;
  Index max_active;
  double lattice_beam;       // 0 keeps the best path alone
  const float* transitions;  // [labels, 2]: the acoustic scores of staying and of leaving
  double word_end_share;     // of the beam, for a token that ends a word and so has many ways on
};

template <class Ahead>
class BeamSearch {
 public:
  BeamSearch(const BeamGraph& graph, BeamOptions options, Ahead ahead)
      : graph_(graph),
        ahead_(std::move(ahead)),
        options_(options),
        across_(graph.contexts->lefts > 1),
        history_(graph.units, across_),
        slots_(1 << 8, -1),
        beam_(options.beam) {
    graph.for_starts([&](Place place, float weight) {
      tokens_.push_back({{weight, 0, -1, -1, -1, 0, 0}, place, 0, weight});
    });
  }

  // Whether any token has been dropped, so that a wider beam could find more.
  bool pruned() const { return pruned_ || (across_ && std::isfinite(options_.beam)); }

  template <class Emissions>
  void advance(Emissions& emissions, Index frames_left) {
    if (across_ && frames_left <= kClosingFrames) beam_ *= 2;
    ahead_.seek(frame_);
    emissions.seek(frame_++);
    cutoff_ = kForbidden<double>;
    for (std::size_t i = 0, count = tokens_.size(); i < count; ++i) {
      const Token& from = tokens_[i];
      const float least =
          across_ && from.place.is_junction() ? least_weight(from) : kForbidden<float>;
      graph_.for_moves(
          from.place, least,
          [&](Place to, float weight, const Contexts::Node& node, bool stays) SSVM_ALWAYS {
            const double emitted =
                double(emissions(node.label)) + options_.transitions[2 * node.label + !stays];
            const double total = from.record.total + weight + options_.scale * emitted;
            const Record record{total,
                                from.record.acoustic + emitted,
                                from.record.previous,
                                -1,
                                -1,
                                frame_,
                                from.record.words};
            const double rank = total + ahead_.of_node(to.node, options_.scale * emitted);
            if (within_beam(rank)) arrive(record, to, rank, false);
            if (!across_ && node.set >= 0) leave(record, to, node, 0);
          });
    }
    // Leaves are many across words, so only the winner of each goes on.
    for (std::size_t i = 0, count = across_ ? next_.size() : 0; i < count; ++i) {
      const auto& node = graph_.contexts->node(next_[i].place.node);
      if (node.set >= 0 && next_[i].rank > cutoff_)
        leave(Record(next_[i].record), next_[i].place, node, next_[i].rank - next_[i].record.total);
    }
    survive(last_cutoff_ = tighten());
    if (history_.is_crowded()) {
      history_.collect([&](auto visit) {
        for (Token& token : tokens_) visit(token.record.previous);
      });
    }
  }

  // For the frames to come.
  void widen(double factor) {
    beam_ *= factor;
    options_.beam *= factor;
    options_.max_active *= std::min(factor, 4.0);
  }

  const History& history() const { return history_; }

  // The records of the tokens in final states, with their end weights.
  std::vector<std::pair<Id, double>> finals() const {
    std::vector<std::pair<Id, double>> found;
    for (const Token& token : tokens_) {
      const double end = graph_.end_weight(token.place);
      if (end > kForbidden<double> && frame_ > 0) found.emplace_back(token.record.previous, end);
    }
    return found;
  }

  // The records at which the tokens' last words end, with the most that any has gained since.
  std::vector<std::pair<Id, double>> open_ends() const {
    std::map<Id, double> gains;
    for (const Token& token : tokens_) {
      if (token.rank < tokens_[0].rank - options_.lattice_beam) continue;
      const Id last = history_.last_word(token.record.previous);
      const double gain = token.rank - history_.total(last);
      double& known = gains.try_emplace(last, gain).first->second;
      known = std::max(known, gain);
    }
    return {gains.begin(), gains.end()};
  }

  // If no token is in a final state it has no links, or if `partial` the best token's whole words.
  WordLattice lattice(bool partial) const {
    auto finals = this->finals();
    if (finals.empty() && partial && !tokens_.empty()) {
      const Id last = history_.last_word(tokens_[0].record.previous);
      if (last >= 0) finals.emplace_back(last, 0);
    }
    return history_.lattice(finals, options_.lattice_beam);
  }

 private:
  static constexpr double kSlack = 2;  // that a new phone may gain on the best token in one frame
  static constexpr Index kClosingFrames = 8;  // in which a wider beam keeps a final state in reach

  struct Token {
    Record record;  // what the history gets, if it has finished a phone or has rivals
    Place place;
    std::uint32_t slot;
    double rank;
  };

  struct Loser {
    Record record;
    Id winner;  // in next_
  };

  // The weight that an arc out of a junction needs, so that the others are never scored.
  SSVM_INLINE float least_weight(const Token& from) const {
    if constexpr (Ahead::kBounds) {
      const double most = ahead_.most_entry(from.place.unit);
      return most > kForbidden<double> ? cutoff_ - most - from.record.total : -kForbidden<double>;
    }
    return last_cutoff_ - kSlack - from.rank;
  }

  SSVM_INLINE bool within_beam(double total) {
    if (!(total > cutoff_)) {
      pruned_ |= total > kForbidden<double>;
      return false;
    }
    cutoff_ = std::max(cutoff_, total - beam_);
    return true;
  }

  void leave(Record record, Place from, const Contexts::Node& leaf, double ahead) {
    const Ending ending = graph_.units[from.unit].ending;
    const double total = record.total - (ending == Ending::kWord ? options_.penalty : 0);
    record.mark = from.unit;
    if (ending == Ending::kWord) record.words = mix({from.state, from.unit, 0});
    const bool narrows = ending != Ending::kPhone && options_.word_end_share < 1;
    const double least =
        narrows ? cutoff_ + (1 - options_.word_end_share) * beam_ : kForbidden<double>;
    graph_.for_exits(from, leaf, [&](Place to, float weight) {
      record.total = total + weight;
      const double rank = record.total + ahead_.of_junction(to.unit, ahead);
      if (rank >= least && within_beam(rank)) arrive(record, to, rank, ending != Ending::kPhone);
    });
  }

  static SSVM_INLINE std::uint32_t mix(Place x) {
    using Wide = std::uint64_t;
    return (Wide(x.state) * 0x9E3779B97F4A7C15 + Wide(x.unit) * 0xC2B2AE3D27D4EB4F +
            Wide(x.node) * 0xD6E8FEB86659FD93) >>
           32;
  }

  // The slot that holds the place's token, or the free one where it belongs.
  SSVM_INLINE std::uint32_t find(Place place) const {
    const std::uint32_t mask = slots_.size() - 1;
    std::uint32_t slot = mix(place) & mask;
    while (slots_[slot] >= 0 && next_[slots_[slot]].place != place) slot = (slot + 1) & mask;
    return slot;
  }

  SSVM_INLINE void arrive(const Record& record, Place place, double rank, bool between_words) {
    const std::uint32_t slot = find(place);
    if (slots_[slot] < 0) {
      slots_[slot] = next_.size();
      next_.push_back({record, place, slot, rank});
      if (8 * next_.size() > slots_.size()) [[unlikely]]
        grow();
      return;
    }
    Record& held = next_[slots_[slot]].record;
    const bool wins = record.total > held.total;
    if ((between_words || (across_ && record.words != held.words)) && options_.lattice_beam > 0 &&
        std::abs(record.total - held.total) <= options_.lattice_beam) {
      losers_.push_back({wins ? held : record, slots_[slot]});
    }
    if (wins) held = record;
    next_[slots_[slot]].rank = std::max(next_[slots_[slot]].rank, rank);
  }

  void grow() {
    slots_.assign(2 * slots_.size(), -1);
    for (std::size_t i = 0; i < next_.size(); ++i) slots_[next_[i].slot = find(next_[i].place)] = i;
  }

  // The frame's cutoff. Across words, a full frame also narrows the next one's beam to match.
  double tighten() {
    const double best = cutoff_ + beam_;
    beam_ = options_.beam;
    if (Index(next_.size()) <= options_.max_active) return cutoff_;
    ranks_.clear();
    for (const Token& token : next_) {
      if (token.rank >= cutoff_) ranks_.push_back(token.rank);
    }
    if (Index(ranks_.size()) <= options_.max_active) return cutoff_;
    const auto last = ranks_.begin() + options_.max_active - 1;
    std::nth_element(ranks_.begin(), last, ranks_.end(), std::greater<>());
    if (across_ && std::isfinite(best)) beam_ = std::min(beam_, best - *last + 0.5);
    return *last;
  }

  void survive(double cutoff) {
    for (auto& [loser, i] : losers_) {
      Record& winner = next_[i].record;
      if (next_[i].rank < cutoff || loser.total < winner.total - options_.lattice_beam) continue;
      loser.rival = winner.rival;
      winner.rival = history_.add(loser);
    }
    tokens_.clear();
    for (Token& token : next_) {
      slots_[token.slot] = -1;
      Record& record = token.record;
      if (token.rank < cutoff) {
        pruned_ = true;
        continue;
      }
      if (record.mark >= 0 || record.rival >= 0) record.previous = history_.add(record);
      tokens_.push_back(token);
      // With the best in front, the next frame's cutoff is tight from its first arc on.
      if (token.rank > tokens_[0].rank) std::swap(tokens_[0], tokens_.back());
    }
    next_.clear();
    losers_.clear();
  }

  const BeamGraph& graph_;
  Ahead ahead_;
  BeamOptions options_;
  const bool across_;  // whether contexts reach across words
  History history_;
  std::vector<Token> tokens_, next_;
  std::vector<Loser> losers_;
  std::vector<Id> slots_;  // a hash table of the tokens in next_
  std::vector<double> ranks_;
  double beam_, cutoff_ = 0, last_cutoff_ = kForbidden<double>;
  Id frame_ = 0;
  bool pruned_ = false;
};

// The HMM states along a path of phones, each given as its unit and its end frame.
struct StatePath {
  std::vector<Id> labels;  // of each state of each phone
  std::vector<Id> places;  // of each frame among those

  template <class Emissions>
  StatePath(const BeamGraph& graph, const std::vector<std::pair<Id, Id>>& phones,
            Emissions& emissions, const float* transitions) {
    const Contexts& contexts = *graph.contexts;
    const Index states = contexts.states, count = phones.size();
    auto neighbour = [&](Index i) {
      return i < 0 || i == count ? Contexts::kEdge : graph.units[phones[i].first].neighbour;
    };
    for (Index i = 0, first = 0; i < count; first = phones[i++].second) {
      const Index frames = phones[i].second - first;
      const Id* chain =
          contexts.chain(graph.units[phones[i].first].kind, contexts.as_left(neighbour(i - 1)),
                         contexts.as_right(neighbour(i + 1)));
      std::vector<double> best(states, kForbidden<double>);
      std::vector<char> entered(frames * states);
      for (Index t = 0; t < frames; ++t) {
        emissions.seek(first + t);
        for (Index k = states - 1; k >= 0; --k) {
          const double stay = best[k] + transitions[2 * chain[k]],
                       enter = k ? best[k - 1] : (t ? kForbidden<double> : 0);
          entered[t * states + k] = enter > stay;
          best[k] = std::max(stay, enter) + emissions(chain[k]);
        }
      }
      places.resize(first + frames);
      for (Index t = frames - 1, k = states - 1; t >= 0; --t) {
        places[first + t] = i * states + k;
        k -= k > 0 && entered[t * states + k];
      }
      labels.insert(labels.end(), chain, chain + states);
    }
  }
};

}  // namespace ssvm
