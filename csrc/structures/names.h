// The searches over trees and grids, by their names in an operator's layout.
#pragma once

#include "structures/grids.h"
#include "structures/trees.h"

namespace ssvm::structures {

// Dependency trees whose arcs may cross. They have no grammar.
template <bool kSingle>
struct AnyTrees : Heads {
  static constexpr bool kSingleRoot = kSingle;
};

template <class Kind>
inline constexpr bool kHasGrammar = !requires { Kind::kSingleRoot; };

inline constexpr const char* kNames[] = {
    "projective_tree", "projective_forest", "tree", "forest",
    "spans",           "monotone",          "dtw",  "transducer"};

// use(std::type_identity<Kind>()). Returns whether the name is one of those.
template <class Use>
bool with_kind(std::string_view name, const Call& call, Use use) {
  auto as = [&]<class Kind>(std::type_identity<Kind> kind) { return use(kind), true; };
  if (name == "projective_tree") return as(std::type_identity<Eisner<true>>());
  if (name == "projective_forest") return as(std::type_identity<Eisner<false>>());
  if (name == "tree") return as(std::type_identity<AnyTrees<true>>());
  if (name == "forest") return as(std::type_identity<AnyTrees<false>>());
  if (name == "spans") return as(std::type_identity<Spans>());
  if (name == "monotone") return as(std::type_identity<Monotone>());
  if (name == "transducer") return as(std::type_identity<Transduction>());
  if (name != "dtw") return false;
  return call.scores.has("ends") ? as(std::type_identity<Warping<true>>())
                                 : as(std::type_identity<Warping<false>>());
}

}  // namespace ssvm::structures
