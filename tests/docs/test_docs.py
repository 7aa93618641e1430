"""The Python examples of each page run, in order, as one program."""

import ast
import collections
import inspect
import io
import re
import shutil

import pytest
from places import FOLDERS, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {
    page.name: code
    for page in PAGES
    if (
        code := re.findall(
            r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
        )
    )
}


def promises(program):
    """What the comment after each call of `print` says, by the call's first line."""
    lines, found = program.splitlines(), {}
    for node in ast.walk(ast.parse(program)):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "print":
            rest = lines[node.end_lineno - 1].encode()[node.end_col_offset :].decode()
            if rest.startswith("  # "):
                found[node.lineno] = rest.removeprefix("  # ")
    return found


def broken_promises(program, name):
    """Runs a program. A call `print(x)  # y` must be reached, and print y every time."""
    printed = collections.defaultdict(set)

    def record(*values, **options):
        print(*values, **options, file=(text := io.StringIO()))
        printed[inspect.currentframe().f_back.f_lineno].add(text.getvalue().removesuffix("\n"))

    exec(compile(program, name, "exec"), {"__name__": "example", "print": record})
    assert printed
    return [
        (x, sorted(printed[line])) for line, x in promises(program).items() if printed[line] != {x}
    ]


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, tmp_path, monkeypatch, request, corpus):
    for folder, fixture in FOLDERS.items():
        if any(folder in code for code in EXAMPLES[page]):
            shutil.copytree(request.getfixturevalue(fixture), tmp_path / folder)
    shutil.copy(corpus / "test/test_speaker0/u0.wav", tmp_path / "speech.wav")
    shutil.copytree(corpus, tmp_path / "my-corpus")
    monkeypatch.chdir(tmp_path)
    assert broken_promises("\n".join(EXAMPLES[page]), page) == []


def test_a_promise_is_not_kept_by_another_call():
    program = (
        "print(1 < 2)  # True\nprint(\n    2 < 1\n)  # True\nif not 1:\n    print(True)  # True"
    )
    assert broken_promises(program, "page") == [("True", ["False"]), ("True", [])]


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_the_scripts_and_tests_that_a_page_names_exist(page):
    named = re.findall(r"\b(?:scripts|tests)/[\w/.-]*\w", page.read_text("utf-8"))
    assert [x for x in named if not (ROOT / x).exists()] == []
