// The arrays in which a call gets its answers, checked once for all threads.
#pragma once

#include "common/call.h"

namespace ssvm {

// An array that the query does not use is null.
struct Results {
  Results(const Call& call, Index frames) {
    Shape shape = call.result_shape();
    n = shape.volume(1);
    require(n >= 1, "n must be at least 1");
    totals = call.results.get<double>("totals", shape);
    seeds = call.results.find<Index>("seeds", shape);
    weights = call.results.find<double>("weights", shape);
    shape.push_back(frames);
    finds = call.query == Query::kBest || call.query == Query::kSample;
    if (finds || weights) paths = call.results.get<Index>("paths", shape);
    if (!finds) return;
    labels = call.results.get<Index>("labels", shape);
    starts = call.results.get<bool>("starts", shape);
  }

  Index n;     // paths for each sequence
  bool finds;  // whether the call asks for paths
  double* totals;
  const Index* seeds;
  const double* weights;
  Index* paths = nullptr;
  Index* labels = nullptr;
  bool* starts = nullptr;
};

}  // namespace ssvm
