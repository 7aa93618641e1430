// The best CTC path along a long transcript, with the recurrence and the ties of ctc_alignments.h,
// but without its table of T U cells.
//
// No path scores more at a frame than the best of the transcript's labels does. So a place's
// *regret*, the sum of those bests less its score, can only grow. A beam search finds some whole
// path, and a place whose regret exceeds that path's cannot lie on the best one. The exact search
// keeps only the band between such places, and saves it every K frames. The way back then computes
// each K frames again, for the K places that can lead to where the path is known to go on.
#pragma once

#include <cmath>
#include <vector>

#include "common/ctc_scores.h"
#include "cpu/math/interrupts.h"

namespace ssvm {

template <class T>
class LongCtcAlignment {
 public:
  explicit LongCtcAlignment(const CtcScores<T>& scores)
      : scores_(scores),
        length_(scores.frames.length),
        size_(scores.text.size),
        labels_(scores.text.tokens, scores.text.tokens + size_),
        skips_(size_ + 1),
        places_(size_ + 2) {
    for (Index u = 0; u < size_; ++u) skips_[u] = scores.skips_blank(u);
    labels_.push_back(scores.blank);  // for the place after the last token, which leads nowhere
  }

  // The score, -inf or NaN. The path is written only if that is finite.
  double find(Index* path) {
    if (const double most = sum_bests(); !std::isfinite(most)) return most;
    // The slack is far more than the two sums can differ by in rounding.
    regret_ = ceilings_.back() - beam_search() + 1e-9 * magnitude_;
    const Index stride = std::cbrt(double(length_) * size_) + 1;
    std::vector<Band> saved;
    restore(Band());
    for (Index t = 0; t < length_; ++t) {
      if (t % stride == 0) saved.push_back({low_, {&at(low_), &at(high_) + 1}});
      advance<false>(t, nullptr);
      if (!narrow(t + 1, ceilings_[t + 1] - regret_)) return kForbidden<double>;
    }
    const double total = final_score();
    if (!std::isfinite(total)) return total;
    Index state = 2 * size_ - (at(size_ - 1).token > at(size_).blank);
    for (Index end = length_; !saved.empty(); saved.pop_back()) {
      const Index first = (saved.size() - 1) * stride;
      state = trace(saved.back(), first, end, state, path);
      end = first;
    }
    return total;
  }

 private:
  static constexpr double kBeam = 100;
  static constexpr Index kWidestBeam = 256;  // places
  enum Move : unsigned char { kReadyFromToken = 1, kEntered = 2 };

  struct Place {
    double blank = kForbidden<double>, token = kForbidden<double>;
    double best() const { return std::max(blank, token); }
  };

  struct Band {
    Index low = 0;
    std::vector<Place> places = {{0, kForbidden<double>}};
  };

  Place& at(Index u) { return places_[u + 1]; }
  double final_score() { return std::max(at(size_).blank, at(size_ - 1).token); }

  double emitted(Index t, Index label) const {
    const Frames& frames = scores_.frames;
    const double x = scores_.emissions.value[t * frames.labels + label];
    return frames.known(t) ? x + frames.cost(t, label) : x;
  }

  // Fills `ceilings_`. Gives their last, which is NaN if a score that a path can take is.
  double sum_bests() {
    std::vector<Index> used = labels_;
    std::sort(used.begin(), used.end());
    used.erase(std::unique(used.begin(), used.end()), used.end());
    ceilings_.assign(1, 0);
    for (Index t = 0; t < length_; ++t) {
      double best = kForbidden<double>;
      for (Index label : used) {
        const double x = emitted(t, label);
        if (!(x < -kForbidden<double>)) return kUndefined;
        best = std::max(best, x);
      }
      ceilings_.push_back(ceilings_.back() + best);
      magnitude_ += std::abs(best);
    }
    return ceilings_.back() < -kForbidden<double> ? ceilings_.back() : kUndefined;
  }

  // The score of some whole path, or -inf.
  double beam_search() {
    restore(Band());
    for (Index t = 0; t < length_; ++t) {
      advance<false>(t, nullptr);
      if (!narrow(t + 1, kForbidden<double>)) return kForbidden<double>;
      double best = kForbidden<double>;
      for (Index u = low_; u <= high_; ++u) best = std::max(best, at(u).best());
      narrow(t + 1, best - kBeam);
      while (high_ - low_ >= kWidestBeam)
        at(at(low_).best() < at(high_).best() ? low_++ : high_--) = Place();
    }
    magnitude_ += std::isfinite(final_score()) ? std::abs(final_score()) : 0;
    return final_score();
  }

  void restore(const Band& band) {
    for (Index u = low_; u <= high_; ++u) at(u) = Place();
    std::copy(band.places.begin(), band.places.end(), &at(band.low));
    low_ = band.low;
    high_ = low_ + band.places.size() - 1;
  }

  // Takes frame t. moves[high_ - u] tells how the paths came into place u.
  template <bool kRecords>
  void advance(Index t, unsigned char* moves) {
    interrupts_.poll();
    high_ = std::min(high_ + 1, size_);
    const double pause = emitted(t, scores_.blank);
    for (Index u = high_; u >= low_; --u) {
      const auto [blank, token] = at(u);
      const double before = at(u - 1).token, ready = std::max(blank, before);
      const double entering = skips_[u] ? ready : blank;
      at(u) = {ready + pause, std::max(token, entering) + emitted(t, labels_[u])};
      if constexpr (kRecords)
        moves[high_ - u] = (before > blank) * kReadyFromToken + (entering > token) * kEntered;
    }
  }

  // Drops from the band's ends what scores under `least` after t frames, or has too few left.
  // Tells whether anything remains.
  bool narrow(Index t, double least) {
    const auto is_lost = [&](Index u) {
      const double best = at(u).best();
      return best < least || best == kForbidden<double> || size_ - 1 - u > length_ - t;
    };
    while (low_ <= high_ && is_lost(low_)) at(low_++) = Place();
    while (low_ <= high_ && is_lost(high_)) at(high_--) = Place();
    return low_ <= high_;
  }

  // Writes the frames from `first` to `end` of the path that is in `state` at the last of them, and
  // gives its state at the frame before. Token u is state 2 u + 1, and the blank before it 2 u.
  Index trace(const Band& band, Index first, Index end, Index state, Index* path) {
    const Index count = end - first, last = state / 2, width = count + 2;
    std::vector<unsigned char> moves(count * width);
    std::vector<Index> highs(count);
    restore(band);
    for (Index t = first; t < end; ++t) {
      while (low_ < last - (end - t)) at(low_++) = Place();
      while (high_ > last) at(high_--) = Place();
      advance<true>(t, &moves[(t - first) * width]);
      highs[t - first] = high_;
      narrow(t + 1, ceilings_[t + 1] - regret_);
    }
    for (Index t = end - 1; t >= first; --t) {
      path[t] = 2 * state;
      const Index u = state / 2;
      const int move = moves[(t - first) * width + highs[t - first] - u];
      const bool in_token = state % 2;
      if (in_token && !(move & kEntered)) continue;
      state = 2 * u - ((move & kReadyFromToken) && (!in_token || skips_[u]));
    }
    return state;
  }

  const CtcScores<T>& scores_;
  const Index length_, size_;
  std::vector<Index> labels_;
  std::vector<unsigned char> skips_;
  std::vector<Place> places_;     // all but those from low_ to high_ are empty
  std::vector<double> ceilings_;  // the most that a path can score in so many frames
  Index low_ = 0, high_ = 0;
  double magnitude_ = 0, regret_ = 0;
  Interrupts interrupts_;
};

}  // namespace ssvm
