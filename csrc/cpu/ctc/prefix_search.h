// CTC prefix beam search (Hannun et al. 2014, algorithm 1).
//
// A prefix is a text with its last token. B and N sum its paths that end in a blank and in that
// token. With p the probabilities of a frame, and y + c the text y with the token c after it:
//
//   B'(y)      = p(blank) (B(y) + N(y))
//   N'(y)     += p(last(y)) N(y)
//   N'(y + c) += p(c) (B(y) + N(y)),   without N(y) if c = last(y)
//
// Token sequences that spell one text, such as its divisions into subwords, share a prefix. Texts
// are compared by a hash of 64 bits. Each sum also keeps its best path, for the tokens' times.
//
// A PrefixSearch holds all that belongs to one utterance, and takes its frames one at a time.
#pragma once

#include <cmath>

#include "cpu/ctc/text_scorer.h"

namespace ssvm::ctc {

struct Pruning {
  Index beam;         // the most prefixes kept after a frame
  Index per_context;  // the most among those that have the same future; see recombine()
  double threshold;   // how far a prefix may be below the best
};

struct TokenSpan {
  Id token = kNone, start = 0, end = 0;
  float peak = 0;  // its highest log probability at those frames
};

struct Hypothesis {
  std::vector<TokenSpan> spans;
  double acoustic, score;
  Id history;
};

inline double log_add(double a, double b) {
  if (a < b) std::swap(a, b);
  return b > a - 20 ? a + std::log(1 + std::exp(b - a)) : a;  // the frames have only 7 digits
}

// A map from hashes to numbers that is quick to empty.
class HashSlots {
 public:
  void clear() {
    for (const std::size_t place : used_) slots_[place].value = kNone;
    used_.clear();
  }

  // A key that is new gets `value`, which must not be kNone.
  Id& find_or_add(std::uint64_t key, Id value) {
    if (4 * used_.size() >= slots_.size()) grow();
    std::size_t place = key & (slots_.size() - 1);
    for (; slots_[place].value != kNone; place = (place + 1) & (slots_.size() - 1)) {
      if (slots_[place].key == key) return slots_[place].value;
    }
    used_.push_back(place);
    slots_[place] = {key, value};
    return slots_[place].value;
  }

 private:
  struct Slot {
    std::uint64_t key = 0;
    Id value = kNone;
  };

  void grow() {
    HashSlots larger;
    larger.slots_.resize(2 * slots_.size());
    for (const std::size_t place : used_)
      larger.find_or_add(slots_[place].key, slots_[place].value);
    *this = std::move(larger);
  }

  std::vector<Slot> slots_ = std::vector<Slot>(64);
  std::vector<std::size_t> used_;
};

class PrefixSearch {
 public:
  PrefixSearch(const TextScorer& scorer, const Pruning& pruning)
      : scorer_(scorer), pruning_(pruning) {
    Prefix empty;
    empty.text = scorer.start();
    empty.blank.total = empty.blank.best = empty.total = 0;
    beam_.push_back(empty);
  }

  // `frame` holds a log probability for each token.
  void advance(const float* frame) {
    next_.clear();
    slots_.clear();
    cutoff_ = kForbidden<double>;
    crowd_ = 2 * pruning_.beam;
    for (const Prefix& prefix : beam_) stay(prefix, frame);
    if (!beam_.empty()) start_tokens(frame);
    prune();
    if (links_.size() > link_limit_) collect_links();
    ++time_;
  }

  // The best distinct texts, if the utterance were to end here.
  std::vector<Hypothesis> best(Index count) const {
    struct Ending {
      Text text;
      Paths paths;
      double score() const { return text.score + paths.total; }
    };
    std::vector<Ending> endings;
    HashSlots places;
    for (const Prefix& prefix : beam_) {
      Text text = prefix.text;
      if (!scorer_.finish(text)) continue;
      const Id place = places.find_or_add(text.hash, Id(endings.size()));
      if (place == Id(endings.size())) endings.push_back({text, {}});
      endings[place].paths.add(prefix.all());
    }
    std::stable_sort(endings.begin(), endings.end(),
                     [](const Ending& a, const Ending& b) { return a.score() > b.score(); });
    std::vector<Hypothesis> found;
    for (const Ending& ending : endings) {
      if (Index(found.size()) == count) break;
      found.push_back(
          {spans(ending.paths.last), ending.paths.total, ending.score(), ending.text.history});
    }
    return found;
  }

