// Exposes the construction of a decoding graph as the class WordTrees.
#pragma once

#include <cmath>

#include "bindings/arrays.h"
#include "cpu/decoding/word_trees.h"

namespace ssvm {

// History h has the entries first_entry[h] to first_entry[h + 1]. Each has a pronunciation, a
// target and a weight. Pronunciation p is units[first_unit[p]:first_unit[p + 1]], and they are
// numbered in dictionary order.
inline void add_word_trees(WordTrees& trees, const Arrays& given) {
  const Index histories = given.size("first_entry", 0) - 1, entries = given.size("targets", 0),
              spellings = given.size("first_unit", 0) - 1, length = given.size("units", 0);
  const Index *first_entry = given.get<Index>("first_entry", {histories + 1}),
              *pronunciations = given.get<Index>("pronunciations", {entries}),
              *targets = given.get<Index>("targets", {entries}),
              *first_unit = given.get<Index>("first_unit", {spellings + 1}),
              *units = given.get<Index>("units", {length});
  const double* weights = given.get<double>("weights", {entries});
  std::vector<WordTrees::Word> words;
  for (Index h = 0; h < histories; ++h) {
    require_range("first_entry", first_entry[h], 0, entries);
    require_range("first_entry", first_entry[h + 1], first_entry[h], entries);
    words.clear();
    for (Index e = first_entry[h]; e < first_entry[h + 1]; ++e) {
      const Index p = pronunciations[e];
      require_range("pronunciations", p, 0, spellings - 1);
      require_range("first_unit", first_unit[p], 0, length);
      require_range("first_unit", first_unit[p + 1], first_unit[p], length);
      require_range("targets", targets[e], 0, trees.histories() - 1);
      if (!std::isfinite(weights[e])) require(false, "weights must be finite");
      const std::span spelling(units + first_unit[p], units + first_unit[p + 1]);
      words.push_back({spelling, p, WordTrees::Id(targets[e]), weights[e]});
    }
    trees.add(words);
  }
}

inline void bind_word_trees(nb::module_& module) {
  using Rows = nb::ndarray<WordTrees::Id, nb::shape<-1, 3>, nb::c_contig, nb::device::cpu>;
  using Weights = nb::ndarray<float, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
  nb::class_<WordTrees>(module, "WordTrees")
      .def(nb::init<Index>())
      .def_prop_ro("states", &WordTrees::states)
      .def_prop_ro("arcs", &WordTrees::arcs)
      .def("add", [](WordTrees& trees,
                     const Tensors& arrays) { add_word_trees(trees, to_arrays(arrays)); })
      .def("write", [](const WordTrees& trees, const Rows& rows, const Weights& weights) {
        require(Index(rows.shape(0)) == trees.arcs() && Index(weights.shape(0)) == trees.arcs(),
                "rows and weights must have one place for each arc");
        trees.write(rows.data(), weights.data());
      });
}

}  // namespace ssvm
