"""A corpus layout of the user's own, from Python and from the commands."""

import dataclasses
import json
import os
import subprocess
import sys

import pytest
import torch
from safetensors.torch import load_file

from ssvm_torch.corpora import (
    Corpus,
    Reading,
    read_corpus,
    read_utterance,
    register_layout,
    registry,
)
from ssvm_torch.errors import InputError

PLUGIN = """
import json
from ssvm_torch.corpora import read_utterance, register_layout

def read(root, reading):
    for line, row in enumerate((root / "takes").read_text().splitlines(), 1):
        with reading.collecting(root / "takes", line):
            yield read_utterance(**json.loads(row))

register_layout(lambda root: (root / "takes").is_file(), read, "studio")
"""


@pytest.fixture(autouse=True)
def no_layouts(monkeypatch):
    monkeypatch.setattr(registry, "_layouts", {})
    monkeypatch.delenv("SSVM_LAYOUTS", raising=False)
    yield
    registry._load.cache_clear()
    registry._load_entry_points.cache_clear()


@pytest.fixture
def studio(corpus, tmp_path, monkeypatch):
    """The synthetic corpus, listed in a layout that only the plugin knows."""
    rows = [
        {"name": u.name, "path": str(u.audio), "split": u.split, "speaker": u.speaker}
        | {"text": u.text, "intervals": [x[:3] for x in u.intervals]}
        for u in read_corpus(corpus).utterances
    ]
    (tmp_path / "studio").mkdir()
    (tmp_path / "studio/takes").write_text("\n".join(map(json.dumps, rows)))
    (tmp_path / "studio_layout.py").write_text(PLUGIN)
    monkeypatch.setenv("SSVM_LAYOUTS", str(tmp_path / "studio_layout.py"))
    return tmp_path / "studio"


@pytest.fixture
def wav(corpus):
    return corpus / "test/test_speaker0/u0.wav"


def test_it_gives_what_the_built_in_reader_gives(studio, corpus):
    own, usual = read_corpus(studio), read_corpus(corpus)
    assert (own.layout, usual.layout) == ("studio", "folder")
    assert own.utterances == usual.utterances


def test_every_command_reads_it(studio, corpus, phone_run, command, tmp_path):
    summary = json.loads(command("inspect", studio, "--json").out)
    assert (summary["layout"], summary["utterances"]) == ("studio", 32)
    settings = ["data.batch_size=4", "trainer.max_epochs=2", "trainer.log_every_n_steps=2"]
    command("train", f"data.root={studio}", f"run_dir={tmp_path / 'run'}", *settings)
    own, usual = (next(x.glob("model/*.safetensors")) for x in (tmp_path / "run", phone_run))
    torch.testing.assert_close(load_file(own), load_file(usual))
    assert command("eval", phone_run, studio).out == command("eval", phone_run, corpus).out
    command("align", phone_run, studio, "--out", tmp_path / "aligned")
    assert len(list((tmp_path / "aligned").rglob("*.TextGrid"))) == 32


def test_a_new_process_finds_it_by_module_name(studio, tmp_path):
    path = os.pathsep.join([str(tmp_path), *sys.path])
    environment = os.environ | {"SSVM_LAYOUTS": "studio_layout", "PYTHONPATH": path}
    call = [sys.executable, "-m", "ssvm_torch", "inspect", studio, "--json"]
    done = subprocess.run(call, env=environment, capture_output=True, check=True)
    assert json.loads(done.stdout)["layout"] == "studio"


def test_an_installed_package_offers_it_by_an_entry_point(studio, tmp_path, monkeypatch):
    monkeypatch.delenv("SSVM_LAYOUTS")
    (info := tmp_path / "studio-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: studio\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[ssvm_torch.layouts]\nstudio = studio_layout\n")
    monkeypatch.syspath_prepend(tmp_path)
    registry._load_entry_points.cache_clear()
    assert read_corpus(studio).layout == "studio"
    del sys.modules["studio_layout"]


def test_each_faulty_line_is_listed(studio, command, wav):
    late = {"name": "late", "path": str(wav), "intervals": [[0, 99, "a"]]}
    with (studio / "takes").open("a") as file:
        file.write(f'\n{{"name": "lost", "path": "lost.wav"}}\n{json.dumps(late)}')
    first, second = json.loads(command("inspect", studio, "--json", status=1).out)["faults"]
    assert "takes, line 33" in first and "lost.wav" in first
    assert "takes, line 34" in second and "after the end of the audio" in second
    with pytest.raises(InputError, match="takes, line 33"):
        read_corpus(studio)


def test_the_latest_layout_wins_and_may_name_a_lexicon(corpus, wav, lexicon):
    one = (read_utterance("../a", wav, text="e\u0301", labels=["a"]),)
    register_layout(lambda root: True, lambda root, reading: one, "earlier")
    register_layout(lambda root: True, lambda root, reading: Corpus(root, one, lexicon), "later")
    found = read_corpus(corpus, Reading())
    assert (found.layout, found.lexicon) == ("later", lexicon)
    assert (found["train"][0].name, found["train"][0].text) == ("a", "\u00e9")


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda u: None, "must give Utterances or a Corpus, not NoneType"),
        (lambda u: [{"audio": u.audio}], "must give Utterances, not dict"),
        (lambda u: [dataclasses.replace(u, split="valid")], "split of utterance 'a' must be"),
        (lambda u: [dataclasses.replace(u, speaker=7)], "speaker of utterance 'a' must be"),
        (lambda u: [dataclasses.replace(u, source=u.audio)], "source of utterance 'a' must be"),
        (lambda u: [dataclasses.replace(u, labels=("a b",))], "strings without spaces"),
        (lambda u: [dataclasses.replace(u, labels=("b",))], "must be those of its intervals"),
        (lambda u: [dataclasses.replace(u, duration=0.01)], "after the end of the audio"),
        (lambda u: Corpus(u.audio, (u,), "words.dict"), "lexicon must be a Path"),
        (lambda u: [read_utterance("a", u.audio, labels="a b")], "not the string 'a b'"),
        (lambda u: {}["key"], "KeyError: 'key' (" + __file__),
        (lambda u: [u, u], "two utterances are called a"),
        (lambda u: [], "holds no utterances"),
    ],
)
def test_a_broken_contract_gets_one_message(read, message, wav, command, tmp_path):
    utterance = read_utterance("a", wav, intervals=[(0, 0.2, "a")])
    register_layout(lambda root: True, lambda root, reading: read(utterance), "mine")
    (line,) = command("inspect", tmp_path, status=1).err.splitlines()
    assert message in line


def test_a_failing_detector_or_plugin_is_named(command, corpus, monkeypatch):
    register_layout(lambda: True, lambda root, reading: [], "mine")
    assert "'mine' failed in detect(root): TypeError" in command("inspect", corpus, status=1).err
    for module in ("no_such_layout", "no_such_layout.py"):
        monkeypatch.setenv("SSVM_LAYOUTS", module)
        error = command("inspect", corpus, status=1).err
        assert "SSVM_LAYOUTS: " in error and f"{module} cannot be loaded" in error
