// What a search receives: a question, and the arrays that it is about.
#pragma once

#include <map>
#include <numeric>

#include "common/arrays.h"

namespace ssvm {

enum class Query {
  kBest,         // the n best paths and their scores
  kSample,       // one path for each seed
  kCounts,       // how often the given paths use each score, weighted: their gradient
  kTotal,        // log Z, and its gradient (the marginals) where `gradients` asks for it
  kCovariance,   // the derivative of the marginals along `directions`
  kSkewness,     // the derivative of that along the directions whose names end in '
  kExpectation,  // the expected sum of `directions` on a path; see chain_expectations.cpp
  kBestGap,      // the best score less the reference's best, and its gradient if asked
  kTotalGap,     // the same with log Z
};

inline Query parse_query(const std::string& name) {
  static const std::map<std::string, Query> kQueries = {{"best", Query::kBest},
                                                        {"sample", Query::kSample},
                                                        {"counts", Query::kCounts},
                                                        {"total", Query::kTotal},
                                                        {"best_gap", Query::kBestGap},
                                                        {"total_gap", Query::kTotalGap},
                                                        {"covariance", Query::kCovariance},
                                                        {"skewness", Query::kSkewness},
                                                        {"expectation", Query::kExpectation}};
  return kQueries.at(name);
}

// Some of a batch, by their places in it.
using Sequences = std::vector<Index>;

struct Call {
  Query query;
  Arrays scores;      // each with a leading axis of B; of 1, or none, where the batch shares it
  Arrays structure;   // int64: lengths, reference labels, arcs
  Arrays directions;  // likewise
  Arrays gradients;   // shaped as the scores, but always with a leading axis of B
  Arrays results;  // totals, seeds, weights [B, n]; paths, labels, starts [B, n, T]; n is optional
  double margin;   // added where a frame's label differs from structure["reference"]
  int threads;
  double weight = 1;  // of each sequence's gradients, on the CPU

  bool maximises() const { return query == Query::kBest || query == Query::kBestGap; }
  bool measures_gap() const { return query == Query::kBestGap || query == Query::kTotalGap; }
  bool differentiates() const { return query == Query::kCovariance || query == Query::kSkewness; }
  bool in_float32() const { return scores.at("emissions").dtype == Dtype::kFloat32; }

  Sequences sequences() const {
    Sequences all(structure.size("lengths", 0));
    std::iota(all.begin(), all.end(), 0);
    return all;
  }

  // [B] or [B, n].
  Shape result_shape() const {
    Shape shape{structure.size("lengths", 0)};
    if (results.at("totals").shape.size() > 1) shape.push_back(results.size("totals", 1));
    return shape;
  }

  // The same call for the reference's paths alone. The structure's reference_X becomes its X.
  Call confined() const {
    Call call = *this;
    call.margin = kForbidden<double>;
    const std::string prefix = "reference_";
    for (const auto& [name, array] : structure) {
      if (name.starts_with(prefix)) call.structure.set(name.substr(prefix.size()), array);
    }
    return call;
  }
};

// One score tensor as one sequence sees it, with its direction and its gradient.
template <class T>
class Slot {
 public:
  const T* value = nullptr;
  const T *direction = nullptr, *second_direction = nullptr;
  T* gradient = nullptr;

  Slot(const Call& call, std::string_view name, const Shape& own) {
    if (!call.scores.has(name)) return;
    const Shape shape = own.after(call.structure.size("lengths", 0));
    size_ = own.volume();
    auto open = [&](const Arrays& arrays, std::string_view key, bool& shared) -> const T* {
      if (!arrays.has(key)) return nullptr;
      const Shape& given = arrays.at(key).shape;
      shared = given != shape;
      return arrays.get<T>(key, !shared ? shape : given == own ? own : own.after(1));
    };
    values_ = open(call.scores, name, shared_);
    if (!call.directions.empty()) {
      directions_ = open(call.directions, name, shared_direction_);
      second_ = open(call.directions, std::string(name) + "'", shared_second_);
    }
    gradients_ = call.gradients.find<T>(name, shape);
    value = values_;
    direction = directions_;
    second_direction = second_;
  }

  SSVM_SHARED explicit operator bool() const { return values_ != nullptr; }

  bool shared() const { return shared_; }

  // Whether the batch shares all of its value and directions that there are, or none of them.
  bool all_shared() const { return all_are(true); }
  bool none_shared() const { return all_are(false); }

  bool learnt() const { return gradients_ != nullptr; }

  SSVM_SHARED void select(Index b) {
    const Index offset = b * size_;
    if (values_) value = values_ + (shared_ ? 0 : offset);
    if (directions_) direction = directions_ + (shared_direction_ ? 0 : offset);
    if (second_) second_direction = second_ + (shared_second_ ? 0 : offset);
    if (gradients_) gradient = gradients_ + b * size_;
  }

  void clear() const {
    if (gradient) std::fill_n(gradient, size_, T(0));
  }

  // One thread's share of the same. Here and elsewhere, that is first, first + stride, ...
  SSVM_SHARED void clear(Index first, Index stride) const {
    for (Index i = first; gradient && i < size_; i += stride) gradient[i] = 0;
  }

 private:
  bool all_are(bool shared) const {
    return (!values_ || shared_ == shared) && (!directions_ || shared_direction_ == shared) &&
           (!second_ || shared_second_ == shared);
  }

  const T* values_ = nullptr;
  const T *directions_ = nullptr, *second_ = nullptr;
  T* gradients_ = nullptr;
  Index size_ = 1;
  bool shared_ = false, shared_direction_ = false, shared_second_ = false;
};

}  // namespace ssvm
