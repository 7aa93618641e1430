"""When the scripts compile the package, with a pip that only notes what it is asked for."""

import os
import shutil
import subprocess
import sys

import pytest
from places import ROOT

PYTHON = f"""#!/bin/sh
[ "$1 $2" = "-m pip" ] || exec "{sys.executable}" -S "$@"
echo "$@" >> asked
exit "${{PIP_STATUS:-0}}"
"""
EXTRAS = "--requirement .venv/requirements.txt"


@pytest.fixture
def install(tmp_path):
    """Sources environment.sh in a small checkout, and gives what pip was told to install."""
    shutil.copytree(ROOT / "scripts/build", tmp_path / "scripts/build")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    for name, text in {"CMakeLists.txt": "", "csrc/a.h": "", ".venv/bin/python": PYTHON}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / ".venv/bin/python").chmod(0o755)

    def run(extras="", **variables):
        (tmp_path / "asked").write_text("")
        script = 'set -euo pipefail; source scripts/build/environment.sh "$1"'
        variables["PATH"] = os.environ["PATH"]
        subprocess.run(
            ["bash", "-c", script, "bash", extras], cwd=tmp_path, env=variables, check=True
        )
        return [" ".join(x.split()[-2:]) for x in (tmp_path / "asked").read_text().splitlines()]

    return run


@pytest.mark.parametrize("variables", [{}, {"CUDAARCHS": "80"}])
def test_the_tests_after_the_demo_install_only_what_they_need(install, tmp_path, variables):
    assert install(**variables) == ["--editable ."]
    assert install("[dev]", **variables) == [EXTRAS]
    needed = (tmp_path / ".venv/requirements.txt").read_text().split()
    names = {x.partition(">=")[0] for x in needed}
    assert {"torch", "pytest", "transformers", "mkdocs"} <= names
    assert not any(x.startswith(("ssvm", "hmmlearn")) for x in names)
    assert install("[dev]", **variables) == install(**variables) == []


def test_the_demo_after_the_tests_installs_nothing(install):
    assert install("[dev]") == ["--editable .[dev]"]
    assert install() == install("[dev]") == []


def test_changed_sources_are_compiled_once(install, tmp_path):
    install("[dev]")
    (tmp_path / "csrc/a.h").write_text("int changed;")
    assert install() == ["--editable ."]
    assert install("[dev]") == [EXTRAS]


def test_other_cuda_kernels_are_compiled_when_they_are_asked_for(install):
    install(CUDAARCHS="80")
    assert install() == []
    assert install(CUDAARCHS="90") == install(SSVM_CUDA="OFF") == ["--editable ."]


def test_a_failed_installation_is_tried_again(install):
    for extras, wanted in [("", "--editable ."), ("[dev]", EXTRAS)]:
        with pytest.raises(subprocess.CalledProcessError):
            install(extras, PIP_STATUS="1")
        assert install(extras) == [wanted]
