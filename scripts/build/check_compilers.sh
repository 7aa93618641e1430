#!/usr/bin/env bash
# Compiles the kernels with the oldest compilers that are supported, GCC 11 and clang 14, and treats
# warnings as errors. It needs x86-64 Linux, g++-11, clang++-14 and clang's OpenMP.
#
# clang's module is the AVX-512 source on AVX2. The tests run it on a processor without AVX-512 if
# SSVM_TEST_SIXTEEN_LANES names build/clang++-14.
set -euo pipefail
source "$(dirname "$0")/tools.sh"

compile() {  # a compiler, its options, and those that select AVX-512
  command -v "$1" > /dev/null || { echo "$1 is not on the PATH" >&2; exit 1; }
  SSVM_CUDA=OFF cmake -S . -B "build/$1" -G Ninja --log-level=WARNING -DCMAKE_CXX_COMPILER="$1" \
    -DCMAKE_BUILD_TYPE=None -DSSVM_OPTIONS="$2;-Werror" ${3:+"-DSSVM_AVX512_OPTIONS=$3"} \
    -DPython_EXECUTABLE="$PWD/build/tools/bin/python" -Dnanobind_DIR="$(python -m nanobind --cmake_dir)"
  ninja --quiet -C "build/$1" _core _avx512
}

compile g++-11 -O0
compile clang++-14 -O1 "-mavx2;-mfma;-include;$PWD/tests/support/emulator/sixteen_lanes.h"
