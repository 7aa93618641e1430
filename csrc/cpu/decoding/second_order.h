// Segmental search over a graph of phones, where a segment's score depends on the length of the one
// before it (Keshet 2007, figure 5). A token stands for a graph state j, an n-gram history, and a
// last segment with label c on frames s up to t:
//
//   token[j, c, s, t] = max over arcs (i, j, c) and tokens [i, b, r, s] of
//       token + weight + boundaries[s] + emissions[s:t, c] + durations[t - s, c]
//             + rate_weight * (rates[t - s, c] - rates[s - r, b])^2
//
// The first segment has no boundary and no rate term. Without pruning, this takes O(T A L^2) for L
// lengths. A token dies when it falls `beam` below the best that ends with it, a quarter of that
// below the best in its state, or outside the best `max_active`. An unfinished segment dies when no
// duration could lift it back within the beam.
#pragma once

#include <cmath>
#include <numeric>
#include <tuple>

#include "cpu/decoding/ngram_features.h"

namespace ssvm {

struct SecondOrderProblem {
  const Index* arcs;  // [count, 4] by source: source, target, label, and the word it ends or < 0
  const double *weights, *start, *end;
  const double *emissions, *boundaries;  // [frames, labels] and [frames], finite
  const double *durations, *rates;       // [longest, labels]
  Index count, states, frames, labels, longest;
  double rate_weight, beam;
  Index max_active;
};

class SecondOrderSearch {
 public:
  using Segments = std::vector<std::pair<Index, Index>>;  // arc, end frame

  SecondOrderSearch(const SecondOrderProblem& problem, const NgramFeatures& ngrams)
      : p_(problem), ngrams_(ngrams), first_arc_(problem.states + 1), window_(problem.longest + 1) {
    for (Index a = 0; a < p_.count; ++a) ++first_arc_[p_.arcs[4 * a] + 1];
    std::partial_sum(first_arc_.begin(), first_arc_.end(), first_arc_.begin());
    floors_.assign(p_.states, kForbidden<double>);
    hopes_.assign(p_.durations, p_.durations + p_.longest * p_.labels);
    for (Index i = Index(hopes_.size()) - 1; i >= p_.labels; --i) {
      hopes_[i - p_.labels] = std::max(hopes_[i - p_.labels], hopes_[i]);
    }
  }

  // The best path and its score. With no path that ends, it is empty and scores -inf.
  std::pair<Segments, double> run() {
    at(0).sums.assign(p_.labels, 0);
    const Index history = ngrams_.step(0, kSentenceBegin).second;
    for (Index s = 0; s < p_.states; ++s) {
      if (p_.start[s] > kForbidden<double>) {
        at(0).tokens.push_back({p_.start[s], 0, s, history, -1, 0, -1, -1});
      }
    }
    for (Index t = 1; t <= p_.frames; ++t) {
      open(t - 1);
      close(t);
      if (records_.size() > limit_) collect();
    }
    double best = kForbidden<double>;
    Index record = -1;
    for (const Token& token : at(p_.frames).tokens) {
      const double total =
          token.score + p_.end[token.state] + ngrams_.step(token.history, kSentenceEnd).first;
      if (total > best) std::tie(best, record) = std::pair(total, token.record);
    }
    Segments path;
    for (; record >= 0; record = records_[record].previous) {
      path.emplace_back(records_[record].arc, records_[record].frame);
    }
    std::ranges::reverse(path);
    return {path, best};
  }

 private:
  // Tokens in one state have the same future, but for one change of rate and a few n-grams.
  static constexpr double kStateBeam = 0.25;

  struct Token {
    double score, rate;
    Index state, history, label, length, arc;
    Index record;  // until the token has survived, that of the one before it
  };
  // An arc that the tokens from `first` up to `last`, all of one state and history, can enter.
  struct Entry {
    double weight, top;      // the second adds the best of their scores
    double lowest, highest;  // of their rates
    Index label, arc, target, history, first, last;
  };
  struct Frame {
    std::vector<Token> tokens;  // that end here, by state and history
    std::vector<Entry> entries;
    std::vector<double> sums;  // of the emissions before it
  };
  struct Record {
    Index previous, arc, frame;
  };

  Frame& at(Index t) { return window_[t % window_.size()]; }

  void open(Index t) {
    auto& [tokens, entries, sums] = at(t);
    entries.clear();
    for (Index first = 0, last = 0; first < Index(tokens.size()); first = last) {
      const Index state = tokens[first].state, history = tokens[first].history;
      double top = kForbidden<double>, lowest = tokens[first].rate, highest = lowest;
      while (last < Index(tokens.size()) && tokens[last].state == state &&
             tokens[last].history == history) {
        lowest = std::min(lowest, tokens[last].rate);
        highest = std::max(highest, tokens[last].rate);
        top = std::max(top, tokens[last++].score);
      }
      for (Index a = first_arc_[state]; a < first_arc_[state + 1]; ++a) {
        const Index label = p_.arcs[4 * a + 2], word = p_.arcs[4 * a + 3];
        auto [weight, next] = word < 0 ? std::pair(0.0, history) : ngrams_.step(history, word);
        weight += p_.weights[a] + (t ? p_.boundaries[t] : 0) - sums[label];
        entries.push_back({weight, top + weight, lowest, highest, label, a, p_.arcs[4 * a + 1],
                           next, first, last});
      }
    }
  }

