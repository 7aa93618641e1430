"""When the GPU report passes, with stand-ins for the programs that it calls."""

import shutil
import subprocess

import pytest
from places import ROOT

PYTHON = """#!/bin/sh
case "$*" in
  *cuda.kernels*) [ "$KERNELS" = yes ] || { echo "no CUDA kernels were built" >&2; exit 1; } ;;
  *pytest*) echo "$SUMMARY" ;;
esac
"""


@pytest.mark.parametrize(
    ("kernels", "summary", "status", "said"),
    [
        ("yes", "90 passed in 9s", 0, "nvcc is not on the PATH"),
        ("yes", "90 skipped in 1s", 1, "no test has run on the GPU"),
        ("no", "90 passed in 9s", 1, "no CUDA kernels were built"),
    ],
)
def test_it_needs_tested_kernels_and_no_nvcc(tmp_path, kernels, summary, status, said):
    for folder in ("scripts/benchmarks", "scripts/build", "bin"):
        (tmp_path / folder).mkdir(parents=True)
    script = shutil.copy(ROOT / "scripts/benchmarks/gpu_report.sh", tmp_path / "scripts/benchmarks")
    (tmp_path / "scripts/build/environment.sh").touch()
    for name in ("bash", "date", "dirname", "grep", "mv", "realpath", "sed", "tee"):
        (tmp_path / "bin" / name).symlink_to(shutil.which(name))
    for name in ("python", "git", "nvidia-smi", "ssvm"):
        (tmp_path / "bin" / name).write_text(PYTHON)
        (tmp_path / "bin" / name).chmod(0o755)
    variables = {
        "PATH": tmp_path / "bin",
        "HOME": "/nowhere",
        "KERNELS": kernels,
        "SUMMARY": summary,
    }
    done = subprocess.run([script], cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.returncode == status and said in done.stdout + done.stderr
