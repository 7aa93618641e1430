// The small vector type that kernels are written over. Its width follows the compiler's flags.
#pragma once

#include <cstring>
#include <utility>

#include "common/call.h"

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define SSVM_ALWAYS __attribute__((always_inline))  // inlines a lambda
#define SSVM_INLINE inline SSVM_ALWAYS

namespace ssvm {

#if defined(__AVX512F__)
inline constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
inline constexpr int kVectorBytes = 32;
#else
inline constexpr int kVectorBytes = 16;
#endif

// Only the full width has `load` and `store`.
template <class T, int kBytes = kVectorBytes>
struct Vec {
  using Scalar = T;
  using Word = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;
  typedef T Raw __attribute__((vector_size(kBytes)));
  typedef Word Bits __attribute__((vector_size(kBytes)));
  static constexpr int kLanes = kBytes / sizeof(T);

  Raw raw;

  static SSVM_INLINE Vec fill(T x) { return {x - Raw{}}; }

  // 0, 1, 2, ...
  static SSVM_INLINE Vec lanes() {
    return []<int... k>(std::integer_sequence<int, k...>) {
      return Vec{Raw{T(k)...}};
    }(std::make_integer_sequence<int, kLanes>());
  }

  // The first `count` values at p, then `rest`. Nothing past them is touched.
  static SSVM_INLINE Vec load(const T* p, Index count, T rest) {
    Vec x = fill(rest);
    if (count >= kLanes) {
      std::memcpy(&x.raw, p, sizeof(Raw));
      return x;
    }
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4) return {_mm512_mask_loadu_ps(x.raw, (1u << count) - 1, p)};
    if constexpr (sizeof(T) == 8) return {_mm512_mask_loadu_pd(x.raw, (1u << count) - 1, p)};
#elif defined(__AVX2__)
    const auto mask = lanes().raw < T(count);
    if constexpr (sizeof(T) == 4) return {mask ? _mm256_maskload_ps(p, __m256i(mask)) : x.raw};
    if constexpr (sizeof(T) == 8) return {mask ? _mm256_maskload_pd(p, __m256i(mask)) : x.raw};
#endif
    for (int k = 0; k < count; ++k) x.raw[k] = p[k];
    return x;
  }

