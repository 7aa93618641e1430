// The way into the CUDA searches, in plain C++.
#pragma once

#include <functional>
#include <tuple>

#include "common/call.h"

namespace ssvm::cuda {

// A contiguous array on the device: its group in a Call, name, address, Dtype and shape.
using Description = std::tuple<int, std::string, std::uintptr_t, int, std::vector<Index>>;

struct Device {
  int index;
  std::uintptr_t stream;
  Index room;  // bytes of workspace that a search over a graph should stay within
  std::function<std::uintptr_t(Index)> allocate;  // bytes that last until the launch has run
};

// No kernel can run on this device, as with a driver that is too old. Nothing has been written.
struct Unlaunchable : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// Enqueues the kernels and returns. Nothing is read from the device.
void search(const std::string& space, const std::string& query,
            const std::vector<Description>& arrays, double margin, const Device& device);

}  // namespace ssvm::cuda