  void close(Index t) {
    Frame& now = at(t);
    now.sums = at(t - 1).sums;
    for (Index c = 0; c < p_.labels; ++c) now.sums[c] += p_.emissions[(t - 1) * p_.labels + c];
    now.tokens.clear();
    double cutoff = kForbidden<double>;
    for (Index length = 1; length <= std::min(t, p_.longest); ++length) {
      Frame& from = at(t - length);
      const Index row = (length - 1) * p_.labels;
      const double rate_weight = length < t ? p_.rate_weight : 0;
      std::erase_if(from.entries, [&](const Entry& entry) {
        const double so_far = entry.top + now.sums[entry.label];
        const double duration = p_.durations[row + entry.label], rate = p_.rates[row + entry.label];
        const double widest = std::max(rate - entry.lowest, entry.highest - rate);
        const double bonus = std::max(rate_weight, 0.0) * widest * widest;
        if (so_far + bonus + hopes_[row + entry.label] < cutoff) return true;
        double& floor = floors_[entry.target];
        if (so_far + bonus + duration < std::max(cutoff, floor)) return false;
        double best = kForbidden<double>;
        Index record = -1;
        for (Index i = entry.first; i < entry.last; ++i) {
          const Token& token = from.tokens[i];
          const double change = rate - token.rate,
                       score = token.score + rate_weight * change * change;
          if (score > best) std::tie(best, record) = std::pair(score, token.record);
        }
        best += entry.weight + now.sums[entry.label] + duration;
        if (best > cutoff && best >= floor) {
          if (floor == kForbidden<double> && p_.beam < -kForbidden<double>)
            reached_.push_back(entry.target);
          cutoff = std::max(cutoff, best - p_.beam);
          floor = std::max(floor, best - kStateBeam * p_.beam);
          now.tokens.push_back(
              {best, rate, entry.target, entry.history, entry.label, length, entry.arc, record});
          if (Index(now.tokens.size()) > 2 * p_.max_active) cutoff = tighten(now.tokens, cutoff);
        }
        return false;
      });
    }
    survive(now.tokens, cutoff);
    for (Token& token : now.tokens) {
      records_.push_back({token.record, token.arc, t});
      token.record = records_.size() - 1;
    }
  }

  // Keeps the best `max_active`, and returns the score that it takes to be among them.
  double tighten(std::vector<Token>& tokens, double cutoff) const {
    std::erase_if(tokens, [&](const Token& x) { return x.score < cutoff; });
    if (Index(tokens.size()) <= p_.max_active) return cutoff;
    const auto last = tokens.begin() + p_.max_active - 1;
    std::ranges::nth_element(tokens, last, std::greater(), &Token::score);
    tokens.resize(p_.max_active);
    return tokens.back().score;
  }

  void survive(std::vector<Token>& tokens, double cutoff) {
    std::erase_if(tokens, [&](const Token& x) { return x.score < floors_[x.state]; });
    tighten(tokens, cutoff);
    for (Index state : reached_) floors_[state] = kForbidden<double>;
    reached_.clear();
    const auto cell = [](const Token& x) {
      return std::tuple(x.state, x.history, x.label, x.length);
    };
    std::ranges::sort(tokens, {}, [&](const Token& x) { return std::pair(cell(x), -x.score); });
    tokens.erase(std::ranges::unique(tokens, {}, cell).begin(), tokens.end());
  }

  // Drops the records that no token within the window leads to.
  void collect() {
    std::vector<Index> moved(records_.size() + 1, -1);  // shifted by one, so that -1 stays
    for (const Frame& frame : window_) {
      for (const Token& token : frame.tokens) {
        for (Index i = token.record; i >= 0 && moved[i + 1] < 0; i = records_[i].previous) {
          moved[i + 1] = 0;
        }
      }
    }
    Index size = 0;
    for (std::size_t i = 0; i < records_.size(); ++i) {
      if (moved[i + 1] < 0) continue;
      Record& record = records_[moved[i + 1] = size++] = records_[i];
      record.previous = moved[record.previous + 1];
    }
    records_.resize(size);
    for (Frame& frame : window_) {
      for (Token& token : frame.tokens) token.record = moved[token.record + 1];
    }
    limit_ = std::max(limit_, 4 * records_.size());
  }

  const SecondOrderProblem p_;
  const NgramFeatures& ngrams_;
  std::vector<Index> first_arc_;  // out of each state, and one past the last
  std::vector<double> hopes_;     // the best duration score of each length and all above it
  std::vector<double> floors_;    // the cutoff within each state
  std::vector<Index> reached_;    // the states that have one
  std::vector<Frame> window_;
  std::vector<Record> records_;
  std::size_t limit_ = 1 << 16;
};

}  // namespace ssvm
