#!/usr/bin/env bash
# Checks and times the CUDA kernels on this machine's GPU, beside the peers. It writes all of that
# to a new file, which holds nothing about you but the GPU and the versions of the software.
#
#   scripts/benchmarks/gpu_report.sh [FILE]
set -euo pipefail
report=$(realpath -m "${1:-gpu-report-$(date +%Y-%m-%d_%H-%M-%S).txt}")
[ ! -e "$report" ] || { echo "$report exists already" >&2; exit 1; }
source "$(dirname "$0")/../build/environment.sh" "[dev,bench]"
python -c 'import sys, torch; sys.exit(0 if torch.cuda.is_available() else "torch finds no GPU")'
python -c '
import sys
from ssvm_torch.ops import cuda
sys.exit(0 if cuda.kernels() else "no CUDA kernels were built, so there are none to test; "
         "set SSVM_CUDA=FETCH and run this again")'

failed=0
section() {  # a title and a command. The report goes on after a failure, which is what we need to see.
  printf '\n## %s\n\n' "$1"
  "${@:2}" 2>&1 || { echo "FAILED with status $?"; failed=1; }
}
compiler() {  # the kernels may have come from a wheel, or from an nvcc that the build fetched
  if command -v nvcc > /dev/null; then nvcc --version; else echo "nvcc is not on the PATH"; fi
}
gpu_tests() {
  local summary
  summary=$(python -m pytest -q -m gpu --tb=short 2>&1) || { echo "$summary"; return 1; }
  echo "$summary"
  grep -qE '^[0-9]+ passed' <<< "$summary" || { echo "no test has run on the GPU"; return 1; }
}
everything() {
  section Version git describe --always --dirty
  section GPU nvidia-smi --query-gpu=name,compute_cap,memory.total,driver_version --format=csv
  section Compiler compiler
  section Self-tests ssvm doctor
  section "Tests against the CPU" gpu_tests
  section "Times on the GPU, in ms" python scripts/benchmarks/searches.py --device cuda --threads 2
  section "Times on the CPU, in ms" python scripts/benchmarks/searches.py uneven semi-markov ctc graph --threads 2
  return $failed
}
status=0
everything | sed -u -e "s|$PWD|.|g" -e "s|$HOME|~|g" | tee "$report.partial" || status=$?
mv "$report.partial" "$report"
echo "Wrote $report" >&2
exit $status
