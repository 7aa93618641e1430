// The searches behind the operators. Each is compiled apart, so that they build side by side.
#pragma once

#include <optional>

#include "common/call.h"

namespace ssvm {

void search_segments(const Call& call);
void search_arcs(const Call& call);
void search_ctc(const Call& call);

// For one of the names in structures/names.h.
void search_structures(std::string_view name, const Call& call);

// See structures/picks.h.
void pick_log_probabilities(const Call& call);

// The general search of a Chain or a SemiMarkov, for the `chosen` sequences or for all.
void search_all_segments(const Call& call, const Sequences* chosen);

// The same for the queries that run on dual numbers.
void differentiate_segments(const Call& call, const Sequences* chosen);

// For a chain with only emissions, one matrix of transitions, start and end: its best path, its sum
// and its losses.
void search_plain_chains(const Call& call);

// For the same, an expectation or a covariance. Returns the sequences that it has left.
Sequences expect_on_plain_chains(const Call& call);

// The quick way for a Graph that the batch shares. Returns the sequences that it has left for the
// general search, or nothing if the call is not for it.
std::optional<Sequences> search_shared_graph(const Call& call);

}  // namespace ssvm
