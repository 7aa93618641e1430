// Diagonal Gaussian mixtures, scored for a block of frames at once, with a frame in each lane.
//
//   score[t, c] = log sum over m of  exp(bias[c, m] - |scale[c, m] * x[t] + shift[c, m]|^2 / 2)
//
// `shift` has one more column than x, which stands for a feature that is always 0.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "cpu/math/simd.h"

namespace ssvm {

struct Mixtures {
  const float *scale, *shift, *bias;  // a bias of -inf marks an unused component
  Index labels, components, size;
};

class MixtureBlock {
  using V = Vec<float>;
  static constexpr Index kLine = 64 / sizeof(float);

 public:
  static constexpr int kFrames = 16, kWidth = kFrames / V::kLanes;

  explicit MixtureBlock(const Mixtures& mixtures)
      : mixtures_(mixtures),
        x_(mixtures.size * kWidth),
        parts_(mixtures.components * kWidth),
        used_(mixtures.components) {}

  // Takes `count` frames, at most kFrames.
  void load(const float* frames, Index count) {
    const Index size = mixtures_.size;
    for (Index f = 0; f < size; ++f) {
      float column[kFrames] = {};
      for (Index t = 0; t < count; ++t) column[t] = frames[t * size + f];
      std::memcpy(&x_[f * kWidth], column, sizeof(column));
    }
  }

  // Writes kFrames scores.
  void score(Index label, float* out) {
    Index count = 0, m = 0;
    for (Index i = label * mixtures_.components; i < (label + 1) * mixtures_.components; ++i) {
      if (!(mixtures_.bias[i] > kForbidden<float>)) continue;
      used_[count++] = i;
      // A large model lies outside the cache, and its lines load much sooner side by side.
      for (Index f = 0, size = mixtures_.size; f < size; f += kLine) {
        __builtin_prefetch(mixtures_.scale + i * size + f);
        __builtin_prefetch(mixtures_.shift + i * (size + 1) + f);
      }
    }
    constexpr int kMost = std::min(8 / kWidth, 4);
    for (; m + kMost <= count; m += kMost) score_components<kMost>(m);
    for (; m + 2 <= count; m += 2) score_components<2>(m);
    if (m < count) score_components<1>(m);
    for (int k = 0; k < kWidth; ++k) {
      V top = V::fill(kForbidden<float>), sum = V::fill(0);
      for (m = 0; m < count; ++m) top = max(top, parts_[m * kWidth + k]);
      for (m = 0; m < count; ++m) sum = sum + exp(parts_[m * kWidth + k] - top);
      (top + log(sum)).store(out + k * V::kLanes, V::kLanes);
    }
  }

 private:
  template <int kCount>
  void score_components(Index first) {
    const Index size = mixtures_.size;
    const float *scale[kCount], *shift[kCount];
    V sums[kCount][kWidth];
#pragma GCC unroll 4
    for (int m = 0; m < kCount; ++m) {
      scale[m] = mixtures_.scale + used_[first + m] * size;
      shift[m] = mixtures_.shift + used_[first + m] * (size + 1);
#pragma GCC unroll 4
      for (int k = 0; k < kWidth; ++k) sums[m][k] = V::fill(shift[m][size] * shift[m][size]);
    }
    for (Index f = 0; f < size; ++f) {
#pragma GCC unroll 4
      for (int m = 0; m < kCount; ++m) {
        const V a = V::fill(scale[m][f]), b = V::fill(shift[m][f]);
#pragma GCC unroll 4
        for (int k = 0; k < kWidth; ++k) {
          const V y = a * x_[f * kWidth + k] + b;
          sums[m][k] = sums[m][k] + y * y;
        }
      }
    }
#pragma GCC unroll 4
    for (int m = 0; m < kCount; ++m) {
      const V bias = V::fill(mixtures_.bias[used_[first + m]]);
#pragma GCC unroll 4
      for (int k = 0; k < kWidth; ++k)
        parts_[(first + m) * kWidth + k] = bias - V::fill(0.5f) * sums[m][k];
    }
  }

  const Mixtures mixtures_;
  std::vector<V> x_, parts_;
  std::vector<Index> used_;
};

// scores [count, labels] of frames [count, size].
inline void score_mixtures(const Mixtures& mixtures, const float* frames, Index count,
                           float* scores, [[maybe_unused]] int threads) {
  constexpr Index kFrames = MixtureBlock::kFrames, kBlocks = 8;  // that share a label's loading
#pragma omp parallel num_threads(threads)
  {
    std::vector<MixtureBlock> blocks(kBlocks, MixtureBlock(mixtures));
#pragma omp for schedule(dynamic)
    for (Index begin = 0; begin < count; begin += kBlocks * kFrames) {
      const Index end = std::min(begin + kBlocks * kFrames, count);
      for (Index first = begin, k = 0; first < end; first += kFrames)
        blocks[k++].load(frames + first * mixtures.size, std::min(kFrames, end - first));
      for (Index c = 0; c < mixtures.labels; ++c) {
        float column[kBlocks * kFrames];
        for (Index k = 0; begin + k * kFrames < end; ++k) blocks[k].score(c, column + k * kFrames);
        for (Index t = begin; t < end; ++t) scores[t * mixtures.labels + c] = column[t - begin];
      }
    }
  }
}

// Adds the gradients in scale and shift of sum(slopes * scores), leaving out the terms whose slope
// is within `negligible` of 0. One thread takes each label, so the sums do not depend on threads.
inline void add_mixture_gradients(const Mixtures& mixtures, const float* frames, Index count,
                                  const float* scores, const float* slopes, float negligible,
                                  float* by_scale, float* by_shift, [[maybe_unused]] int threads) {
  using V = Vec<float>;
  const Index size = mixtures.size, labels = mixtures.labels;
  std::vector<std::vector<Index>> wanted(labels);
  for (Index t = 0; t < count; ++t) {
    for (Index c = 0; c < labels; ++c) {
      if (!(std::abs(slopes[t * labels + c]) <= negligible)) wanted[c].push_back(t);
    }
  }
#pragma omp parallel for num_threads(threads) schedule(dynamic, 16)
  for (Index c = 0; c < labels; ++c) {
    for (Index i = c * mixtures.components; i < (c + 1) * mixtures.components; ++i) {
      if (mixtures.bias[i] == kForbidden<float>) continue;
      const float *scale = mixtures.scale + i * size, *shift = mixtures.shift + i * (size + 1);
      float *to_scale = by_scale + i * size, *to_shift = by_shift + i * (size + 1);
      for (Index t : wanted[c]) {
        auto at = [&](const float* row, Index f) { return V::load(row + f, size - f, 0); };
        const float* x = frames + t * size;
        V sum = V::fill(0);
        for (Index f = 0; f < size; f += V::kLanes) {
          const V y = at(scale, f) * at(x, f) + at(shift, f);
          sum = sum + y * y;
        }
        const float distance = across_sum(sum).raw[0] + shift[size] * shift[size];
        const float share = std::exp(mixtures.bias[i] - distance / 2 - scores[t * labels + c]);
        const float weight = -share * slopes[t * labels + c];
        if (std::abs(weight) <= negligible) continue;
        for (Index f = 0; f < size; f += V::kLanes) {
          const V y = V::fill(weight) * (at(scale, f) * at(x, f) + at(shift, f));
          (at(to_scale, f) + y * at(x, f)).store(to_scale + f, size - f);
          (at(to_shift, f) + y).store(to_shift + f, size - f);
        }
        to_shift[size] += weight * shift[size];
      }
    }
  }
}

}  // namespace ssvm
