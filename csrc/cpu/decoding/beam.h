// Beam search by token passing, over a graph in which every arc takes one frame.
//
//   token[t + 1, j] = max over arcs (i, j, c) of  token[t, i] + weight + scale * emissions[t, c]
//
// A token dies when it falls `beam` below the frame's best, or outside the best `max_active`.
// Arcs that finish a phone carry a mark, and a token that crosses one adds it to its history.
// Where words meet, the arrivals that lose are remembered too, and become the lattice.
#pragma once

#include <cmath>

#include "cpu/decoding/history.h"

namespace ssvm {

struct BeamGraph {
  struct Arc {
    Index target, label, mark;  // the mark is negative inside a phone
    double weight;
  };

  std::vector<Index> first_arc;  // out of each state, and one past the last
  std::vector<Arc> arcs;
  std::vector<Ending> endings;  // of each mark
  std::vector<std::pair<Index, double>> starts;
  std::vector<double> end;
  Index labels = 0;
};

struct BeamOptions {
  double scale, penalty;  // of the emissions, and for each word
  double beam;
  Index max_active;
  double lattice_beam;  // 0 keeps the best path alone
};

class BeamSearch {
 public:
  BeamSearch(const BeamGraph& graph, BeamOptions options)
      : graph_(graph), options_(options), history_(graph.endings), places_(graph.end.size(), -1) {
    for (auto [state, weight] : graph.starts)
      tokens_.push_back({{-1, -1, -1, 0, weight, 0}, state});
  }

  // Whether any token has been dropped, so that a wider beam could find more.
  bool pruned() const { return pruned_; }

  void advance(const float* emissions) {
    ++frame_;
    double cutoff = kForbidden<double>;
    for (const Token& from : tokens_) {
      for (Index a = graph_.first_arc[from.state]; a < graph_.first_arc[from.state + 1]; ++a) {
        const auto& arc = graph_.arcs[a];
        const Ending ending = arc.mark < 0 ? Ending::kPhone : graph_.endings[arc.mark];
        const double emitted = emissions[arc.label];
        const double total = from.record.total + arc.weight + options_.scale * emitted -
                             (ending == Ending::kWord ? options_.penalty : 0);
        if (!(total > cutoff)) {
          pruned_ |= total > kForbidden<double>;
          continue;
        }
        cutoff = std::max(cutoff, total - options_.beam);
        const Token token{
            {from.record.previous, -1, arc.mark, frame_, total, from.record.acoustic + emitted},
            arc.target};
        arrive(token, ending != Ending::kPhone && options_.lattice_beam > 0);
      }
    }
    survive(tighten(cutoff));
    if (history_.is_crowded()) {
      history_.collect([&](auto visit) {
        for (Token& token : tokens_) visit(token.record.previous);
      });
    }
  }

  // It has no links if no token is in a final state.
  WordLattice lattice() const {
    std::vector<std::pair<Index, double>> finals;
    for (const Token& token : tokens_) {
      const double end = graph_.end[token.state];
      if (end > kForbidden<double> && frame_ > 0) finals.emplace_back(token.record.previous, end);
    }
    return history_.lattice(finals, options_.lattice_beam);
  }

 private:
  struct Token {
    Record record;  // what the history gets if the last arc had a mark
    Index state;
  };

  void arrive(const Token& token, bool remember_loser) {
    Index& place = places_[token.state];
    if (place < 0) {
      place = next_.size();
      next_.push_back(token);
      return;
    }
    Token& held = next_[place];
    const bool wins = token.record.total > held.record.total;
    if (remember_loser) losers_.push_back(wins ? held : token);
    if (wins) held = token;
  }

  double tighten(double cutoff) {
    if (Index(next_.size()) <= options_.max_active) return cutoff;
    totals_.clear();
    for (const Token& token : next_) totals_.push_back(token.record.total);
    const auto last = totals_.begin() + options_.max_active - 1;
    std::nth_element(totals_.begin(), last, totals_.end(), std::greater<>());
    return std::max(cutoff, *last);
  }

  void survive(double cutoff) {
    for (Token& loser : losers_) {
      Record& winner = next_[places_[loser.state]].record;
      if (winner.total < cutoff || loser.record.total < winner.total - options_.lattice_beam)
        continue;
      loser.record.rival = winner.rival;
      winner.rival = history_.add(loser.record);
    }
    tokens_.clear();
    for (Token& token : next_) {
      places_[token.state] = -1;
      if (token.record.total < cutoff) {
        pruned_ = true;
        continue;
      }
      if (token.record.mark >= 0) token.record.previous = history_.add(token.record);
      tokens_.push_back(token);
      // With the best in front, the next frame's cutoff is tight from its first arc on.
      if (token.record.total > tokens_[0].record.total) std::swap(tokens_[0], tokens_.back());
    }
    next_.clear();
    losers_.clear();
  }

  const BeamGraph& graph_;
  const BeamOptions options_;
  History history_;
  std::vector<Token> tokens_, next_, losers_;
  std::vector<Index> places_;  // of each state's token in next_
  std::vector<double> totals_;
  Index frame_ = 0;
  bool pruned_ = false;
};

}  // namespace ssvm
