// Exposes the searches. They take torch's tensors themselves, since a small search is over in less
// time than Python would need to convert them.
#pragma once

#include <nanobind/stl/string_view.h>

#include "bindings/arrays.h"
#include "bindings/interrupts.h"
#include "cpu/spaces/reduction.h"
#include "cpu/spaces/searches.h"
#include "structures/names.h"

namespace ssvm {

// Reads tensors through DLPack, and keeps their memory alive for as long as it lives.
class TensorReader {
 public:
  explicit TensorReader(nb::handle to_dlpack) : to_dlpack_(to_dlpack) { capsules_.reserve(16); }

  Arrays operator()(const nb::dict& tensors) {
    Arrays arrays;
    for (const auto [key, tensor] : tensors) {
      const auto name = nb::cast<std::string_view>(key);
      const nb::dlpack::dltensor* x = open(tensor);
      if (!is_contiguous(*x)) x = open(tensor.attr("contiguous")());
      require(x->device.device_type == nb::device::cpu::value, "a tensor is not on the CPU");
      void* data = static_cast<char*>(x->data) + x->byte_offset;
      arrays.set(name, {data, to_dtype(name, x->dtype), Shape(x->shape, x->ndim)});
    }
    return arrays;
  }

 private:
  const nb::dlpack::dltensor* open(nb::handle tensor) {
    capsules_.push_back(to_dlpack_(tensor));
    void* exported = PyCapsule_GetPointer(capsules_.back().ptr(), "dltensor");
    if (!exported) throw nb::python_error();
    return static_cast<const nb::dlpack::dltensor*>(exported);
  }

  static bool is_contiguous(const nb::dlpack::dltensor& x) {
    Index stride = 1;
    for (int axis = x.ndim - 1; x.strides && axis >= 0; stride *= x.shape[axis--]) {
      if (x.shape[axis] > 1 && x.strides[axis] != stride) return false;
    }
    return true;
  }

  nb::handle to_dlpack_;
  std::vector<nb::object> capsules_;
};

// Defines module.name(query, scores, structure, directions, gradients, results, margin, threads,
// to_dlpack). The gradients and the results must be contiguous.
template <class Answer>
void bind_call(nb::module_& module, const char* name, Answer answer) {
  module.def(
      name, [answer](const std::string& query, const nb::dict& scores, const nb::dict& structure,
                     const nb::dict& directions, const nb::dict& gradients, const nb::dict& results,
                     double margin, int threads, nb::handle to_dlpack) {
        TensorReader read(to_dlpack);
        Call call{parse_query(query), read(scores),  read(structure), read(directions),
                  read(gradients),    read(results), margin,          std::max(threads, 1)};
        prefer_huge_pages(call.gradients);
        let_python_interrupt();
        const nb::gil_scoped_release unlocked;
        answer(call);
      });
}

inline void bind_search(nb::module_& module, const char* name, Search search) {
  bind_call(module, name, [search](Call& call) {
    (call.in_float32() ? search_and_reduce<float> : search_and_reduce<double>)(call, search);
  });
}

inline void bind_searches(nb::module_& module) {
  bind_search(module, "segments", &search_segments);
  bind_search(module, "arcs", &search_arcs);
  bind_search(module, "ctc", &search_ctc);
  for (const char* name : structures::kNames)
    bind_search(module, name, [name](const Call& call) { search_structures(name, call); });
  bind_call(module, "picks", &pick_log_probabilities);
}

}  // namespace ssvm
