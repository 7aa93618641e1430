// What a CTC decoder reads and never changes: its tokens, words, n-grams and hot words.
#pragma once

#include <span>

#include "cpu/ctc/byte_trie.h"

namespace ssvm::ctc {

// A back-off model as a trie, as `Histories` in language/automaton.py describes it. Node n has the
// children first_child[n] to first_child[n + 1], in the order of their last `words`.
struct Ngrams {
  std::span<const Id> first_child, words, suffixes, shortened;
  std::span<const float> scores, backoffs;  // finite
  Id unknown, end;                          // the numbers of <unk> and </s>, or kNone
  double unknown_score;                     // the unigram of <unk>, or what stands in for it

  void check() const {
    const Index size = words.size();
    require(size > 0 && first_child.size() == words.size() + 1 && suffixes.size() == words.size() &&
                shortened.size() == words.size() && scores.size() == words.size() &&
                backoffs.size() == words.size(),
            "the arrays of the n-grams differ in length");
    for (Index node = 0; node < size; ++node) {
      require_range("first_child", first_child[node], 1, size);
      require_range("first_child", first_child[node + 1], first_child[node], size);
      require_range("suffixes", suffixes[node], 0, std::max<Index>(node - 1, 0));
      require_range("shortened", shortened[node], 0, node);
    }
  }

  // The word's log probability after `history`, which it moves on.
  double step(Id& history, Id word) const {
    for (double total = 0;; history = suffixes[history]) {
      const Id* last = words.data() + first_child[history + 1];
      const Id* found = std::lower_bound(words.data() + first_child[history], last, word);
      if (found != last && *found == word) {
        history = shortened[found - words.data()];
        return total + scores[found - words.data()];
      }
      if (history == 0) return total + unknown_score;
      total += backoffs[history];
    }
  }
};

// An n-gram of the bytes of a word, which lists every one of its columns after each history.
struct Spelling {
  std::span<const Id> columns;    // of each byte; a space ends the word
  std::span<const float> scores;  // [histories, width]
  std::span<const Id> following;  // likewise, the next history
  Id width, start;

  void check() const {
    require(columns.size() == 256 && width > 0 && following.size() == scores.size(),
            "the arrays of the spelling differ in length");
    const Index histories = Index(scores.size()) / width;
    require_range("start", start, 0, histories - 1);
    for (const Id column : columns) require_range("columns", column, 0, width - 1);
    for (const Id history : following) require_range("following", history, 0, histories - 1);
  }

  // The byte's score after `history`, which it moves on.
  float step(Id& history, char byte) const {
    const Index at = Index(history) * width + columns[std::uint8_t(byte)];
    history = following[at];
    return scores[at];
  }
};

struct Tables {
  // A unigram may be all but impossible though a longer n-gram is likely.
  static constexpr double kLeastLookAhead = -30;

  std::vector<std::string> tokens;  // the text of each, in which a space parts words
  Id blank;
  ByteTrie words;
  std::vector<Id> numbers;  // each word's in `ngrams`, or kNone
  bool closed;              // whether only these words, and hot words, may be spelt
  Ngrams ngrams;
  Spelling spelling;
  std::vector<double> look_ahead;  // for each node of `words`, the best unigram below it

  Tables(std::vector<std::string> texts, Id blank_token, const std::vector<std::string>& spellings,
         std::vector<Id> word_numbers, bool is_closed, const Ngrams& model, const Spelling& bytes)
      : tokens(std::move(texts)),
        blank(blank_token),
        words(spellings),
        numbers(std::move(word_numbers)),
        closed(is_closed),
        ngrams(model),
        spelling(bytes) {
    require_range("blank", blank, 0, Index(tokens.size()) - 1);
    require(numbers.size() == spellings.size(), "each word must have a number");
    ngrams.check();
    spelling.check();
    std::vector<double> unigrams;
    for (const Id number : numbers) {
      Id history = 0;
      unigrams.push_back(ngrams.step(history, number));
    }
    look_ahead = words.maxima(unigrams, kLeastLookAhead);
  }
};

// Finds phrases in a text as it grows (Aho and Corasick 1975). Each is sought with a space on both
// sides, so it matches whole words only.
class HotWords {
 public:
  ByteTrie words;  // of all the phrases

  HotWords(const std::vector<std::string>& phrases, const std::vector<double>& weights)
      : words(split(phrases)), phrases_(padded(phrases)) {
    require(phrases.size() == weights.size(), "each hot word must have a weight");
    std::vector<double> rates;
    for (std::size_t i = 0; i < phrases.size(); ++i)
      rates.push_back(weights[i] / double(phrases[i].size() + 1));
    const std::vector<double> best_rates = phrases_.maxima(rates, 0);
    std::vector<Id> depths(phrases_.size());
    states_.resize(phrases_.size());
    for (Id node = 1; node < phrases_.size(); ++node) {
      const Id parent = phrases_.parent(node), phrase = phrases_.key(node);
      depths[node] = depths[parent] + 1;
      State& state = states_[node];
      state.suffix = parent == 0 ? 0 : step(states_[parent].suffix, phrases_.byte(node));
      const State& shorter = states_[state.suffix];
      state.earned = shorter.earned + (phrase == kNone ? 0 : weights[phrase]);
      state.advance = shorter.advance;
      if (phrase == kNone)
        state.advance = std::max(state.advance, best_rates[node] * (depths[node] - 1));
    }
  }

  Id step(Id state, char byte) const {
    for (;; state = states_[state].suffix) {
      if (const Id next = phrases_.child(state, byte); next != kNone) return next;
      if (state == 0) return 0;
    }
  }

  // The weights of the phrases that end here.
  double earned(Id state) const { return states_[state].earned; }

  // A share of the weight of a phrase that has begun, which keeps it in the beam until it ends.
  double advance(Id state) const { return states_[state].advance; }

 private:
  struct State {
    Id suffix = 0;
    double earned = 0, advance = 0;
  };

  static std::vector<std::string> padded(std::vector<std::string> phrases) {
    for (std::string& phrase : phrases) phrase = ' ' + phrase + ' ';
    return phrases;
  }

  static std::vector<std::string> split(const std::vector<std::string>& phrases) {
    std::vector<std::string> all;
    for (const std::string& phrase : phrases) {
      all.emplace_back();
      for (const char byte : phrase) {
        if (byte == ' ') {
          all.emplace_back();
        } else {
          all.back() += byte;
        }
      }
    }
    return all;
  }

  ByteTrie phrases_;
  std::vector<State> states_;
};

}  // namespace ssvm::ctc
