// The phones that a beam search has finished, and the word lattice that they form.
#pragma once

#include <map>
#include <set>
#include <tuple>

#include "common/call.h"

namespace ssvm {

// What ends together with a phone.
enum class Ending : Index { kPhone, kWord, kSilence };

// Both of its indices point to earlier records, or are -1.
struct Record {
  Index previous;  // the phone before
  Index rival;     // the next of the worse ways to end a word in this state at this frame
  Index mark, frame;
  double total, acoustic;  // since the first frame; the second is not scaled
};

struct WordLattice {
  using Phone = std::tuple<Index, Index, double>;  // mark, end frame, acoustic score
  using Link = std::tuple<Index, Index, double, std::vector<Phone>>;  // from, to, total score

  std::vector<Index> frames;  // of each node; the first is the start, and the last the end
  std::vector<Link> links;
};

class History {
 public:
  explicit History(const std::vector<Ending>& endings) : endings_(endings) {}

  Index add(const Record& record) {
    records_.push_back(record);
    return records_.size() - 1;
  }

  bool is_crowded() const { return records_.size() > limit_; }

  // Drops the records that no root leads to. for_roots(visit) must call visit(Index&) on each.
  template <class ForRoots>
  void collect(ForRoots for_roots) {
    std::vector<Index> moved(records_.size(), -1);
    auto keep = [&](Index i) {
      if (i >= 0) moved[i] = 0;
    };
    auto redirect = [&](Index& i) { i = i < 0 ? i : moved[i]; };
    for_roots(keep);
    for (Index i = records_.size() - 1; i >= 0; --i) {
      if (moved[i] < 0) continue;
      keep(records_[i].previous);
      keep(records_[i].rival);
    }
    Index size = 0;
    for (std::size_t i = 0; i < records_.size(); ++i) {
      if (moved[i] < 0) continue;
      Record& record = records_[moved[i] = size++] = records_[i];
      redirect(record.previous);
      redirect(record.rival);
    }
    records_.resize(size);
    for_roots(redirect);
    limit_ = std::max(limit_, 2 * records_.size());
  }

  // The links on paths within `beam` of the best. `finals` are records with their end weights.
  WordLattice lattice(const std::vector<std::pair<Index, double>>& finals, double beam) const {
    if (finals.empty()) return {};
    double best = kForbidden<double>;
    for (auto [i, end] : finals) best = std::max(best, records_[i].total + end);
    // For each node, how far the best path through it falls short. The best path has exactly 0.
    std::map<Index, double> regrets;
    for (auto [i, end] : finals) {
      const double regret = best - (records_[i].total + end);
      if (regret <= beam && (beam > 0 || regrets.empty())) regrets[i] = regret;
    }
    const std::map<Index, double> ends(finals.begin(), finals.end());
    WordLattice lattice;
    std::vector<Index> rivals;
    for (auto node = regrets.rbegin(); node != regrets.rend() && node->first >= 0; ++node) {
      const auto [to, regret] = *node;
      rivals.clear();
      for (Index i = to; i >= 0; i = records_[i].rival) rivals.push_back(i);
      std::ranges::stable_sort(rivals, {}, [&](Index i) { return -records_[i].total; });
      std::set<std::pair<Index, Index>> seen;
      for (Index i : rivals) {
        const double shortfall = regret + (records_[to].total - records_[i].total);
        if (shortfall > beam) break;
        WordLattice::Link link = trace_word(i, to);
        const Index from = std::get<0>(link);
        if (!seen.emplace(from, records_[i].mark).second) continue;
        if (ends.contains(to)) std::get<2>(link) += ends.at(to);
        double& known = regrets.try_emplace(from, shortfall).first->second;
        known = std::min(known, shortfall);
        lattice.links.push_back(std::move(link));
      }
    }
    std::map<Index, Index> numbers;
    for (auto [i, regret] : regrets) {
      const Index frame = i < 0 ? 0 : records_[i].frame;
      const bool joined = ends.contains(i) && lattice.frames.back() == frame;
      if (!joined) lattice.frames.push_back(frame);
      numbers[i] = lattice.frames.size() - 1;
    }
    for (auto& [from, to, total, phones] : lattice.links)
      std::tie(from, to) = std::pair(numbers[from], numbers[to]);
    std::ranges::reverse(lattice.links);
    return lattice;
  }

 private:
  // The word that ends with record `last`, as a link from the record before it to `to`.
  WordLattice::Link trace_word(Index last, Index to) const {
    std::vector<WordLattice::Phone> phones;
    Index i = last;
    do {
      const Record& record = records_[i];
      i = record.previous;
      phones.emplace_back(record.mark, record.frame,
                          record.acoustic - (i < 0 ? 0 : records_[i].acoustic));
    } while (i >= 0 && endings_[records_[i].mark] == Ending::kPhone);
    std::ranges::reverse(phones);
    return {i, to, records_[last].total - (i < 0 ? 0 : records_[i].total), std::move(phones)};
  }

  const std::vector<Ending>& endings_;
  std::vector<Record> records_;
  std::size_t limit_ = 1 << 14;
};

}  // namespace ssvm
