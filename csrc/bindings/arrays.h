// Turns Python's arguments into a Call.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/string.h>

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
               const nb::gil_scoped_release unlocked;
               search(call);
             });
}

}  // namespace ssvm