 private:
  struct Link {
    TokenSpan span;
    Id previous = kNone;  // in `links_`
  };

  struct Paths {
    double total = kForbidden<double>, best = kForbidden<double>;
    Link last;  // the last token of the best path

    Paths times(double score) const { return {total + score, best + score, last}; }

    void add(const Paths& other) {
      total = log_add(total, other.total);
      if (other.best <= best) return;
      best = other.best;
      last = other.last;
    }
  };

  struct Prefix {
    Text text;
    Id token = kNone;
    Id stored = kNone;  // where `links_` has the last token of all()
    Paths blank, spoken;
    double total = kForbidden<double>;  // of both, once the frame is done

    double score() const { return text.score + total; }

    Paths all() const {
      const Paths& better = spoken.best > blank.best ? spoken : blank;
      return {total, better.best, better.last};
    }
  };

  struct Ranked {
    double score;
    Id index;
    bool operator<(const Ranked& other) const {
      return score != other.score ? score > other.score : index < other.index;
    }
  };

  Prefix& successor(const Text& text, Id token) {
    const Id place = slots_.find_or_add(mix(text.hash, std::uint32_t(token)), Id(next_.size()));
    if (place == Id(next_.size())) next_.push_back({text, token, kNone, {}, {}});
    return next_[place];
  }

  // A hot phrase that has only begun may still fail, so it must not push other prefixes out.
  void note_score(const Text& text, double acoustic) {
    const double score = text.score - scorer_.advance(text) + acoustic;
    cutoff_ = std::max(cutoff_, score - pruning_.threshold);
  }

  void stay(const Prefix& prefix, const float* frame) {
    Prefix& next = successor(prefix.text, prefix.token);
    next.blank = prefix.all().times(frame[scorer_.blank()]);
    if (prefix.token != kNone) {
      next.spoken = prefix.spoken.times(frame[prefix.token]);
      TokenSpan& span = next.spoken.last.span;
      span.end = time_ + 1;
      span.peak = std::max(span.peak, frame[prefix.token]);
    }
    note_score(next.text, std::max(next.blank.total, next.spoken.total));
  }

  // The likeliest token goes first, since what it finds rules most of the others out.
  void start_tokens(const float* frame) {
    const Id blank = scorer_.blank();
    const Id likeliest = Id(std::max_element(frame, frame + scorer_.tokens()) - frame);
    if (likeliest != blank) start_token(likeliest, frame[likeliest]);
    const double least = cutoff_ - beam_[0].score();
    tokens_.clear();
    for (Id token = 0; token < scorer_.tokens(); ++token) {
      if (frame[token] > least && token != likeliest && token != blank)
        tokens_.push_back({frame[token], token});
    }
    std::sort(tokens_.begin(), tokens_.end());
    for (const Ranked& token : tokens_) start_token(token.index, frame[token.index]);
  }

  void start_token(Id token, float log_probability) {
    for (Prefix& prefix : beam_) {
      if (prefix.score() + log_probability <= cutoff_) break;
      const bool repeats = token == prefix.token;
      Paths paths = (repeats ? prefix.blank : prefix.all()).times(log_probability);
      Text text = prefix.text;
      if (!scorer_.append(text, token) || text.score + paths.total <= cutoff_) continue;
      if (!repeats && prefix.stored == kNone) prefix.stored = store(paths.last);
      const Id previous = repeats ? store(paths.last) : prefix.stored;
      paths.last = {{token, time_, time_ + 1, log_probability}, previous};
      successor(text, token).spoken.add(paths);
      note_score(text, paths.total);
    }
    if (Index(next_.size()) > crowd_) raise_cutoff();
  }

