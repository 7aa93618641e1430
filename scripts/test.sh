#!/usr/bin/env bash
# Runs the tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/build/environment.sh" "[dev]"
# Several processes that each spin on several threads would crowd one another out.
OMP_NUM_THREADS=1 python -m pytest -n auto --maxprocesses 4 --dist worksteal "$@"
