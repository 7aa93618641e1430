"""The Python examples of each page run, in order, as one program."""

import re
import shutil

import pytest
from places import ROOT

EXAMPLES = {
    page.name: code
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (
        code := re.findall(
            r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
        )
    )
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, tmp_path, monkeypatch, phone_run, word_run, corpus, capsys):
    """A line `print(x)  # y` must print y."""
    shutil.copytree(phone_run, tmp_path / "runs/phones")
    shutil.copytree(word_run, tmp_path / "runs/words")
    shutil.copy(corpus / "test/test_speaker0/u0.wav", tmp_path / "speech.wav")
    shutil.copytree(corpus, tmp_path / "my-corpus")
    monkeypatch.chdir(tmp_path)
    program = "\n".join(EXAMPLES[page])
    capsys.readouterr()
    exec(compile(program, page, "exec"), {"__name__": "example"})
    printed = capsys.readouterr().out.splitlines()
    assert printed
    for promised in re.findall(r"^ *print\(.*\)  # (.*)$", program, re.MULTILINE):
        assert promised in printed
