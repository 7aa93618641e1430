// Included ahead of a source file that is compiled for AVX2, this has it take its AVX-512 branches.
// The compiler splits each vector of 64 bytes, and only the masked moves need stand-ins.
#pragma once

#include <immintrin.h>

#include <cstring>

#define __AVX512F__ 1

namespace sixteen_lanes {

// Touches only the lanes that are in the mask, as the real instructions do.
template <class T>
void copy_masked(void* to, const void* from, unsigned mask) {
  for (; mask; mask &= mask - 1) {
    const int offset = __builtin_ctz(mask) * sizeof(T);
    if (offset < 64)
      std::memcpy(static_cast<char*>(to) + offset, static_cast<const char*>(from) + offset,
                  sizeof(T));
  }
}

template <class Raw, class T>
Raw load(Raw rest, unsigned mask, const T* values) {
  copy_masked<T>(&rest, values, mask);
  return rest;
}

template <class Raw, class T>
void store(T* values, unsigned mask, Raw x) {
  copy_masked<T>(values, &x, mask);
}

}  // namespace sixteen_lanes

#define _mm512_mask_loadu_ps sixteen_lanes::load
#define _mm512_mask_loadu_pd sixteen_lanes::load
#define _mm512_mask_storeu_ps sixteen_lanes::store
#define _mm512_mask_storeu_pd sixteen_lanes::store