  SSVM_INLINE void store(T* p, Index count) const {
    if (count >= kLanes) {
      std::memcpy(p, &raw, sizeof(Raw));
      return;
    }
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4) _mm512_mask_storeu_ps(p, (1u << count) - 1, raw);
    if constexpr (sizeof(T) == 8) _mm512_mask_storeu_pd(p, (1u << count) - 1, raw);
#else
    // A loop over the lanes would become a call of memcpy, and AVX2's masked store is slow on AMD.
    const T* own = reinterpret_cast<const T*>(&raw);
#pragma GCC unroll 3
    for (int size = kLanes / 2; size > 0; size /= 2) {
      if (!(count & size)) continue;
      std::memcpy(p, own, size * sizeof(T));
      p += size, own += size;
    }
#endif
  }

  // The same two for a search in float64 over float32 tensors.
  static SSVM_INLINE Vec load(const float* p, Index count, T rest)
    requires(sizeof(T) == 8)
  {
    typename Vec<float, kBytes / 2>::Raw half;
    if (count >= kLanes) {
      std::memcpy(&half, p, sizeof(half));
    } else {
      const auto whole = Vec<float>::load(p, count, rest).raw;
      std::memcpy(&half, &whole, sizeof(half));
    }
#if defined(__AVX512F__) && defined(__AVX512DQ__)
    return {_mm512_maskz_cvtps_pd(0xff, half)};  // GCC would convert each quarter apart
#else
    return {__builtin_convertvector(half, Raw)};
#endif
  }

  SSVM_INLINE void store(float* p, Index count) const
    requires(sizeof(T) == 8)
  {
    const auto half = __builtin_convertvector(raw, typename Vec<float, kBytes / 2>::Raw);
    if (count >= kLanes) {
      std::memcpy(p, &half, sizeof(half));
      return;
    }
    Vec<float> whole{};
    std::memcpy(&whole.raw, &half, sizeof(half));
    whole.store(p, count);
  }

  // Element i of a row of vectors, in every lane.
  static SSVM_INLINE Vec element(const Vec* row, Index i) {
    return fill(reinterpret_cast<const T*>(row)[i]);
  }

  static SSVM_INLINE void set_element(Vec* row, Index i, Vec x) {
    reinterpret_cast<T*>(row)[i] = x.raw[0];
  }

  SSVM_INLINE Vec value() const { return *this; }

  friend SSVM_INLINE Vec operator+(Vec a, Vec b) { return {a.raw + b.raw}; }
  friend SSVM_INLINE Vec operator-(Vec a, Vec b) { return {a.raw - b.raw}; }
  friend SSVM_INLINE Vec operator*(Vec a, Vec b) { return {a.raw * b.raw}; }
  friend SSVM_INLINE Vec operator/(Vec a, Vec b) { return {a.raw / b.raw}; }
  friend SSVM_INLINE Vec max(Vec a, Vec b) { return {a.raw > b.raw ? a.raw : b.raw}; }
  friend SSVM_INLINE Vec min(Vec a, Vec b) { return {a.raw < b.raw ? a.raw : b.raw}; }

  // x where a > b, else y. A NaN in the comparison gives y.
  friend SSVM_INLINE Vec where_greater(Vec a, Vec b, Vec x, Vec y) {
    return {a.raw > b.raw ? x.raw : y.raw};
  }

  // Lanes kOffset to kOffset + kLanes of this and `next`, laid end to end.
  template <int kOffset>
  SSVM_INLINE Vec window(Vec next) const {
    return [&]<int... k>(std::integer_sequence<int, k...>) SSVM_ALWAYS {
      return shuffle<(k + kOffset)...>(*this, next);
    }(std::make_integer_sequence<int, kLanes>());
  }

  // Exchanges the rows and the columns of kLanes vectors.
  template <int kStep = kLanes / 2>
  static SSVM_INLINE void transpose(Vec (&rows)[kLanes]) {
#pragma GCC unroll 16
    for (int i = 0; i < kLanes; ++i) {
      if (i & kStep) continue;
      const Vec a = rows[i], b = rows[i + kStep];
      [&]<int... k>(std::integer_sequence<int, k...>) SSVM_ALWAYS {
        rows[i] = shuffle<(k & kStep ? kLanes + k - kStep : k)...>(a, b);
        rows[i + kStep] = shuffle<(k & kStep ? kLanes + k : k + kStep)...>(a, b);
      }(std::make_integer_sequence<int, kLanes>());
    }
    if constexpr (kStep > 1) transpose<kStep / 2>(rows);
  }

  // For normal x > 0, with x = m 2^n and m in [1, 2): n, and 2^-n.
  friend SSVM_INLINE Vec exponent(Vec x) {
    constexpr T kWhole = T(Word(1) << kMantissa);
    return {Raw(Bits(x.raw) >> kMantissa | Bits(fill(kWhole).raw)) - (kWhole + kBias)};
  }
  friend SSVM_INLINE Vec inverse_power(Vec x) {
    return {Raw((2 * kBias - (Bits(x.raw) >> kMantissa)) << kMantissa)};
  }

  // Reductions across the lanes leave their result in every lane.
  friend SSVM_INLINE Vec across_max(Vec x) {
    return x.template fold<kLanes / 2>([](Vec a, Vec b) { return max(a, b); });
  }
  friend SSVM_INLINE Vec across_sum(Vec x) {
    return x.template fold<kLanes / 2>([](Vec a, Vec b) { return a + b; });
  }

  // For x whose result does not overflow. Gives exactly 0 where the result would be subnormal, and
  // for the NaN that (-inf) - (-inf) makes, so that forbidden cells need no case of their own.
  friend SSVM_INLINE Vec exp(Vec x) {
    constexpr T kRound = T(1.5) * T(Word(1) << kMantissa);
    const Raw rounded = x.raw * T(1.4426950408889634) + kRound;
    const Raw n = rounded - kRound;
    const Raw r = x.raw - n * T(0.693359375) + n * T(2.1219444005469058e-4);
    const Raw series = taylor<0, kDegree - 1>(r * r, 1.0) + r * taylor<1, kDegree>(r * r, 1.0);
    const Raw power = Raw((Bits(rounded) + kBias) << kMantissa);
    return where_greater(x, fill(sizeof(T) == 4 ? -86 : -707), Vec{series * power}, fill(0));
  }

  // For normal x > 0, and for 0. With x = m 2^n and m near 1, log m = 2 atanh((m - 1) / (m + 1)).
  friend SSVM_INLINE Vec log(Vec x) {
    const Vec raised = x * fill(T(1.4142135623730951));
    const Raw m = Raw(Bits(x.raw) - (((Bits(raised.raw) >> kMantissa) - kBias) << kMantissa));
    const Raw n = exponent(raised).raw;
    const Raw z = (m - 1) / (m + 1);
    const Raw result =
        n * T(0.6931471805599453) + z * atanh_series<1, sizeof(T) == 4 ? 9 : 21>(z * z);
    return where_greater(x, fill(0), Vec{result}, fill(kForbidden<T>));
  }

 private:
  static constexpr int kMantissa = std::numeric_limits<T>::digits - 1;
  static constexpr Word kBias = std::numeric_limits<T>::max_exponent - 1;

  static constexpr int kDegree = sizeof(T) == 4 ? 7 : 13;

  // The even or the odd terms of exp, which can run side by side.
  template <int k, int kLast>
  static SSVM_INLINE Raw taylor(Raw square, double coefficient) {
    if constexpr (k == kLast) {
      return fill(T(coefficient)).raw;
    } else {
      return taylor<k + 2, kLast>(square, coefficient / ((k + 1) * (k + 2))) * square +
             T(coefficient);
    }
  }

  template <int k, int kLast>
  static SSVM_INLINE Raw atanh_series(Raw square) {
    if constexpr (k == kLast) {
      return fill(T(2.0 / k)).raw;
    } else {
      return atanh_series<k + 2, kLast>(square) * square + T(2.0 / k);
    }
  }

  // The lanes of a and b, laid end to end, at these places.
  template <int... kPlaces>
  static SSVM_INLINE Vec shuffle(Vec a, Vec b) {
#if defined(__clang__)
    return {__builtin_shufflevector(a.raw, b.raw, kPlaces...)};
#else
    return {__builtin_shuffle(a.raw, b.raw, Bits{kPlaces...})};
#endif
  }

  template <int kStep, class Combine>
  SSVM_INLINE Vec fold(Combine combine) const {
    const Vec partner = []<int... k>(Vec x, std::integer_sequence<int, k...>) {
      return shuffle<(k ^ kStep)...>(x, x);
    }(*this, std::make_integer_sequence<int, kLanes>());
    const Vec result = combine(*this, partner);
    if constexpr (kStep == 1) {
      return result;
    } else {
      return result.template fold<kStep / 2>(combine);
    }
  }
};

