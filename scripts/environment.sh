# Sourced by the other scripts. Makes or reuses .venv, with the package installed in it.
# The argument is an optional extra, such as "[dev]".
cd "$(dirname "${BASH_SOURCE[0]}")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
export PATH="$PWD/.venv/bin:$PATH"

# Python files are used in place, so only a change to these needs another install.
sources=$(find pyproject.toml CMakeLists.txt csrc -type f | sort | xargs cat | cksum)
stamp=".venv/installed${1:-}"
if [ "$(cat "$stamp" 2>/dev/null)" != "$sources" ]; then
  echo "Installing ssvm-torch into .venv; the first time takes a few minutes." >&2
  python -m pip install --quiet --disable-pip-version-check --editable ".${1:-}" >&2
  echo "$sources" | tee .venv/installed > "$stamp"
fi
