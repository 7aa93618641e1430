// The fused log-softmax of structures/picks.h on the CPU, a row at a time.
#include "structures/picks.h"

#include "cpu/math/dual.h"
#include "cpu/math/parallel.h"
#include "cpu/spaces/searches.h"

namespace ssvm::structures {
namespace {

template <class From, class To>
void convert(const From* x, Index count, To* out) {
#pragma omp simd
  for (Index i = 0; i < count; ++i) out[i] = To(float(x[i]));
}

// `buffer` holds a row of 16 bits as float32.
template <class S, class T>
void answer_row(const Picks<S>& picks, Index r, T* buffer) {
  using V = Vec<T>;
  constexpr bool kConverts = !std::is_same_v<S, T>;
  const Index size = picks.size;
  auto row = [&]() -> const T* {
    if constexpr (kConverts) {
      return convert(picks.logits + r * size, size, buffer), buffer;
    } else {
      return picks.logits + r * size;
    }
  };
  if (!picks.gradient) {
    if (!picks.is_read(r)) return picks.finish(r, kForbidden<T>, 0);
    const T* x = row();
    const T top = defined_max(x, size);
    V sum = V::fill(0);
    prefetch(picks.logits, (r + 1) * size, std::min<Index>(size, 1024));
    for (Index i = 0; i < size; i += V::kLanes)
      sum = sum + exp(V::load(x + i, size - i, kForbidden<T>) - V::fill(top));
    return picks.finish(r, top, across_sum(sum).raw[0]);
  }
  S* gradient = picks.gradient + r * size;
  const T weights[] = {picks.weight(r, 0), picks.weight(r, 1)};
  if (weights[0] == 0 && weights[1] == 0) return void(std::fill_n(gradient, size, S(0)));
  const T* x = row();
  T* out = kConverts ? buffer : reinterpret_cast<T*>(gradient);
  const V top = V::fill(picks.norms[2 * r]),
          factor = V::fill(-(weights[0] + weights[1]) / picks.norms[2 * r + 1]);
  for (Index i = 0; i < size; i += V::kLanes)
    (factor * exp(V::load(x + i, size - i, kForbidden<T>) - top)).store(out + i, size - i);
  for (int k = 0; k < 2; ++k) {
    if (weights[k] != 0) out[picks.tokens[2 * r + k]] += weights[k];
  }
  if constexpr (kConverts) convert(buffer, size, gradient);
}

}  // namespace
}  // namespace ssvm::structures

void ssvm::pick_log_probabilities(const Call& call) {
  structures::with_picks(call, [&]<class S>(const structures::Picks<S>& picks) {
    const Index part = (1 << 16) / (picks.size + 1) + 1;
    in_parallel((picks.rows + part - 1) / part, call.threads, [&](auto next) {
      std::vector<typename structures::Picks<S>::T> buffer(picks.size);
      for (Index i; (i = next()) >= 0;) {
        for (Index r = i * part; r < std::min((i + 1) * part, picks.rows); ++r)
          structures::answer_row(picks, r, buffer.data());
      }
    });
  });
}
