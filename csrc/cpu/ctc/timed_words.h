// The words that the tokens of a path spell, with their frames and confidences.
#pragma once

#include "cpu/ctc/prefix_search.h"

namespace ssvm::ctc {

struct TimedWord {
  std::string label;
  Id start, end;
  double log_confidence;  // the sum of its tokens' peaks
};

inline std::vector<TimedWord> timed_words(const std::vector<TokenSpan>& spans,
                                          const std::vector<std::string>& tokens) {
  std::vector<TimedWord> words;
  bool in_word = false;
  for (const TokenSpan& span : spans) {
    for (const char byte : tokens[span.token]) {
      if (byte != ' ' && !in_word) words.push_back({"", span.start, kNone, 0});
      in_word = byte != ' ';
      if (!in_word) continue;
      TimedWord& word = words.back();
      word.label += byte;
      if (word.end != span.end) word.log_confidence += span.peak;  // once for each token
      word.end = span.end;
    }
  }
  return words;
}

}  // namespace ssvm::ctc
