// What a search that is still under way has heard since some frame.
//
// Its open paths are cut back to their last whole words. Forward-backward over the links after that
// frame gives their posteriors, with the best score up to it in place of a sum.
#pragma once

#include <cmath>

#include "cpu/decoding/history.h"

namespace ssvm {

struct RecentWords {
  using Word = std::pair<Index, std::vector<WordLattice::Phone>>;  // its first frame, its phones
  using Span = std::tuple<Index, Index, Index, double>;  // mark, first frame, end, posterior

  std::vector<Word> best;
  std::vector<Span> spans;

  // `finals` are records that end words, each once, with the score of the best way on from there.
  RecentWords(const History& history, const std::vector<std::pair<Id, double>>& finals, double beam,
              Index since) {
    if (finals.empty()) return;
    const auto [regrets, links] = history.traced(finals, beam, since);
    std::map<Index, double> forward, backward;
    for (auto [i, regret] : regrets) {
      forward[i] = history.frame(i) <= since || i < 0 ? history.total(i) : kForbidden<double>;
      backward[i] = kForbidden<double>;
    }
    Index last = finals[0].first;
    double top = kForbidden<double>, total = kForbidden<double>;
    for (auto [i, end] : finals) {
      if (regrets.contains(i)) backward[i] = end;
      if (history.total(i) + end > top) top = history.total(last = i) + end;
    }
    for (const auto& [from, to, score, phones] : links) {
      add(backward[from], score + backward[to]);
      if (to != last) continue;
      best.emplace_back(history.frame(from), phones);  // a node's best link comes first
      last = from;
    }
    std::ranges::reverse(best);
    for (auto link = links.rbegin(); link != links.rend(); ++link)
      add(forward[std::get<1>(*link)], forward[std::get<0>(*link)] + std::get<2>(*link));
    for (auto [i, end] : finals) {
      if (regrets.contains(i)) add(total, forward[i] + end);
    }
    for (const auto& [from, to, score, phones] : links) {
      const double share = std::exp(forward[from] + score + backward[to] - total);
      if (share > kNegligible)
        spans.emplace_back(std::get<0>(phones.back()), history.frame(from), history.frame(to),
                           share);
    }
  }

 private:
  static constexpr double kNegligible = 1e-5;

  static void add(double& sum, double x) {
    const auto [low, high] = std::minmax({sum, x});
    sum = low > kForbidden<double> ? high + std::log1p(std::exp(low - high)) : high;
  }
};

}  // namespace ssvm
