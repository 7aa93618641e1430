// Scores a text token by token:
//
//   lm_weight log P(words) + word_bonus |words| + the weight of each hot phrase in it
//
// A word that the n-grams lack has the log probability of <unk>, less unknown_penalty. Unless the
// lexicon or a hot phrase lists it, it also gets the score of its spelling, and loses
// spelling_penalty for each character.
#pragma once

#include "cpu/ctc/tables.h"

namespace ssvm::ctc {

struct Weights {
  double lm_weight, word_bonus, unknown_penalty, spelling_penalty;
  Id start;            // the history before the first word
  bool ends_sentence;  // whether </s> follows the last
};

inline std::uint64_t mix(std::uint64_t hash, std::uint64_t value) {
  hash = (hash ^ value) * 0x9E3779B97F4A7C15u;
  return hash ^ (hash >> 29);
}

struct Text {
  std::uint64_t hash = 1;  // of its bytes, with one space after each finished word
  double settled = 0;      // the score of what is finished
  double score = 0;        // with an estimate for the word and the phrase that have begun
  Id history = 0;          // in the n-grams
  Id phrase = 0;           // in the hot phrases
  Id word = 0;             // the unfinished word, in the trie of words
  Id hot_word = 0;         // and in that of hot words
  Id spelling = 0;         // and in the n-gram of bytes
  double unlisted = 0;     // what it gets so far, if nothing lists it

  // Equal for texts on which any continuation has the same effect.
  std::uint64_t context() const {
    std::uint64_t key = 1;
    for (const Id part : {history, phrase, word, hot_word, spelling})
      key = mix(key, std::uint32_t(part));
    return key;
  }
};

class TextScorer {
 public:
  TextScorer(const Tables& tables, const HotWords& hot, const Weights& weights)
      : tables_(tables), hot_(hot), weights_(weights) {
    require_range("the first history", weights.start, 0, Index(tables.ngrams.words.size()) - 1);
  }

  Id tokens() const { return Id(tables_.tokens.size()); }
  Id blank() const { return tables_.blank; }

  Text start() const {
    Text text;
    text.history = weights_.start;
    text.phrase = hot_.step(0, ' ');
    text.spelling = tables_.spelling.start;
    return text;
  }

  // This and `finish` return false if the lexicon forbids the text.
  bool append(Text& text, Id token) const {
    for (const char byte : tables_.tokens[token]) {
      if (!(byte == ' ' ? end_word(text) : spell(text, byte))) return false;
    }
    text.score = text.settled + advance(text);
    if (in_word(text)) text.score += weights_.lm_weight * look_ahead(text) + weights_.word_bonus;
    return true;
  }

  bool finish(Text& text) const {
    if (!end_word(text)) return false;
    if (weights_.ends_sentence && tables_.ngrams.end != kNone) {
      Id history = text.history;
      text.settled += weights_.lm_weight * tables_.ngrams.step(history, tables_.ngrams.end);
    }
    text.score = text.settled;
    return true;
  }

  // The part of the text's score that is lent to a hot phrase which has begun.
  double advance(const Text& text) const { return hot_.advance(text.phrase); }

  // Whether the lexicon lets the text end here.
  bool may_end(const Text& text) const { return !tables_.closed || !in_word(text) || listed(text); }

 private:
  static bool in_word(const Text& text) { return text.word != 0; }

  bool listed(const Text& text) const {
    return tables_.words.key(text.word) != kNone || hot_.words.key(text.hot_word) != kNone;
  }

  void read(Text& text, char byte) const {
    text.hash = mix(text.hash, std::uint8_t(byte));
    text.phrase = hot_.step(text.phrase, byte);
    text.settled += hot_.earned(text.phrase);
  }

  bool spell(Text& text, char byte) const {
    text.word = tables_.words.child(text.word, byte);
    text.hot_word = hot_.words.child(text.hot_word, byte);
    if (tables_.closed && text.word == kNone && text.hot_word == kNone) return false;
    text.unlisted += tables_.spelling.step(text.spelling, byte);
    const bool continues_character = (byte & 0xC0) == 0x80;  // in UTF-8
    if (!continues_character) text.unlisted -= weights_.spelling_penalty;
    read(text, byte);
    return true;
  }

  bool end_word(Text& text) const {
    if (!in_word(text)) return true;
    if (!may_end(text)) return false;
    const Id word = tables_.words.key(text.word);
    Id number = word == kNone ? kNone : tables_.numbers[word];
    double penalty = 0;
    if (number == kNone) {
      number = tables_.ngrams.unknown;
      penalty = weights_.unknown_penalty;
      if (!listed(text)) penalty -= text.unlisted + tables_.spelling.step(text.spelling, ' ');
    }
    text.settled += weights_.lm_weight * (tables_.ngrams.step(text.history, number) - penalty);
    text.settled += weights_.word_bonus;
    text.word = text.hot_word = 0;
    text.spelling = tables_.spelling.start;
    text.unlisted = 0;
    read(text, ' ');
    return true;
  }

  // The best unigram among the words that the unfinished one may become.
  double look_ahead(const Text& text) const {
    double best = text.word == kNone ? kForbidden<double> : tables_.look_ahead[text.word];
    const double unknown = tables_.ngrams.unknown_score - weights_.unknown_penalty;
    if (text.hot_word != kNone) return std::max(best, unknown);
    if (tables_.closed) return best;
    return std::max(best, unknown + text.unlisted);
  }

  const Tables& tables_;
  const HotWords& hot_;
  Weights weights_;
};

}  // namespace ssvm::ctc
