#!/usr/bin/env bash
# Cross-builds the kernels for aarch64, and runs their tests on an Arm Python under qemu. Arguments
# replace the choice of tests.
#
# It needs micromamba, aarch64-linux-gnu-g++ and qemu-aarch64, the last two from Debian's
# g++-aarch64-linux-gnu and qemu-user.
set -euo pipefail
source "$(dirname "$0")/tools.sh"
for tool in micromamba aarch64-linux-gnu-g++ qemu-aarch64; do
  command -v $tool > /dev/null || { echo "$tool is not on the PATH" >&2; exit 1; }
done
work=$PWD/build/aarch64
arm=$work/python

if [ ! -d "$work/packages" ]; then
  micromamba create --quiet --yes --prefix "$arm" --platform linux-aarch64 --channel conda-forge \
    python=3.11 libstdcxx libgomp
  install=(python -m pip install --quiet --target "$work/packages.partial" --upgrade --only-binary :all:
    --python-version 3.11 --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64)
  # Later versions of torch for Arm need CUDA, and pip would choose its dependencies for this machine.
  "${install[@]}" --no-deps torch==2.9.1
  "${install[@]}" filelock fsspec jinja2 networkx sympy typing-extensions numpy pytest hypothesis soundfile
  mv "$work/packages.partial" "$work/packages"
fi

sysroot=$(dirname "$(realpath "$(aarch64-linux-gnu-g++ -print-file-name=libc.so.6)")")/..
emulate=(qemu-aarch64 -cpu cortex-a72 -L "$sysroot")
SSVM_CUDA=OFF cmake -S . -B "$work/cmake" -G Ninja --log-level=WARNING -DCMAKE_BUILD_TYPE=Release \
  -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
  -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DCMAKE_INSTALL_PREFIX="$work/source" \
  -DCMAKE_CROSSCOMPILING_EMULATOR="$(IFS=";" && echo "${emulate[*]}")" \
  -DCMAKE_POLICY_DEFAULT_CMP0190=NEW -DPython_EXECUTABLE="$arm/bin/python3.11" \
  -Dnanobind_DIR="$(python -m nanobind --cmake_dir)"
ninja --quiet -C "$work/cmake"

rm -rf "$work/source" && mkdir "$work/source"
git ls-files -z ssvm_torch tests pyproject.toml | xargs -0 cp --parents --target-directory "$work/source"
cmake --install "$work/cmake" > /dev/null
cd "$work/source"
[ $# -gt 0 ] || set -- tests/ops/test_{kernels,plain_chains}.py tests/spaces/test_arcs.py \
  -k "not (default_compiler or imports_stay or thousands)"
PYTHONPATH=$work/source:$work/packages OMP_NUM_THREADS=1 "${emulate[@]}" "$arm/bin/python3.11" -m pytest -q "$@"
