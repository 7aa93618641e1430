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
//
// With `chains`, a segment also scores its best path through its label's HMM states, in order, as
// in hmm_segments.h. It may then last longer than L, and has the duration and the rate of L. Such
// segments have the same future if they are on one arc with one history, and so are merged.
#pragma once

#include <cmath>
#include <map>
#include <numeric>
#include <span>
#include <tuple>
#include <utility>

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
  const double* state_scores;  // [frames, width], finite
  const Index* chains;         // [labels, depth], padded with -1
  Index width, depth;          // a depth of 0 means no chains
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
    // [labels, depth] and [labels]: the HMMs that begin here, and the frame that each has reached.
    std::vector<double> alphas;
    std::vector<Index> reached;
  };
  // A segment of more than L frames: for each state, its score and the record before it.
  struct Lingering {
    Index label, target;
    std::vector<std::pair<double, Index>> states;
  };
  struct Record {
    Index previous, arc, frame;
  };

  Frame& at(Index t) { return window_[t % window_.size()]; }

  void open(Index t) {
    auto& [tokens, entries, sums, alphas, reached] = at(t);
    entries.clear();
    alphas.resize(p_.labels * p_.depth);
    reached.assign(p_.depth ? p_.labels : 0, t);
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

  std::span<const Index> chain(Index label) const {
    const Index* first = p_.chains + label * p_.depth;
    return {first, std::find(first, first + p_.depth, -1)};
  }

  // The scores of a label's states, for a segment from `from` that has `length` frames up to t.
  std::span<const double> advance(Frame& from, Index label, Index t, Index length) const {
    static constexpr double kNothing = 0;
    if (!p_.depth) return {&kNothing, 1};
    const auto states = chain(label);
    const std::span alpha(&from.alphas[label * p_.depth], states.size());
    if (std::exchange(from.reached[label], t) == t) return alpha;
    if (length == 1) std::ranges::fill(alpha, kForbidden<double>), alpha[0] = 0;
    for (Index k = std::min<Index>(length, alpha.size()) - 1; k >= 0; --k) {
      alpha[k] = std::max(alpha[k], alpha[std::max<Index>(k - 1, 0)]) +
                 p_.state_scores[(t - 1) * p_.width + states[k]];
    }
    return alpha;
  }

  // The best of an entry's tokens, with the change to `rate`, and its record.
  static std::pair<double, Index> best_before(const Frame& from, const Entry& entry, double rate,
                                              double rate_weight) {
    std::pair<double, Index> best{kForbidden<double>, -1};
    for (Index i = entry.first; i < entry.last; ++i) {
      const Token& token = from.tokens[i];
      const double change = rate - token.rate, score = token.score + rate_weight * change * change;
      if (score > best.first) best = {score, token.record};
    }
    return best;
  }

  void offer(std::vector<Token>& tokens, const Token& token, double& cutoff) {
    double& floor = floors_[token.state];
    if (!(token.score > cutoff && token.score >= floor)) return;
    if (floor == kForbidden<double> && p_.beam < -kForbidden<double>)
      reached_.push_back(token.state);
    cutoff = std::max(cutoff, token.score - p_.beam);
    floor = std::max(floor, token.score - kStateBeam * p_.beam);
    tokens.push_back(token);
    if (Index(tokens.size()) > 2 * p_.max_active) cutoff = tighten(tokens, cutoff);
  }

  void close_lingering(Index t, double& cutoff) {
    Frame& now = at(t);
    for (auto& [key, segment] : lingering_) {
      auto& [label, target, states] = segment;
      const auto labels = chain(label);
      for (Index k = states.size() - 1; k >= 0; --k) {
        if (k && states[k - 1].first > states[k].first) states[k] = states[k - 1];
        states[k].first += p_.state_scores[(t - 1) * p_.width + labels[k]];
      }
      const double rate = p_.rates[(p_.longest - 1) * p_.labels + label];
      offer(now.tokens,
            {states.back().first + now.sums[label], rate, target, key.second, label, p_.longest,
             key.first, states.back().second},
            cutoff);
    }
  }

  void linger(const Entry& entry, std::span<const double> alpha, double score, Index record) {
    Lingering& segment = lingering_[{entry.arc, entry.history}];
    segment.label = entry.label, segment.target = entry.target;
    segment.states.resize(alpha.size(), {kForbidden<double>, -1});
    for (std::size_t k = 0; k < alpha.size(); ++k) {
      if (score + alpha[k] > segment.states[k].first)
        segment.states[k] = {score + alpha[k], record};
    }
  }

  void close(Index t) {
    Frame& now = at(t);
    now.sums = at(t - 1).sums;
    for (Index c = 0; c < p_.labels; ++c) now.sums[c] += p_.emissions[(t - 1) * p_.labels + c];
    now.tokens.clear();
    double cutoff = kForbidden<double>;
    close_lingering(t, cutoff);
    for (Index length = 1; length <= std::min(t, p_.longest); ++length) {
      Frame& from = at(t - length);
      const Index row = (length - 1) * p_.labels;
      const double rate_weight = length < t ? p_.rate_weight : 0;
      const bool lingers = p_.depth && length == p_.longest;
      std::erase_if(from.entries, [&](const Entry& entry) {
        const auto alpha = advance(from, entry.label, t, length);
        const double duration = p_.durations[row + entry.label], rate = p_.rates[row + entry.label];
        const double widest = std::max(rate - entry.lowest, entry.highest - rate);
        const double most =
            entry.top + now.sums[entry.label] + std::max(rate_weight, 0.0) * widest * widest;
        if (most + std::ranges::max(alpha) + hopes_[row + entry.label] < cutoff) return true;
        if (!lingers && most + alpha.back() + duration < std::max(cutoff, floors_[entry.target]))
          return false;
        const auto [before, record] = best_before(from, entry, rate, rate_weight);
        if (lingers) linger(entry, alpha, before + entry.weight + duration, record);
        const double score =
            before + (entry.weight + now.sums[entry.label] + duration) + alpha.back();
        offer(now.tokens,
              {score, rate, entry.target, entry.history, entry.label, length, entry.arc, record},
              cutoff);
        return false;
      });
    }
    std::erase_if(lingering_, [&](const auto& x) {
      return std::ranges::max(x.second.states).first + now.sums[x.second.label] < cutoff;
    });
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
    const auto same = [&](const Token& a, const Token& b) { return cell(a) == cell(b); };
    tokens.erase(std::unique(tokens.begin(), tokens.end(), same), tokens.end());
  }

  template <class Visit>
  void for_lingering(Visit visit) {
    for (auto& [key, segment] : lingering_) {
      for (auto& [score, record] : segment.states) visit(record);
    }
  }

  // Drops the records that no token within the window leads to.
  void collect() {
    std::vector<Index> moved(records_.size() + 1, -1);  // shifted by one, so that -1 stays
    const auto keep = [&](Index i) {
      for (; i >= 0 && moved[i + 1] < 0; i = records_[i].previous) moved[i + 1] = 0;
    };
    for (const Frame& frame : window_) {
      for (const Token& token : frame.tokens) keep(token.record);
    }
    for_lingering(keep);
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
    for_lingering([&](Index& record) { record = moved[record + 1]; });
    limit_ = std::max(limit_, 4 * records_.size());
  }

  const SecondOrderProblem p_;
  const NgramFeatures& ngrams_;
  std::vector<Index> first_arc_;  // out of each state, and one past the last
  std::vector<double> hopes_;     // the best duration score of each length and all above it
  std::vector<double> floors_;    // the cutoff within each state
  std::vector<Index> reached_;    // the states that have one
  std::vector<Frame> window_;
  std::map<std::pair<Index, Index>, Lingering> lingering_;  // by arc and history
  std::vector<Record> records_;
  std::size_t limit_ = 1 << 16;
};

}  // namespace ssvm
