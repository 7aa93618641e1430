# Sourced by the scripts that run CMake themselves. Makes or reuses an environment with it.
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
if [ ! -x build/tools/bin/ninja ]; then
  "${PYTHON:-python3}" -m venv build/tools
  build/tools/bin/pip install --quiet --disable-pip-version-check "nanobind>=2.4" "cmake>=3.26" "ninja>=1.11"
fi
export PATH="$PWD/build/tools/bin:$PATH"
