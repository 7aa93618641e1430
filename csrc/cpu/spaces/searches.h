// The searches behind the operators. Each is compiled apart, so that they build side by side.
#pragma once

#include <optional>

#include "common/call.h"

namespace ssvm {

void search_segments(const Call& call);
void search_arcs(const Call& call);
void search_ctc(const Call& call);

// For the queries that run on dual numbers.
void differentiate_segments(const Call& call);

// The quick way for a plain chain. Returns the sequences that it has left for the general search,
// or nothing if the call is not for it.
std::optional<std::vector<Index>> search_plain_chains(const Call& call);

// Likewise for a Graph that the batch shares.
std::optional<std::vector<Index>> search_shared_graph(const Call& call);

}  // namespace ssvm
