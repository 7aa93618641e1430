// The phones that a beam search has finished, and the word lattice that they form.
#pragma once

#include <algorithm>
#include <queue>
#include <set>
#include <tuple>

#include "cpu/decoding/beam_graph.h"

namespace ssvm {

// The end of a phone, or a meeting of paths within one. Its links point to earlier records, or are
// -1.
struct Record {
  double total, acoustic;  // since the first frame; the second is not scaled
  Id previous;
  Id rival;             // the next of the worse ways to be in this place at this frame
  Id mark, frame;       // the mark is the unit that ends here, or -1
  std::uint32_t words;  // a hash of the last word, and of the language model's state after it
};

struct WordLattice {
  using Phone = std::tuple<Index, Index, double>;  // mark, end frame, acoustic score
  using Link = std::tuple<Index, Index, double, std::vector<Phone>>;  // from, to, total score

  std::vector<Index> frames;  // of each node; the first is the start, and the last the end
  std::vector<Link> links;
};

class History {
 public:
  // With `by_words`, of a word's links into one node that follow the same words, one is kept.
  History(std::span<const BeamGraph::Unit> units, bool by_words)
      : units_(units), by_words_(by_words) {}

  Id add(const Record& record) {
    records_.push_back(record);
    return records_.size() - 1;
  }

  bool is_crowded() const { return records_.size() > limit_; }

  // The record at which the last word up to record i ends, or -1.
  Id last_word(Id i) const {
    while (!ends_word(i)) i = records_[i].previous;
    return i;
  }

  // Drops the records that no root leads to. for_roots(visit) must call visit(Id&) on each.
  template <class ForRoots>
  void collect(ForRoots for_roots) {
    std::vector<Id> moved(records_.size(), -1);
    auto keep = [&](Index i) {
      if (i >= 0) moved[i] = 0;
    };
    auto redirect = [&](Id& i) { i = i < 0 ? i : moved[i]; };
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

  Index frame(Index i) const { return i < 0 ? 0 : records_[i].frame; }
  double total(Index i) const { return i < 0 ? 0 : records_[i].total; }

  struct Traced {
    // For each node, how far the best path through it falls short. The best path has exactly 0.
    std::map<Index, double> regrets;
    std::vector<WordLattice::Link> links;  // between records: into the last first, and best first
  };

  // The links that end after frame `since`, on paths within `beam` of the best. `finals` are
  // records with their end weights.
  Traced traced(const std::vector<std::pair<Id, double>>& finals, double beam, Index since) const {
    double best = kForbidden<double>;
    for (auto [i, end] : finals) best = std::max(best, total(i) + end);
    Traced found;
    auto& regrets = found.regrets;
    for (auto [i, end] : finals) {
      const double regret = best - (total(i) + end);
      if (regret <= beam && (beam > 0 || regrets.empty())) regrets[i] = regret;
    }
    for (auto node = regrets.rbegin(); node != regrets.rend() && node->first >= 0; ++node) {
      if (frame(node->first) <= since) break;
      trace_words(node->first, node->second, beam, [&](WordLattice::Link link, double shortfall) {
        double& known = regrets.try_emplace(std::get<0>(link), shortfall).first->second;
        known = std::min(known, shortfall);
        found.links.push_back(std::move(link));
      });
    }
    return found;
  }

  // All of those links, between nodes that are numbered in order.
  WordLattice lattice(const std::vector<std::pair<Id, double>>& finals, double beam) const {
    if (finals.empty()) return {};
    auto [regrets, links] = traced(finals, beam, -1);
    const std::map<Index, double> ends(finals.begin(), finals.end());
    WordLattice lattice{{}, std::move(links)};
    for (auto& [from, to, total, phones] : lattice.links) {
      if (ends.contains(to)) total += ends.at(to);
    }
    std::map<Index, Index> numbers;
    for (auto [i, regret] : regrets) {
      const bool joined = ends.contains(i) && lattice.frames.back() == frame(i);
      if (!joined) lattice.frames.push_back(frame(i));
      numbers[i] = lattice.frames.size() - 1;
    }
    for (auto& [from, to, total, phones] : lattice.links)
      std::tie(from, to) = std::pair(numbers[from], numbers[to]);
    std::ranges::reverse(lattice.links);
    return lattice;
  }

 private:
  // A record on a way back from a node.
  struct Step {
    Id record, later;  // the second is the step before this one, or -1
    Id last;           // the record that ends the word
    double lost;       // of the total, by turning to rivals within the word
    double offset;     // makes the record's acoustic score comparable with that of `last`
  };

  bool ends_word(Id i) const {
    return i < 0 || (records_[i].mark >= 0 && units_[records_[i].mark].ending != Ending::kPhone);
  }

  // visit(link, shortfall) for the words into node `to`, best first, as far as `beam` allows.
  template <class Visit>
  void trace_words(Id to, double regret, double beam, Visit visit) const {
    std::vector<Step> steps;
    std::priority_queue<std::pair<double, Id>> queue;  // minus the shortfall, and a step
    auto add = [&](const Step& step) {
      const double shortfall =
          regret + (records_[to].total - records_[step.last].total) + step.lost;
      if (shortfall > beam) return;
      queue.emplace(-shortfall, steps.size());
      steps.push_back(step);
    };
    std::vector<Id> rivals;
    for (Id i = to; i >= 0; i = records_[i].rival) rivals.push_back(i);
    for (auto i = rivals.rbegin(); i != rivals.rend(); ++i) add({*i, -1, *i, 0, 0});
    std::set<std::pair<Id, Id>> seen;
    std::set<std::pair<std::uint32_t, Id>> seen_words;
    while (!queue.empty()) {
      const auto [key, s] = queue.top();
      queue.pop();
      const Step step = steps[s];
      const Id from = records_[step.record].previous, mark = records_[step.last].mark;
      if (!seen.emplace(from, mark).second) continue;
      if (!ends_word(from)) {
        const Record& winner = records_[from];
        for (Id i = winner.rival; i >= 0; i = records_[i].rival) {
          add({i, s, step.last, step.lost + (winner.total - records_[i].total),
               step.offset + (winner.acoustic - records_[i].acoustic)});
        }
        add({from, s, step.last, step.lost, step.offset});
      } else if (!by_words_ ||
                 seen_words.emplace(from < 0 ? 0 : records_[from].words, mark).second) {
        visit(link(steps, s, to), -key);
      }
    }
  }

  // The word that begins with step s.
  WordLattice::Link link(const std::vector<Step>& steps, Id s, Id to) const {
    const Step& first = steps[s];
    const Id from = records_[first.record].previous;
    const Record origin = from < 0 ? Record{} : records_[from];
    std::vector<WordLattice::Phone> phones;
    for (double before = origin.acoustic + first.offset; s >= 0; s = steps[s].later) {
      const Record& record = records_[steps[s].record];
      if (record.mark < 0) continue;
      const double after = record.acoustic + steps[s].offset;
      phones.emplace_back(record.mark, record.frame, after - before);
      before = after;
    }
    return {from, to, records_[first.last].total - first.lost - origin.total, std::move(phones)};
  }

  const std::span<const BeamGraph::Unit> units_;
  const bool by_words_;
  std::vector<Record> records_;
  std::size_t limit_ = 1 << 14;
};

}  // namespace ssvm
