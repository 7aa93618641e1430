// Turns Python's arguments into a Call.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/string.h>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "common/call.h"

namespace ssvm {

namespace nb = nanobind;

using Tensors = std::map<std::string, nb::ndarray<nb::c_contig, nb::device::cpu>>;

inline Arrays to_arrays(const Tensors& tensors) {
  Arrays arrays;
  for (const auto& [name, tensor] : tensors) {
    const auto given = tensor.dtype();
    Dtype dtype = Dtype::kFloat32;
    if (given == nb::dtype<double>()) {
      dtype = Dtype::kFloat64;
    } else if (given == nb::dtype<Index>()) {
      dtype = Dtype::kInt64;
    } else if (given == nb::dtype<bool>()) {
      dtype = Dtype::kBool;
    } else if (given != nb::dtype<float>()) {
      require(false, name + " has the wrong dtype");
    }
    arrays.by_name[name] = {
        tensor.data(), dtype, {tensor.shape_ptr(), tensor.shape_ptr() + tensor.ndim()}};
  }
  return arrays;
}

// A gradient of 32 MB comes fresh from the system, and faulting it in by small pages can take
// longer than the search. This is only advice, so a refusal does not matter.
inline void prefer_huge_pages([[maybe_unused]] const Tensors& tensors) {
#if defined(MADV_HUGEPAGE)
  constexpr std::uintptr_t kHuge = 1 << 21;
  for (const auto& [name, tensor] : tensors) {
    if (tensor.nbytes() < 16 * kHuge) continue;
    const auto address = reinterpret_cast<std::uintptr_t>(tensor.data());
    const auto first = (address + kHuge - 1) & -kHuge, end = (address + tensor.nbytes()) & -kHuge;
    madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
  }
#endif
}

// Defines module.name(query, scores, structure, directions, gradients, results, margin, threads).
inline void bind_search(nb::module_& module, const char* name, void (*search)(const Call&)) {
  module.def(name,
             [search](const std::string& query, const Tensors& scores, const Tensors& structure,
                      const Tensors& directions, const Tensors& gradients, const Tensors& results,
                      double margin, int threads) {
               const Call call{parse_query(query),
                               to_arrays(scores),
                               to_arrays(structure),
                               to_arrays(directions),
                               to_arrays(gradients),
                               to_arrays(results),
                               margin,
                               std::max(threads, 1)};
               prefer_huge_pages(gradients);
               const nb::gil_scoped_release unlocked;
               search(call);
             });
}

}  // namespace ssvm
