// Turns Python's arguments into named arrays.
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

inline Dtype to_dtype(std::string_view name, nb::dlpack::dtype given) {
  if (given == nb::dtype<double>()) return Dtype::kFloat64;
  if (given == nb::dtype<Index>()) return Dtype::kInt64;
  if (given == nb::dtype<bool>()) return Dtype::kBool;
  if (given != nb::dtype<float>()) require(false, std::string(name) + " has the wrong dtype");
  return Dtype::kFloat32;
}

inline Arrays to_arrays(const Tensors& tensors) {
  Arrays arrays;
  for (const auto& [name, x] : tensors)
    arrays.set(name, {x.data(), to_dtype(name, x.dtype()), Shape(x.shape_ptr(), x.ndim())});
  return arrays;
}

// A gradient of 32 MB comes fresh from the system, and faulting it in by small pages can take
// longer than the search. This is only advice, so a refusal does not matter.
inline void prefer_huge_pages([[maybe_unused]] const Arrays& arrays) {
#if defined(MADV_HUGEPAGE)
  constexpr std::uintptr_t kHuge = 1 << 21;
  for (const auto& [name, array] : arrays) {
    const std::uintptr_t each = array.dtype == Dtype::kBool      ? 1
                                : array.dtype == Dtype::kFloat32 ? 4
                                                                 : 8;
    const auto bytes = each * array.shape.volume();
    if (bytes < 16 * kHuge) continue;
    const auto address = reinterpret_cast<std::uintptr_t>(array.data);
    const auto first = (address + kHuge - 1) & -kHuge, end = (address + bytes) & -kHuge;
    madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
  }
#endif
}

}  // namespace ssvm
