// Lets Python end a long search, which runs without the interpreter's lock.
#pragma once

#include <nanobind/nanobind.h>

#include "cpu/math/interrupts.h"

namespace ssvm {

// For this thread's searches. In the main thread, asking Python also runs any signal's handler.
inline void let_python_interrupt() {
  stop_if_asked = [] {
    const nanobind::gil_scoped_acquire locked;
    nanobind::module_::import_("ssvm_torch.threads").attr("stop_if_asked")();
  };
}

}  // namespace ssvm
