// Two entries of each row's log-softmax, and their gradient, with nothing else of that size in
// memory.
//
//   picked[r, k] = logits[r, tokens[r, k]] - log sum exp logits[r]
//   gradient[r]  = sum over k of  incoming[r, k] (one-hot of tokens[r, k] - softmax logits[r])
//
// A negative token picks -inf. A row whose first token is negative is not read.
#pragma once

#include <cstring>

#include "structures/numbers.h"

namespace ssvm::structures {

template <class To, class From>
SSVM_KERNEL To reinterpreted(From x) {
  To y;
  memcpy(&y, &x, sizeof(y));
  return y;
}

// The two formats of 16 bits. Each rounds to the nearest, and ties to even.
struct Bfloat16 {
  std::uint16_t bits;

  Bfloat16() = default;
  SSVM_KERNEL Bfloat16(float x) {
    const auto word = reinterpreted<std::uint32_t>(x);
    bits = x == x ? (word + 0x7fff + (word >> 16 & 1)) >> 16 : 0x7fc0;
  }
  SSVM_KERNEL operator float() const { return reinterpreted<float>(std::uint32_t(bits) << 16); }
};

struct Float16 {
  std::uint16_t bits;

  Float16() = default;
  SSVM_KERNEL Float16(float x) {
    const auto word = reinterpreted<std::uint32_t>(x), size = word & 0x7fffffff;
    // Adding 0.5 rounds a small number to a multiple of 2^-24, which is the least subnormal.
    const auto small = reinterpreted<std::uint32_t>(reinterpreted<float>(size) + 0.5f) - 0x3f000000;
    const auto normal = (size - 0x38000000 + 0xfff + (size >> 13 & 1)) >> 13;
    const std::uint32_t large = size > 0x7f800000 ? 0x7e00 : 0x7c00;
    bits = (word >> 16 & 0x8000) | (size >= 0x47800000  ? large
                                    : size < 0x38800000 ? small
                                                        : normal);
  }
  SSVM_KERNEL operator float() const {
    const std::uint32_t size = bits & 0x7fff, sign = std::uint32_t(bits & 0x8000) << 16;
    const auto small = reinterpreted<std::uint32_t>(float(int(size)) * 0x1p-24f);
    const std::uint32_t normal = (size << 13) + (size >= 0x7c00 ? 0x70000000 : 0x38000000);
    return reinterpreted<float>(sign | (size < 0x400 ? small : normal));
  }
};

// S is how the logits are stored, and T what they are computed in.
template <class S>
struct Picks {
  using T = std::conditional_t<std::is_same_v<S, double>, double, float>;

  explicit Picks(const Call& call)
      : rows(call.scores.size("emissions", 0)),
        size(call.scores.size("emissions", 1)),
        logits(static_cast<const S*>(call.scores.at("emissions").data)),
        tokens(call.structure.get<Index>("tokens", {rows, 2})),
        norms(call.results.get<T>("norms", {rows, 2})) {
    require(call.scores.at("emissions").shape.size() == 2, "emissions has the wrong shape");
    if (call.gradients.empty()) {
      picked = call.results.get<T>("picked", {rows, 2});
      return;
    }
    const Array &given = call.scores.at("emissions"), &wanted = call.gradients.at("emissions");
    require(wanted.dtype == given.dtype && wanted.shape == given.shape,
            "the gradient does not fit");
    gradient = static_cast<S*>(wanted.data);
    incoming = call.directions.get<T>("picked", {rows, 2});
  }

  SSVM_KERNEL bool is_read(Index r) const { return tokens[2 * r] >= 0; }

  // From the row's greatest logit, which is NaN if one is NaN or +inf, and its sum of exp(x - top).
  // The two stay apart, since a large logit would round the logarithm away.
  SSVM_KERNEL void finish(Index r, T top, T sum) const {
    norms[2 * r] = top, norms[2 * r + 1] = sum;
    for (Index i = 2 * r; i < 2 * r + 2; ++i) {
      if (top != top || tokens[i] >= size) {
        picked[i] = T(kUndefined);
      } else if (tokens[i] < 0 || !(top > kForbidden<T>)) {
        picked[i] = kForbidden<T>;
      } else {
        picked[i] = T(logits[r * size + tokens[i]]) - top - T(::log(sum));
      }
    }
  }

  // What a pick adds to the gradient at its own token.
  SSVM_KERNEL T weight(Index r, int k) const {
    const Index token = tokens[2 * r + k];
    return token >= 0 && token < size && norms[2 * r] > kForbidden<T> ? incoming[2 * r + k] : 0;
  }

  Index rows, size;
  const S* logits;
  const Index* tokens;
  T *norms, *picked = nullptr;
  const T* incoming = nullptr;
  S* gradient = nullptr;
};

// use(picks), for the dtype of the call's logits.
template <class Use>
void with_picks(const Call& call, Use use) {
  const Dtype dtype = call.scores.at("emissions").dtype;
  if (dtype == Dtype::kFloat16) return use(Picks<Float16>(call));
  if (dtype == Dtype::kBfloat16) return use(Picks<Bfloat16>(call));
  if (dtype == Dtype::kFloat64) return use(Picks<double>(call));
  require(dtype == Dtype::kFloat32, "emissions has the wrong dtype");
  use(Picks<float>(call));
}

}  // namespace ssvm::structures
