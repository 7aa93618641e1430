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
  // Returns why no kernel can launch on the device, or nothing.
  module.def("search", [](const std::string& space, const std::string& query,
                          const std::vector<Description>& arrays, double margin, int device,
                          std::uintptr_t stream, ssvm::Index room,
                          const decltype(Device::allocate)& allocate) {
    try {
      search(space, query, arrays, margin, {device, stream, room, allocate});
    } catch (const Unlaunchable& obstacle) {
      return std::string(obstacle.what());
    }
    return std::string();
  });
}
