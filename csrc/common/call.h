// What a kernel receives: a question, and named contiguous arrays that it checks before use.
#pragma once

#include <algorithm>
#include <cstdint>
#include <initializer_list>
#include <limits>
#include <map>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <vector>

// Marks what the CPU and CUDA kernels both call.
#if defined(__CUDACC__)
#define SSVM_SHARED __host__ __device__
#else
#define SSVM_SHARED
#endif

namespace ssvm {

using Index = std::int64_t;

template <class T>
inline constexpr T kForbidden = -std::numeric_limits<T>::infinity();
inline constexpr double kUndefined = std::numeric_limits<double>::quiet_NaN();

// Unused places of a path. Halving it gives the label -1 and an unset start flag.
inline constexpr Index kPadding = -2;

// Reaches Python as ValueError.
inline void require(bool condition, const std::string& message) {
  if (!condition) throw std::invalid_argument(message);
}

[[noreturn]] inline void refuse_range(const char* name, Index value, Index low, Index high) {
  throw std::invalid_argument(std::string(name) + " holds " + std::to_string(value) + ", outside " +
                              std::to_string(low) + " to " + std::to_string(high));
}

inline void require_range(const char* name, Index value, Index low, Index high) {
  if (value < low || value > high) refuse_range(name, value, low, high);
}

enum class Dtype { kFloat32, kFloat64, kInt64, kBool };

template <class T>
inline constexpr Dtype kDtype = std::is_same_v<T, float>    ? Dtype::kFloat32
                                : std::is_same_v<T, double> ? Dtype::kFloat64
                                : std::is_same_v<T, bool>   ? Dtype::kBool
                                                            : Dtype::kInt64;

struct Array {
  void* data;
  Dtype dtype;
  std::vector<Index> shape;
};

struct Arrays {
  std::map<std::string, Array> by_name;

  bool has(const std::string& name) const { return by_name.count(name) != 0; }

  const Array& at(const std::string& name) const {
    if (!has(name)) require(false, name + " is missing");
    return by_name.at(name);
  }

  Index size(const std::string& name, std::size_t axis) const {
    if (axis >= at(name).shape.size()) require(false, name + " has too few axes");
    return at(name).shape[axis];
  }

  // The array's memory, or null where there is no such array.
  template <class T>
  T* find(const std::string& name, const std::vector<Index>& shape) const {
    if (!has(name)) return nullptr;
    return get<T>(name, shape);
  }

  template <class T>
  T* get(const std::string& name, const std::vector<Index>& shape) const {
    const Array& array = at(name);
    if (array.dtype != kDtype<T>) require(false, name + " has the wrong dtype");
    if (array.shape != shape) require(false, name + " has the wrong shape");
    return static_cast<T*>(array.data);
  }

  // Visits the values at index b of the first axis, in every array.
  template <class T, class Visit>
  void for_each_value(Index b, Visit visit) const {
    for (const auto& [name, array] : by_name) {
      Index size = 1;
      for (std::size_t axis = 1; axis < array.shape.size(); ++axis) size *= array.shape[axis];
      std::for_each_n(get<T>(name, array.shape) + b * size, size, visit);
    }
  }
};

enum class Query {
  kBest,        // the n best paths and their scores
  kSample,      // one path for each seed
  kCounts,      // how often the given paths use each score, weighted: their gradient
  kTotal,       // log Z, and its gradient (the marginals) where `gradients` asks for it
  kCovariance,  // the derivative of the marginals along `directions`
  kSkewness,    // the derivative of that along the directions whose names end in '
  kBestGap,     // the best score less the reference's best, and its gradient if asked
  kTotalGap,    // the same with log Z
};

inline Query parse_query(const std::string& name) {
  static const std::map<std::string, Query> kQueries = {{"best", Query::kBest},
                                                        {"sample", Query::kSample},
                                                        {"counts", Query::kCounts},
                                                        {"total", Query::kTotal},
                                                        {"best_gap", Query::kBestGap},
                                                        {"total_gap", Query::kTotalGap},
                                                        {"covariance", Query::kCovariance},
                                                        {"skewness", Query::kSkewness}};
  return kQueries.at(name);
}

struct Call {
  Query query;
  Arrays scores;      // each with a leading axis of B, or of 1 where the batch shares it
  Arrays structure;   // int64: lengths, reference labels, arcs
  Arrays directions;  // shaped as the scores, but always with a leading axis of B
  Arrays gradients;   // likewise
  Arrays results;  // totals, seeds, weights [B, n]; paths, labels, starts [B, n, T]; n is optional
  double margin;   // added where a frame's label differs from structure["reference"]
  int threads;

  bool maximises() const { return query == Query::kBest || query == Query::kBestGap; }

  // [B] or [B, n].
  std::vector<Index> result_shape() const {
    std::vector<Index> shape{structure.size("lengths", 0)};
    if (results.at("totals").shape.size() > 1) shape.push_back(results.size("totals", 1));
    return shape;
  }

  // The same call for the reference's paths alone. The structure's reference_X becomes its X.
  Call confined() const {
    Call call = *this;
    call.margin = kForbidden<double>;
    const std::string prefix = "reference_";
    for (const auto& [name, array] : structure.by_name) {
      if (name.starts_with(prefix)) call.structure.by_name[name.substr(prefix.size())] = array;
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

  Slot(const Call& call, const std::string& name, std::vector<Index> shape) {
    if (!call.scores.has(name)) return;
    const Index batch = call.structure.size("lengths", 0);
    for (Index extent : shape) size_ *= extent;
    shared_ = call.scores.size(name, 0) != batch;
    shape.insert(shape.begin(), shared_ ? 1 : batch);
    values_ = call.scores.get<T>(name, shape);
    shape[0] = batch;
    directions_ = call.directions.find<T>(name, shape);
    if (call.query == Query::kSkewness) second_ = call.directions.find<T>(name + "'", shape);
    gradients_ = call.gradients.find<T>(name, shape);
    value = values_;
    direction = directions_;
    second_direction = second_;
  }

  SSVM_SHARED explicit operator bool() const { return values_ != nullptr; }

  SSVM_SHARED void select(Index b) {
    const Index offset = shared_ ? 0 : b * size_;
    if (values_) value = values_ + offset;
    if (directions_) direction = directions_ + b * size_;
    if (second_) second_direction = second_ + b * size_;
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
  const T* values_ = nullptr;
  const T *directions_ = nullptr, *second_ = nullptr;
  T* gradients_ = nullptr;
  Index size_ = 1;
  bool shared_ = false;
};

}  // namespace ssvm
