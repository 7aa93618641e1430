"""Every script still finds what it imports, and the shell scripts what they name."""

import ast
import importlib
import re
import subprocess

import pytest
from places import ROOT

SCRIPTS = ROOT / "scripts"
SHELL = [*sorted(SCRIPTS.rglob("*.sh")), SCRIPTS / "reproduce", ROOT / ".ci/run"]


def name(path):
    return str(path.relative_to(ROOT))


@pytest.mark.parametrize("path", sorted(SCRIPTS.rglob("*.py")), ids=name)
def test_a_script_finds_what_it_imports_from_the_package(path):
    """Imports within functions count too. The peers that some scripts import may be missing."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ssvm_torch"):
            names = [x.name for x in node.names]
            module = importlib.__import__(node.module, fromlist=names)
            assert [x for x in names if not hasattr(module, x)] == [], node.module


@pytest.mark.parametrize("path", SHELL, ids=name)
def test_a_shell_script_parses_and_names_files_that_exist(path):
    subprocess.run(["bash", "-n", path], check=True)
    text = path.read_text("utf-8")
    named = [ROOT / x for x in re.findall(r"\b(?:scripts|tests)/[\w/.-]*\.\w+", text)]
    named += [path.parent / x for x in re.findall(r'source "\$\(dirname "\$0"\)/(\S+)"', text)]
    assert [x for x in named if not x.exists()] == []
