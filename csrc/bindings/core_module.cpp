// The extension module that runs on every processor.
#include "bindings/dual_qp.h"
#include "bindings/hmm_segments.h"
#include "bindings/prefix_search.h"
#include "bindings/second_order.h"
#include "bindings/word_selection.h"
#include "bindings/word_trees.h"
#include "cpu/spaces/unbatched.h"

namespace {

// Fastest first.
std::vector<std::string> instruction_sets() {
  std::vector<std::string> sets;
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
    sets.push_back("avx512");
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) sets.push_back("avx2");
#endif
  sets.push_back("baseline");
  return sets;
}

nanobind::dict unbatched_ranks() {
  nanobind::dict ranks;
  for (const auto& [name, rank] : ssvm::kUnbatchedRanks)
    ranks[nanobind::str(name.data(), name.size())] = rank;
  return ranks;
}

}  // namespace

NB_MODULE(_core, module) {
  nanobind::set_leak_warnings(false);  // a program may well end with a decoder alive
  module.def("instruction_sets", &instruction_sets);
  module.def("unbatched_ranks", &unbatched_ranks);
  ssvm::bind_dual_ascent(module);
  ssvm::bind_hmm_segments(module);
  ssvm::ctc::bind_prefix_search(module);
  ssvm::bind_second_order(module);
  ssvm::bind_word_selection(module);
  ssvm::bind_word_trees(module);
#if defined(_OPENMP)
  module.attr("threaded") = true;
#else
  module.attr("threaded") = false;
#endif
}
