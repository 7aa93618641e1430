#!/usr/bin/env bash
# Runs the tests, or with --quick a selection from every package. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/build/environment.sh" "[dev]"
python -m compileall -q ssvm_torch  # once, for the many processes that the tests start
# Several processes that each spin on several threads would crowd one another out.
OMP_NUM_THREADS=1 python -m pytest -n auto --maxprocesses 4 --dist worksteal "$@"
