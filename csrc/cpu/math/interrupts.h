// Lets the caller of a long search end it.
#pragma once

#include <chrono>

namespace ssvm {

// Throws if the work of this thread is no longer wanted. The bindings set it for their caller.
inline thread_local void (*stop_if_asked)() = nullptr;

// A search calls poll() at each step, which asks now and then.
class Interrupts {
  using Clock = std::chrono::steady_clock;

 public:
  void poll() {
    if (++polls_ % kPollsPerLook || Clock::now() - last_ < std::chrono::milliseconds(100)) return;
    if (stop_if_asked) stop_if_asked();
    last_ = Clock::now();
  }

 private:
  static constexpr unsigned kPollsPerLook = 8;

  unsigned polls_ = 0;
  Clock::time_point last_ = Clock::now();
};

}  // namespace ssvm
