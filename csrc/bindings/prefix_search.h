// Exposes the CTC prefix search. ops/prefix_search.py names the fields of its tuples.
#pragma once

#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "bindings/arrays.h"
#include "cpu/ctc/timed_words.h"
#include "cpu/math/parallel.h"

namespace ssvm::ctc {

template <class T, int kAxes = 1>
using Given = nb::ndarray<const T, nb::ndim<kAxes>, nb::c_contig, nb::device::cpu>;
using Strings = std::vector<std::string>;
using NgramFields = std::tuple<Given<Id>, Given<Id>, Given<Id>, Given<Id>, Given<float>,
                               Given<float>, Id, Id, double>;
using SpellingFields = std::tuple<Given<Id>, Given<float, 2>, Given<Id, 2>, Id>;
using WeightFields = std::tuple<double, double, double, double, Id, bool>;
using PruningFields = std::tuple<Index, Index, double>;

class PrefixTables {
 public:
  PrefixTables(const Strings& tokens, Id blank, const Strings& words,
               const std::vector<Id>& numbers, bool closed, const NgramFields& ngrams,
               const SpellingFields& spelling)
      : arrays_(ngrams, spelling),
        tables_(tokens, blank, words, numbers, closed, view(ngrams), view(spelling)) {}

  nb::list search(const Given<float, 3>& frames, const std::vector<Index>& lengths,
                  const Strings& phrases, const std::vector<double>& phrase_weights,
                  const WeightFields& weights, const PruningFields& limits, Index count,
                  int threads) const {
    const Index batch = frames.shape(0), width = frames.shape(1), tokens = frames.shape(2);
    const auto pruning = std::apply([](auto... x) { return Pruning{x...}; }, limits);
    require(tokens == Index(tables_.tokens.size()) && batch == Index(lengths.size()),
            "the scores must have a column for each token, and a length for each sequence");
    require_range("beam", pruning.beam, 1, 1 << 28);
    require(pruning.per_context > 0 && pruning.threshold > 0, "the pruning must keep something");
    for (const Index length : lengths) require_range("lengths", length, 0, width);
    std::vector<std::vector<Hypothesis>> found(batch);
    {
      const nb::gil_scoped_release unlocked;
      const HotWords hot(phrases, phrase_weights);
      const TextScorer scorer(tables_, hot,
                              std::apply([](auto... x) { return Weights{x...}; }, weights));
      for_each_in_parallel(batch, threads, [&](Index b) {
        PrefixSearch utterance(scorer, pruning);
        for (Index t = 0; t < lengths[b]; ++t)
          utterance.advance(frames.data() + (b * width + t) * tokens);
        found[b] = utterance.best(count);
      });
    }
    nb::list lists;
    for (const auto& hypotheses : found) lists.append(to_python(hypotheses));
    return lists;
  }

 private:
  static constexpr auto all = [](const auto& x) { return std::span(x.data(), x.size()); };

  static Spelling view(const SpellingFields& fields) {
    const auto& [columns, scores, following, start] = fields;
    return {all(columns), all(scores), all(following), Id(scores.shape(1)), start};
  }

  static Ngrams view(const NgramFields& fields) {
    const auto& [first_child, words, suffixes, shortened, scores, backoffs, unknown, end, score] =
        fields;
    return {all(first_child), all(words), all(suffixes), all(shortened), all(scores),
            all(backoffs),    unknown,    end,           score};
  }

  nb::list to_python(const std::vector<Hypothesis>& hypotheses) const {
    nb::list rows;
    for (const Hypothesis& x : hypotheses) {
      nb::list tokens, words;
      for (const TokenSpan& span : x.spans) tokens.append(span.token);
      for (const TimedWord& word : timed_words(x.spans, tables_.tokens))
        words.append(
            nb::make_tuple(word.label, word.start, word.end, std::exp(word.log_confidence)));
      rows.append(nb::make_tuple(tokens, words, x.acoustic, x.score, x.history));
    }
    return rows;
  }

  std::pair<NgramFields, SpellingFields> arrays_;  // keeps alive what `tables_` points into
  Tables tables_;
};

inline void bind_prefix_search(nb::module_& module) {
  nb::class_<PrefixTables>(module, "PrefixTables")
      .def(nb::init<const Strings&, Id, const Strings&, const std::vector<Id>&, bool,
                    const NgramFields&, const SpellingFields&>())
      .def("search", &PrefixTables::search);
}

}  // namespace ssvm::ctc
