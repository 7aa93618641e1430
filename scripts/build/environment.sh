# Sourced by the other scripts. Makes or reuses .venv, with the package installed in it.
# The argument is an optional list of extras, such as "[dev]".
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
export PATH="$PWD/.venv/bin:$PATH"

pip_install() { python -m pip install --quiet --disable-pip-version-check "$@" >&2; }
stamp_is() { [ "$(cat ".venv/$1" 2>/dev/null)" = "$2" ]; }

# Python files are used in place, so only a change to these needs another compilation.
sources=$(find pyproject.toml CMakeLists.txt csrc -type f | sort | xargs cat | cksum)
# So does asking for other CUDA kernels. Not asking keeps those that are there.
cuda="${SSVM_CUDA:-}${CUDAARCHS:+ $CUDAARCHS}"

if ! stamp_is installed "$sources" || { [ -n "$cuda" ] && ! stamp_is cuda "$cuda"; }; then
  echo "Installing ssvm-torch into .venv; the first time takes a few minutes." >&2
  rm -f .venv/installed
  pip_install --editable ".${1:-}"
  echo "$cuda" > .venv/cuda
  echo "$sources" | tee .venv/installed > ".venv/installed${1:-}"
elif ! stamp_is "installed${1:-}" "$sources"; then
  # Naming the package with its extras would make pip compile it again.
  echo "Installing what ssvm-torch$1 needs into .venv." >&2
  python scripts/build/requirements.py "$1" > .venv/requirements.txt
  pip_install --requirement .venv/requirements.txt
  echo "$sources" > ".venv/installed$1"
fi
