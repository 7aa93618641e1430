// Named contiguous arrays, which a kernel checks before it uses them.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <initializer_list>
#include <limits>
#include <stdexcept>
#include <string>
#include <string_view>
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
inline void require(bool condition, std::string_view message) {
  if (!condition) throw std::invalid_argument(std::string(message));
}

[[noreturn]] inline void refuse_range(const char* name, Index value, Index low, Index high) {
  throw std::invalid_argument(std::string(name) + " holds " + std::to_string(value) + ", outside " +
                              std::to_string(low) + " to " + std::to_string(high));
}

inline void require_range(const char* name, Index value, Index low, Index high) {
  if (value < low || value > high) refuse_range(name, value, low, high);
}

enum class Dtype { kFloat32, kFloat64, kInt64, kBool, kFloat16, kBfloat16 };

constexpr Index bytes_of(Dtype dtype) {
  constexpr Index kBytes[] = {4, 8, 8, 1, 2, 2};
  return kBytes[int(dtype)];
}

template <class T>
inline constexpr Dtype kDtype = std::is_same_v<T, float>    ? Dtype::kFloat32
                                : std::is_same_v<T, double> ? Dtype::kFloat64
                                : std::is_same_v<T, bool>   ? Dtype::kBool
                                                            : Dtype::kInt64;

// A call looks at dozens of shapes, so they take no memory from the heap.
class Shape {
 public:
  Shape() = default;
  Shape(std::initializer_list<Index> extents) : Shape(extents.begin(), extents.size()) {}

  Shape(const Index* extents, std::size_t rank) {
    for (std::size_t axis = 0; axis < rank; ++axis) push_back(extents[axis]);
  }

  void push_back(Index extent) {
    require(rank_ < extents_.size(), "an array has too many axes");
    extents_[rank_++] = extent;
  }

  // With a further first axis.
  Shape after(Index extent) const {
    Shape shape{extent};
    for (std::size_t axis = 0; axis < rank_; ++axis) shape.push_back(extents_[axis]);
    return shape;
  }

  std::size_t size() const { return rank_; }
  Index operator[](std::size_t axis) const { return extents_[axis]; }
  bool operator==(const Shape&) const = default;

  // How many values the axes from `first` on span.
  Index volume(std::size_t first = 0) const {
    Index product = 1;
    for (std::size_t axis = first; axis < rank_; ++axis) product *= extents_[axis];
    return product;
  }

 private:
  std::array<Index, 6> extents_{};
  std::size_t rank_ = 0;
};

struct Array {
  void* data;
  Dtype dtype;
  Shape shape;

  // Index b of the first axis, which stays, with an extent of 1.
  Array row(Index b) const {
    Shape own{1};
    for (std::size_t axis = 1; axis < shape.size(); ++axis) own.push_back(shape[axis]);
    return {static_cast<char*>(data) + b * own.volume() * bytes_of(dtype), dtype, own};
  }
};

// A handful of arrays by name.
class Arrays {
 public:
  auto begin() const { return entries_.begin(); }
  auto end() const { return entries_.end(); }
  bool empty() const { return entries_.empty(); }

  void set(std::string_view name, const Array& array) {
    entries_.reserve(6);
    for (auto& entry : entries_) {
      if (entry.first == name) return void(entry.second = array);
    }
    entries_.emplace_back(name, array);
  }

  void erase(std::string_view name) {
    std::erase_if(entries_, [=](const auto& entry) { return entry.first == name; });
  }

  bool has(std::string_view name) const { return look_up(name) != nullptr; }

  const Array& at(std::string_view name) const {
    const Array* array = look_up(name);
    if (!array) refuse(name, " is missing");
    return *array;
  }

  // A negative axis counts from the end.
  Index size(std::string_view name, int axis) const {
    const Shape& shape = at(name).shape;
    const std::size_t place = axis < 0 ? axis + shape.size() : axis;
    if (place >= shape.size()) refuse(name, " has too few axes");
    return shape[place];
  }

  // The array's memory, or null where there is no such array.
  template <class T>
  T* find(std::string_view name, const Shape& shape) const {
    return has(name) ? get<T>(name, shape) : nullptr;
  }

  template <class T>
  T* get(std::string_view name, const Shape& shape) const {
    const Array& array = at(name);
    if (array.dtype != kDtype<T>) refuse(name, " has the wrong dtype");
    if (array.shape != shape) refuse(name, " has the wrong shape");
    return static_cast<T*>(array.data);
  }

  // Visits the values at index b of the first axis, in every array.
  template <class T, class Visit>
  void for_each_value(Index b, Visit visit) const {
    for (const auto& [name, array] : entries_) {
      const Index size = array.shape.volume(1);
      std::for_each_n(get<T>(name, array.shape) + b * size, size, visit);
    }
  }

 private:
  [[noreturn]] static void refuse(std::string_view name, const char* fault) {
    throw std::invalid_argument(std::string(name) + fault);
  }

  const Array* look_up(std::string_view name) const {
    for (const auto& entry : entries_) {
      if (entry.first == name) return &entry.second;
    }
    return nullptr;
  }

  std::vector<std::pair<std::string, Array>> entries_;
};

}  // namespace ssvm
