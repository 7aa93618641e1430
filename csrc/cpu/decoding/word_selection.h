// Finds which words of a text were spoken, and where there is speech that the text lacks.
//
// Junction j lies before word j. A path stands there between two frames, and goes on through the
// word's HMM, through a pause, through a gap of other speech, or past some words in no time:
//
//   ready[j] = max(end of word j - 1, pause[j], gap[j], skipping[j] - edge_costs[j])
//   skipping[j + 1] = max(skipping[j], ready[j] - edge_costs[j]) - skip_costs[j]
//
// The search is exact within a corridor, which gives each frame a range of words. So its cost does
// not depend on how well the text fits. A token remembers only the words and gaps behind it.
#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "common/arrays.h"

namespace ssvm {

// Word w has the chains first_chain[w] to first_chain[w + 1], and chain c the states
// first_state[c] to first_state[c + 1]. A path may pass over an optional state inside a chain.
struct SelectionText {
  Index words;
  const Index *first_chain, *first_state, *labels;
  const bool* optional;
  const double *weights, *skip_costs;    // of each chain, and of each word
  const double *edge_costs, *gap_costs;  // at each junction
};

struct SelectionFrame {
  const float* scores;
  float floor;  // no label scores less
  float pause, gap;
  Index low, high;  // the words that may be spoken; `low` never falls
};

class WordSelection {
 public:
  struct Event {
    std::int32_t previous;
    std::int32_t place;  // a word, or -1 - j for a gap at junction j
    std::int32_t first, end;
  };

  explicit WordSelection(const SelectionText& text)
      : text_(text),
        states_(text.first_state[text.first_chain[text.words]]),
        junctions_(text.words + 1) {
    junctions_[0].pause.score = 0;
  }

  void advance(const SelectionFrame& frame) {
    join(frame.high);
    low_ = frame.low;
    for (Index j = low_; j <= high_; ++j) {
      Junction& at = junctions_[j];
      at.pause = plus(better(at.pause, at.ready), frame.pause);
      at.gap = plus(better(at.gap, plus(at.ready, -text_.gap_costs[j])), frame.gap);
      if (j == high_) break;
      for (Index c = text_.first_chain[j]; c < text_.first_chain[j + 1]; ++c)
        advance_chain(c, plus(at.ready, text_.weights[c]), frame);
    }
    ++frame_;
    if (events_.size() > limit_) collect();
  }

  // The best path's score, and its words and gaps in order.
  std::pair<double, std::vector<Event>> finish() {
    join(text_.words);
    const Token& best = junctions_.back().ready;
    std::vector<Event> path;
    for (auto i = best.event; i >= 0; i = events_[i].previous) path.push_back(events_[i]);
    std::reverse(path.begin(), path.end());
    return {best.score, std::move(path)};
  }

 private:
  static constexpr std::size_t kSpareEvents = 1 << 16;

  struct Token {
    double score = kForbidden<double>;
    std::int32_t event = -1;  // the last that it has finished
    std::int32_t first = 0;   // the frame at which it entered its word or gap
  };

  struct Junction {
    Token ready, pause, gap;
  };

  static Token better(Token a, Token b) { return b.score > a.score ? b : a; }
  static Token plus(Token a, double x) { return {a.score + x, a.event, a.first}; }

  void advance_chain(Index chain, Token entering, const SelectionFrame& frame) {
    const Index first = text_.first_state[chain];
    for (Index s = text_.first_state[chain + 1] - 1; s >= first; --s) {
      Token best = better(states_[s], s > first ? states_[s - 1] : entering);
      if (s > first + 1 && text_.optional[s - 1]) best = better(best, states_[s - 2]);
      states_[s] = plus(best, std::max(frame.scores[text_.labels[s]], frame.floor));
    }
  }

  std::span<Token> states_between(Index low, Index high) {
    const auto at = [&](Index word) { return text_.first_state[text_.first_chain[word]]; };
    return std::span(states_).subspan(at(low), at(high) - at(low));
  }

  // Brings every path to the junctions that it can reach, as far as `high`, and drops the rest.
  void join(Index high) {
    if (high < high_) {
      std::ranges::fill(states_between(high, high_), Token());
      std::fill(junctions_.begin() + high + 1, junctions_.begin() + high_ + 1, Junction());
    }
    high_ = high;
    Token skipping;
    for (Index j = low_; j <= high_; ++j) {
      Junction& at = junctions_[j];
      Token ready = better(at.pause, plus(skipping, -text_.edge_costs[j]));
      Token word;
      for (Index c = text_.first_chain[std::max(j - 1, low_)]; c < text_.first_chain[j]; ++c)
        word = better(word, states_[text_.first_state[c + 1] - 1]);
      if (word.score > ready.score && word.score >= at.gap.score) {
        ready = finished(word, j - 1);
      } else if (at.gap.score > ready.score) {
        ready = finished(at.gap, -1 - j);
      }
      ready.first = frame_;
      at.ready = ready;
      if (j < high_)
        skipping = plus(better(skipping, plus(ready, -text_.edge_costs[j])), -text_.skip_costs[j]);
    }
  }

  Token finished(Token token, Index place) {
    events_.push_back({token.event, std::int32_t(place), token.first, frame_});
    token.event = events_.size() - 1;
    return token;
  }

  // Drops the events that no token leads back to. An event comes after its `previous`.
  void collect() {
    const auto for_tokens = [&](auto visit) {
      for (Token& token : states_between(low_, high_)) visit(token.event);
      for (Index j = low_; j <= high_; ++j) {
        visit(junctions_[j].pause.event);
        visit(junctions_[j].gap.event);
      }
    };
    std::vector<std::int32_t> places(events_.size(), -1);
    for_tokens([&](std::int32_t i) {
      for (; i >= 0 && places[i] < 0; i = events_[i].previous) places[i] = 0;
    });
    const auto renumber = [&](std::int32_t& i) { i = i < 0 ? i : places[i]; };
    std::int32_t kept = 0;
    for (std::size_t i = 0; i < events_.size(); ++i) {
      if (places[i] < 0) continue;
      renumber(events_[i].previous);
      events_[places[i] = kept++] = events_[i];
    }
    events_.resize(kept);
    for_tokens(renumber);
    limit_ = 2 * events_.size() + kSpareEvents;
  }

  const SelectionText text_;
  std::vector<Token> states_;
  std::vector<Junction> junctions_;
  std::vector<Event> events_;
  std::size_t limit_ = kSpareEvents;
  Index low_ = 0, high_ = 0;
  std::int32_t frame_ = 0;
};

}  // namespace ssvm
