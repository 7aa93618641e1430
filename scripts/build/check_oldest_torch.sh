#!/usr/bin/env bash
# Runs the tests under the oldest torch and torchaudio that pyproject.toml allows, in an environment
# of their own, but for those of torch.compile and torch.export (docs/installing.md says why).
# Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/../.."
folder=build/oldest-torch
oldest=$(sed -nE 's/^ *"(torch|torchaudio)>=([0-9.]+)",$/\1==\2.0/p' pyproject.toml)
[ "$(wc -w <<< "$oldest")" = 2 ] || { echo "pyproject.toml: found no bounds for torch and torchaudio" >&2; exit 1; }

[ -x $folder/bin/python ] || "${PYTHON:-python3}" -m venv $folder
export PATH="$PWD/$folder/bin:$PATH" SSVM_CUDA=OFF
# shellcheck disable=SC2086
python -m pip install --quiet --disable-pip-version-check $oldest --editable ".[dev]"
OMP_NUM_THREADS=1 python -m pytest -n auto --maxprocesses 4 --dist worksteal \
    -k "not compil and not test_export" "$@"
