// Ways to lay a frame of one or several chains out as a row of vectors.
//
//   LabelLanes<T, 1>   a lane is a label
//   LabelLanes<T, 2>   the same for two sequences, whose work hides each other's waits, and which
//                      share each load of a transition
//   LabelLanes<T, 4>   for four, where the transitions are too many for the cache
//   SequenceLanes<T>   a lane is a sequence, so few labels waste no lanes
//
// A row is made of W, and a row of a matrix that the sequences share is made of Vec. One W also
// holds a number for each sequence. The searches do the same operations in the same order in every
// layout, so a sequence's results do not depend on its batch, to the last bit.
#pragma once

#include "cpu/math/matrix.h"

namespace ssvm {

// Two vectors, or two pairs of them.
template <class Half>
struct VecPair {
  using Scalar = typename Half::Scalar;
  using V = Vec<Scalar>;

  Half a, b;

  VecPair() = default;
  SSVM_INLINE VecPair(V all) : a(all), b(all) {}
  SSVM_INLINE VecPair(Half a, Half b) : a(a), b(b) {}

  // GCC would copy the pair through memory, 16 bytes at a time, and each next load would stall.
  SSVM_INLINE VecPair(const VecPair& other) { *this = other; }
  SSVM_INLINE VecPair& operator=(const VecPair& other) {
    if constexpr (std::is_same_v<Half, V>) {
      a.raw = other.a.raw, b.raw = other.b.raw;
    } else {
      a = other.a, b = other.b;
    }
    return *this;
  }

  static SSVM_INLINE VecPair fill(Scalar x) { return V::fill(x); }

  friend SSVM_INLINE VecPair operator+(VecPair x, VecPair y) { return {x.a + y.a, x.b + y.b}; }
  friend SSVM_INLINE VecPair operator-(VecPair x, VecPair y) { return {x.a - y.a, x.b - y.b}; }
  friend SSVM_INLINE VecPair operator*(VecPair x, VecPair y) { return {x.a * y.a, x.b * y.b}; }
  friend SSVM_INLINE VecPair operator/(VecPair x, VecPair y) { return {x.a / y.a, x.b / y.b}; }
  friend SSVM_INLINE VecPair max(VecPair x, VecPair y) { return {max(x.a, y.a), max(x.b, y.b)}; }
  friend SSVM_INLINE VecPair min(VecPair x, VecPair y) { return {min(x.a, y.a), min(x.b, y.b)}; }
  friend SSVM_INLINE VecPair exponent(VecPair x) { return {exponent(x.a), exponent(x.b)}; }
  friend SSVM_INLINE VecPair across_max(VecPair x) { return {across_max(x.a), across_max(x.b)}; }

  friend SSVM_INLINE VecPair inverse_power(VecPair x) {
    return {inverse_power(x.a), inverse_power(x.b)};
  }

  friend SSVM_INLINE VecPair where_greater(VecPair x, VecPair y, VecPair yes, VecPair no) {
    return {where_greater(x.a, y.a, yes.a, no.a), where_greater(x.b, y.b, yes.b, no.b)};
  }
};

template <class T, int kCount>
struct LabelLanes {
  using V = Vec<T>;
  using Pair = VecPair<V>;
  using W =
      std::conditional_t<kCount == 1, V, std::conditional_t<kCount == 2, Pair, VecPair<Pair>>>;
  static constexpr int kSequences = kCount, kLanes = V::kLanes;
  static constexpr bool kLabelLanes = true;

  static Index blocks(Index labels) { return blocks_for<V>(labels); }
  static Index padded(Index labels) { return blocks(labels) * kLanes; }

  // The label of each lane of block k.
  static SSVM_INLINE V labels(Index k) { return V::lanes() + V::fill(int(k) * kLanes); }

  // get(s) for each sequence s, and back.
  template <class Get>
  static SSVM_INLINE W each(Get get) {
    return join([&](int s) SSVM_ALWAYS { return V::fill(get(s)); });
  }
  static SSVM_INLINE T of(W x, int s) {
    if constexpr (kCount == 1) {
      return x.raw[0];
    } else {
      return LabelLanes<T, kCount / 2>::of(s < kCount / 2 ? x.a : x.b, s % (kCount / 2));
    }
  }

  // Label i of a row: for sequence s, and for each sequence.
  static SSVM_INLINE T& at(W* row, int s, Index i) {
    return reinterpret_cast<T*>(row)[i + (kCount - 1) * (i & -kLanes) + s * kLanes];
  }
  static SSVM_INLINE W element(const W* row, Index i) {
    return each([&](int s) SSVM_ALWAYS { return at(const_cast<W*>(row), s, i); });
  }

  // Sequence s's block k of a row.
  static SSVM_INLINE V block(const W* row, int s, Index k) {
    return reinterpret_cast<const V*>(row + k)[s];
  }

  // One vector of element(row, i + n), where n does not reach into the next block.
  static SSVM_INLINE V part_element(const W* row, int part, Index i, int n = 0) {
    return V::fill((&at(const_cast<W*>(row), part, i))[n]);
  }

