// Turns Python's arguments into named arrays.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/map.h>
#include <nanobind/stl/string.h>

#include "cpu/math/table.h"

namespace ssvm {

namespace nb = nanobind;

using Tensors = std::map<std::string, nb::ndarray<nb::c_contig, nb::device::cpu>>;

inline Dtype to_dtype(std::string_view name, nb::dlpack::dtype given) {
  if (given == nb::dtype<double>()) return Dtype::kFloat64;
  if (given == nb::dtype<Index>()) return Dtype::kInt64;
  if (given == nb::dtype<bool>()) return Dtype::kBool;
  if (given.bits == 16 && given.code == std::uint8_t(nb::dlpack::dtype_code::Float))
    return Dtype::kFloat16;
  if (given.bits == 16 && given.code == std::uint8_t(nb::dlpack::dtype_code::Bfloat))
    return Dtype::kBfloat16;
  if (given != nb::dtype<float>()) require(false, std::string(name) + " has the wrong dtype");
  return Dtype::kFloat32;
}

inline Arrays to_arrays(const Tensors& tensors) {
  Arrays arrays;
  for (const auto& [name, x] : tensors)
    arrays.set(name, {x.data(), to_dtype(name, x.dtype()), Shape(x.shape_ptr(), x.ndim())});
  return arrays;
}

inline void prefer_huge_pages(const Arrays& arrays) {
  for (const auto& [name, array] : arrays) {
    prefer_huge_pages(array.data, bytes_of(array.dtype) * array.shape.volume());
  }
}

}  // namespace ssvm
