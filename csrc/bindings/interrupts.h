// Lets Python end a long search, which runs without the interpreter's lock.
#pragma once

#include <nanobind/nanobind.h>

#include <chrono>

namespace ssvm {

// Now and then, poll() calls a Python function, whose exception ends the search. In the main
// thread, that call also runs the handlers of any signals.
class Interrupts {
  using Clock = std::chrono::steady_clock;

 public:
  explicit Interrupts(nanobind::handle check) : check_(check) {}

  void poll() {
    if (++polls_ % kPollsPerLook || Clock::now() - last_ < std::chrono::milliseconds(100)) return;
    const nanobind::gil_scoped_acquire locked;
    check_();
    last_ = Clock::now();
  }

 private:
  static constexpr unsigned kPollsPerLook = 8;

  nanobind::handle check_;
  unsigned polls_ = 0;
  Clock::time_point last_ = Clock::now();
};

}  // namespace ssvm
