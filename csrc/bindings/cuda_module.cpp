// The extension module of the CUDA searches. It imports on a machine with no driver.
#include <nanobind/nanobind.h>
#include <nanobind/stl/function.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "cuda/launch.h"

NB_MODULE(_cuda, module) {
  using namespace ssvm::cuda;
  module.attr("architectures") = SSVM_ARCHITECTURES;
  module.def("search", [](const std::string& space, const std::string& query,
                          const std::vector<Description>& arrays, double margin, int device,
                          std::uintptr_t stream, const decltype(Device::allocate)& allocate) {
    search(space, query, arrays, margin, {device, stream, allocate});
  });
}
