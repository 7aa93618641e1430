#!/usr/bin/env bash
# Builds manylinux_2_28 wheels for x86-64 into dist/: one for Python 3.11, and one on the stable ABI
# for 3.12 and later. Arguments choose among those two, as in `wheels.sh 3.12`.
#
# It needs micromamba, which fetches the Pythons and a compiler for glibc 2.28. The CUDA kernels are
# included if nvcc is found, as in any build.
set -euo pipefail
cd "$(dirname "$0")/../.."
command -v micromamba > /dev/null || { echo "micromamba is not on the PATH" >&2; exit 1; }
versions=("$@")
[ $# -gt 0 ] || versions=(3.11 3.12)

for version in "${versions[@]}"; do
  case $version in
    3.11) abi= ;;
    3.12) abi=cp312 ;;
    *) echo "$version is neither 3.11 nor 3.12" >&2; exit 1 ;;
  esac
  tools=$PWD/build/wheels/python$version
  if [ ! -x "$tools/bin/auditwheel" ]; then
    micromamba create --quiet --yes --prefix "$tools" --channel conda-forge \
      "python=$version" pip gxx_linux-64=13 sysroot_linux-64=2.28 patchelf
    "$tools/bin/python" -m pip install --quiet auditwheel
  fi
  raw=$(mktemp -d)
  (
    export PATH=$tools/bin:$PATH CXX=$tools/bin/x86_64-conda-linux-gnu-g++
    # The C++ library of an old system lacks what C++20 needs, so each module carries its own.
    export CUDAHOSTCXX=$CXX LDFLAGS="-static-libstdc++ -static-libgcc -Wl,--exclude-libs,ALL"
    python -m pip wheel --quiet --no-deps --wheel-dir "$raw" --config-settings "wheel.py-api=$abi" .
    # This adds a copy of OpenMP. Torch's own is loaded first, and so is the one that runs.
    auditwheel repair --plat manylinux_2_28_x86_64 --only-plat --wheel-dir dist "$raw"/*.whl
  )
  rm -r "$raw"
done
for wheel in dist/*.whl; do "$tools/bin/auditwheel" show "$wheel"; done