  // Each sequence's largest, given the largest of the blocks.
  static SSVM_INLINE W largest(W x) { return across_max(x); }

  // Calls take(k, block k) for the row of `count` values at source(s), for each sequence s. The
  // unused lanes hold `rest`.
  template <class Source, class Take>
  static SSVM_INLINE void load(Source source, Index count, T rest, Take take) {
    decltype(source(0)) from[kCount];
    for (int s = 0; s < kCount; ++s) from[s] = source(s);
    auto block = [&](Index k, Index size) SSVM_ALWAYS {
      take(k, join([&](int s) SSVM_ALWAYS { return V::load(from[s] + k * kLanes, size, rest); }));
    };
    const Index whole = std::size_t(count) / kLanes;
    for (Index k = 0; k < whole; ++k) block(k, kLanes);
    if (whole * kLanes < count) block(whole, count % kLanes);
  }

  template <class Target>
  static SSVM_INLINE void store(const W* row, Index count, Target target) {
#pragma GCC unroll 4
    for (int s = 0; s < kCount; ++s) {
      auto* to = target(s);
      const V* from = reinterpret_cast<const V*>(row) + s;
      Index i = 0;
      for (; i + kLanes <= count; i += kLanes, from += kCount) from->store(to + i, kLanes);
      if (i < count) from->store(to + i, count - i);
    }
  }

  // Block k of a row of `count` values that the sequences share.
  template <class Score>
  static SSVM_INLINE V shared(const Score* values, Index count, T rest, Index k) {
    return V::load(values + k * kLanes, count - k * kLanes, rest);
  }

  // For a square matrix of such rows.
  static void transpose(const Table<V>& rows, Index labels, T rest, Table<V>& columns) {
    ssvm::transpose(rows, labels, rest, columns);
  }

 private:
  template <class Get>
  static SSVM_INLINE W join(Get get) {
    if constexpr (kCount == 1) {
      return get(0);
    } else if constexpr (kCount == 2) {
      return {get(0), get(1)};
    } else {
      return {Pair(get(0), get(1)), Pair(get(2), get(3))};
    }
  }
};

// The interface is that of LabelLanes.
template <class T>
struct SequenceLanes {
  using V = Vec<T>;
  using W = V;
  static constexpr int kSequences = V::kLanes;
  static constexpr bool kLabelLanes = false;

  static Index blocks(Index labels) { return labels; }
  static Index padded(Index labels) { return labels; }
  static SSVM_INLINE V labels(Index k) { return V::fill(int(k)); }

  template <class Get>
  static SSVM_INLINE W each(Get get) {
    return [&]<int... s>(std::integer_sequence<int, s...>) SSVM_ALWAYS {
      return W{typename W::Raw{T(get(s))...}};
    }(std::make_integer_sequence<int, kSequences>());
  }
  static SSVM_INLINE T of(W x, int s) { return x.raw[s]; }

  static SSVM_INLINE T& at(W* row, int s, Index i) { return reinterpret_cast<T*>(row + i)[s]; }
  static SSVM_INLINE W element(const W* row, Index i) { return row[i]; }
  static SSVM_INLINE V part_element(const W* row, int, Index i, int n = 0) { return row[i + n]; }
  static SSVM_INLINE W largest(W x) { return x; }

  template <class Source, class Take>
  static SSVM_INLINE void load(Source source, Index count, T, Take take) {
    Index i = 0;
    for (V tile[kSequences]; i + kSequences <= count; i += kSequences) {
#pragma GCC unroll 16
      for (int s = 0; s < kSequences; ++s) tile[s] = V::load(source(s) + i, kSequences, 0);
      V::transpose(tile);
#pragma GCC unroll 16
      for (int s = 0; s < kSequences; ++s) take(i + s, tile[s]);
    }
    for (; i < count; ++i) take(i, each([&](int s) SSVM_ALWAYS { return source(s)[i]; }));
  }

  template <class Target>
  static SSVM_INLINE void store(const W* row, Index count, Target target) {
    Index i = 0;
    for (V tile[kSequences]; i + kSequences <= count; i += kSequences) {
#pragma GCC unroll 16
      for (int s = 0; s < kSequences; ++s) tile[s] = row[i + s];
      V::transpose(tile);
#pragma GCC unroll 16
      for (int s = 0; s < kSequences; ++s) tile[s].store(target(s) + i, kSequences);
    }
    for (; i < count; ++i) {
#pragma GCC unroll 16
      for (int s = 0; s < kSequences; ++s) target(s)[i] = row[i].raw[s];
    }
  }

  template <class Score>
  static SSVM_INLINE V shared(const Score* values, Index, T, Index k) {
    return V::fill(values[k]);
  }

  static void transpose(const Table<V>& rows, Index labels, T, Table<V>& columns) {
    columns.resize(labels, labels);
    for (Index i = 0; i < labels; ++i) {
      for (Index j = 0; j < labels; ++j) columns[j][i] = rows[i][j];
    }
  }
};

}  // namespace ssvm