  // To a score that `beam` prefixes have reached already.
  void raise_cutoff() {
    ranked_.clear();
    for (const Prefix& prefix : next_)
      ranked_.push_back({prefix.text.score + std::max(prefix.blank.total, prefix.spoken.total), 0});
    std::nth_element(ranked_.begin(), ranked_.begin() + pruning_.beam, ranked_.end());
    cutoff_ = std::max(cutoff_, ranked_[pruning_.beam].score);
    crowd_ = Index(next_.size()) + pruning_.beam;
  }

  // Leaves `beam_` sorted, best first. The best prefix that may end is always kept, so that there
  // is a result even if the audio stops within a word of the lexicon.
  void prune() {
    ranked_.clear();
    Ranked ending{kForbidden<double>, kNone};
    for (Id i = 0; i < Id(next_.size()); ++i) {
      Prefix& prefix = next_[i];
      prefix.total = log_add(prefix.blank.total, prefix.spoken.total);
      const double score = prefix.score();
      if (score >= cutoff_ && score > kForbidden<double>) ranked_.push_back({score, i});
      if (score > ending.score && scorer_.may_end(prefix.text)) ending = {score, i};
    }
    std::sort(ranked_.begin(), ranked_.end());
    if (Index(ranked_.size()) > pruning_.beam / 16) recombine();
    if (ending.index != kNone && (ranked_.empty() || ranked_.back() < ending))
      ranked_.push_back(ending);
    beam_.clear();
    for (const Ranked& kept : ranked_) beam_.push_back(next_[kept.index]);
  }

  // Without this, the beam fills with variants of words that are long past. A dropped prefix could
  // still have gained paths, so a beam that is nearly empty is left alone: a huge one is exact.
  void recombine() {
    slots_.clear();
    Index kept = 0;
    for (std::size_t i = 0; i < ranked_.size() && kept < pruning_.beam; ++i) {
      const Prefix& prefix = next_[ranked_[i].index];
      Id& count = slots_.find_or_add(mix(prefix.text.context(), std::uint32_t(prefix.token)), 0);
      if (count++ < pruning_.per_context) ranked_[kept++] = ranked_[i];
    }
    ranked_.resize(kept);
  }

  Id store(const Link& link) {
    links_.push_back(link);
    return Id(links_.size()) - 1;
  }

  // Drops the links that no prefix leads back to. A link comes after the one that it points to.
  void collect_links() {
    std::vector<Id> places(links_.size(), kNone);
    for (const Prefix& prefix : beam_) {
      for (Id at : {prefix.blank.last.previous, prefix.spoken.last.previous}) {
        for (; at != kNone && places[at] == kNone; at = links_[at].previous) places[at] = 0;
      }
    }
    const auto repoint = [&](Link& link) {
      if (link.previous != kNone) link.previous = places[link.previous];
    };
    Id kept = 0;
    for (std::size_t at = 0; at < places.size(); ++at) {
      if (places[at] == kNone) continue;
      places[at] = kept;
      repoint(links_[kept++] = links_[at]);
    }
    links_.resize(kept);
    for (Prefix& prefix : beam_) {
      repoint(prefix.blank.last);
      repoint(prefix.spoken.last);
    }
    link_limit_ = 2 * links_.size() + kFewLinks;
  }

  std::vector<TokenSpan> spans(Link link) const {
    std::vector<TokenSpan> found;
    for (; link.span.token != kNone; link = links_[link.previous]) found.push_back(link.span);
    std::reverse(found.begin(), found.end());
    return found;
  }

  static constexpr std::size_t kFewLinks = 1 << 14;

  const TextScorer& scorer_;
  Pruning pruning_;
  Id time_ = 0;
  std::vector<Prefix> beam_;
  std::vector<Link> links_;
  std::size_t link_limit_ = kFewLinks;

  // Working memory of one frame.
  std::vector<Prefix> next_;
  std::vector<Ranked> tokens_, ranked_;
  HashSlots slots_;
  double cutoff_ = 0;
  Index crowd_ = 0;  // how many successors there may be before the cutoff is raised
};

}  // namespace ssvm::ctc
