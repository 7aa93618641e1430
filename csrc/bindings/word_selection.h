// Exposes the search for the words of a text that were spoken, as the class WordSelection.
#pragma once

#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "bindings/arrays.h"
#include "cpu/decoding/word_selection.h"

namespace ssvm {

inline SelectionText make_selection_text(const Arrays& given, Index labels) {
  const Index words = given.size("skip_costs", 0), chains = given.size("weights", 0),
              states = given.size("labels", 0);
  const SelectionText text{words,
                           given.get<Index>("first_chain", {words + 1}),
                           given.get<Index>("first_state", {chains + 1}),
                           given.get<Index>("labels", {states}),
                           given.get<bool>("optional", {states}),
                           given.get<double>("weights", {chains}),
                           given.get<double>("skip_costs", {words}),
                           given.get<double>("edge_costs", {words + 1}),
                           given.get<double>("gap_costs", {words + 1})};
  for (Index w = 0; w <= words; ++w)
    require_range("first_chain", text.first_chain[w], w ? text.first_chain[w - 1] : 0, chains);
  for (Index c = 0; c <= chains; ++c)
    require_range("first_state", text.first_state[c], c ? text.first_state[c - 1] + 1 : 0, states);
  for (Index s = 0; s < states; ++s) require_range("labels", text.labels[s], 0, labels - 1);
  return text;
}

class CheckedSelection {
 public:
  CheckedSelection(const Tensors& text, Index labels)
      : arrays_(text),
        labels_(labels),
        text_(make_selection_text(to_arrays(arrays_), labels)),
        search_(text_) {}

  void advance(const Tensors& block) {
    const Arrays given = to_arrays(block);
    const Index frames = given.size("scores", 0);
    const float *scores = given.get<float>("scores", {frames, labels_}),
                *floor = given.get<float>("floor", {frames}),
                *pause = given.get<float>("pause", {frames}),
                *gap = given.get<float>("gap", {frames});
    const Index *low = given.get<Index>("low", {frames}),
                *high = given.get<Index>("high", {frames});
    const nb::gil_scoped_release unlocked;
    for (Index t = 0; t < frames; low_ = low[t++]) {
      require_range("low", low[t], low_, text_.words);
      require_range("high", high[t], low[t], text_.words);
      search_.advance({scores + t * labels_, floor[t], pause[t], gap[t], low[t], high[t]});
    }
  }

  auto finish() {
    const auto [score, events] = search_.finish();
    std::vector<std::tuple<int, int, int>> rows;
    for (const auto& x : events) rows.emplace_back(x.place, x.first, x.end);
    return std::pair(score, rows);
  }

 private:
  const Tensors arrays_;  // keeps alive what `text_` points into
  const Index labels_;
  const SelectionText text_;
  WordSelection search_;
  Index low_ = 0;
};

inline void bind_word_selection(nb::module_& module) {
  nb::class_<CheckedSelection>(module, "WordSelection")
      .def(nb::init<const Tensors&, Index>())
      .def("advance", &CheckedSelection::advance)
      .def("finish", &CheckedSelection::finish);
}

}  // namespace ssvm