// How many vectors hold `count` values.
template <class N>
constexpr Index blocks_for(Index count) {
  return (count + N::kLanes - 1) / N::kLanes;
}

// The largest value of a row of vectors.
template <class N>
SSVM_INLINE auto row_max(const N* row, Index blocks) {
  auto top = row[0].value();
#pragma GCC unroll 6
  for (Index k = 1; k < blocks; ++k) top = max(top, row[k].value());
  return across_max(top).raw[0];
}

// out[i] += factor x[i], for i < count.
template <class T>
void add_scaled(const T* x, Index count, T factor, T* out) {
  using V = Vec<T>;
  for (Index i = 0; i < count; i += V::kLanes) {
    const V sum = V::load(out + i, count - i, 0) + V::load(x + i, count - i, 0) * V::fill(factor);
    sum.store(out + i, count - i);
  }
}

// A sum of rescaled probabilities that is at least this has lost nothing that matters to
// underflow, since a term that underflows is below 1e-37 in float32.
template <class T>
inline constexpr T kTrusted = sizeof(T) == 4 ? T(1e-25) : T(1e-250);

// The most that one underflow loses.
template <class T>
inline constexpr T kTiny = sizeof(T) == 4 ? T(5e-38) : T(1e-306);

// Subnormal products slow x86 a hundredfold, and the kernels never rely on them.
class FlushSubnormals {
#if defined(__SSE2__)
 public:
  FlushSubnormals() { _mm_setcsr(saved_ | _MM_FLUSH_ZERO_ON); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_ = _mm_getcsr();
#endif
};

}  // namespace ssvm
