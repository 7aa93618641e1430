// The scores that a batch may share. Python reads this table too.
#pragma once

#include <string_view>
#include <utility>

namespace ssvm {

// How many axes each has when it comes without one for the batch.
inline constexpr std::pair<std::string_view, std::size_t> kUnbatchedRanks[] = {
    {"transitions", 2}, {"durations", 2}, {"start", 1}, {"end", 1}, {"weights", 1}};

inline bool is_unbatched(std::string_view name, std::size_t rank) {
  for (const auto& entry : kUnbatchedRanks) {
    if (entry.first == name) return entry.second == rank;
  }
  return false;
}

}  // namespace ssvm
