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

inline void require_range(const char* name, Index value, Index low, Index high) {
  if (value < low || value > high) {
    require(false, std::string(name) + " holds " + std::to_string(value) + ", outside " +
                       std::to_string(low) + " to " + std::to_string(high));
  }
}

enum class Dtype { kFloat32, kFloat64, kInt64 };

template <class T>
inline constexpr Dtype kDtype = std::is_same_v<T, float>    ? Dtype::kFloat32
                                : std::is_same_v<T, double> ? Dtype::kFloat64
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
    require(has(name), name + " is missing");
    return by_name.at(name);
  }

  Index size(const std::string& name, std::size_t axis) const {
    require(axis < at(name).shape.size(), name + " has too few axes");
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
    require(array.dtype == kDtype<T>, name + " has the wrong dtype");
    require(array.shape == shape, name + " has the wrong shape");
    return static_cast<T*>(array.data);
  }
};

enum class Query {
  kBest,        // the n best paths and their scores
  kSample,      // one path for each seed
  kCounts,      // how often the given paths use each score, weighted: their gradient
  kTotal,       // log Z, and its gradient (the marginals) where `gradients` asks for it
  kCovariance,  // the derivative of the marginals along `directions`
};

struct Call {
  Query query;
  Arrays scores;      // each with a leading axis of B, or of 1 where the batch shares it
  Arrays structure;   // int64: lengths, reference labels, arcs
  Arrays directions;  // shaped as the scores, but always with a leading axis of B
  Arrays gradients;   // likewise
  Arrays results;     // totals [B, n], paths [B, n, L], seeds [B, n], weights [B, n]
  double margin;      // added where a frame's label differs from structure["reference"]
  int threads;
};

// One score tensor as one sequence sees it, with its direction and its gradient.
template <class T>
class Slot {
 public:
  const T* value = nullptr;
  const T* direction = nullptr;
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
    gradients_ = call.gradients.find<T>(name, shape);
    value = values_;
    direction = directions_;
  }

  explicit operator bool() const { return values_ != nullptr; }

  // Moves to sequence b and clears its gradient.
  void select(Index b) {
    const Index offset = shared_ ? 0 : b * size_;
    if (values_) value = values_ + offset;
    if (directions_) direction = directions_ + b * size_;
    if (gradients_) {
      gradient = gradients_ + b * size_;
      std::fill_n(gradient, size_, T(0));
    }
  }

 private:
  const T* values_ = nullptr;
  const T* directions_ = nullptr;
  T* gradients_ = nullptr;
  Index size_ = 1;
  bool shared_ = false;
};

}  // namespace ssvm
