// The dual of a structured SVM over a working set of constraints (Zhang 2014, eq. 7.1):
//
//   maximise  offsets . alpha - alpha' gram alpha / 2   with alpha >= 0 and a fixed sum
//
// The caller's first constraint is 0 >= -slack, so the others may sum to less. Each step moves
// weight between two constraints, chosen by the gain that the move brings (Fan et al. 2005).
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "common/call.h"

namespace ssvm {

// `slope` is offsets - gram alpha, and is kept so. Returns the duality gap at the start.
inline double ascend(Index size, const double* gram, double* slope, double* alpha, double tolerance,
                     Index most_steps) {
  const double mass = std::accumulate(alpha, alpha + size, 0.0);
  double first_gap = 0;
  for (Index step = 0; step < most_steps; ++step) {
    const Index up = std::max_element(slope, slope + size) - slope;
    const double* row = gram + up * size;
    double gap = mass * slope[up], best_gain = 0, amount = 0;
    Index down = -1;
    for (Index j = 0; j < size; ++j) {
      if (alpha[j] == 0) continue;
      gap -= alpha[j] * slope[j];
      const double rise = slope[up] - slope[j], bend = row[up] - 2 * row[j] + gram[j * size + j];
      const double move = bend * alpha[j] > rise ? rise / bend : alpha[j];
      const double gain = move * (rise - 0.5 * move * bend);
      if (gain > best_gain) best_gain = gain, amount = move, down = j;
    }
    if (step == 0) first_gap = gap;
    if (gap <= tolerance || down < 0) break;
    alpha[up] += amount;
    alpha[down] -= amount;
    for (Index j = 0; j < size; ++j) slope[j] -= amount * (row[j] - gram[down * size + j]);
  }
  return first_gap;
}

}  // namespace ssvm
