"""A model folder whose files no longer belong together is mended or refused, never misread."""

import json
import shutil

import pytest
import torch
from places import TESTS
from safetensors.torch import load_file, save_file

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.formats.arpa import to_arpa
from ssvm_torch.language.ngrams import estimate

AUDIO = "test/test_speaker0/u0.wav"
EDITS = {
    "inserted": lambda lines: ["aa\t1.0\ta k a\n", *lines],
    "reversed": lambda lines: lines[::-1],
    "swapped": lambda lines: [lines[1], lines[0], *lines[2:]],
}


@pytest.fixture(params=["today", "1/words", "3/network"])
def folder(request, word_run, tmp_path):
    source = word_run / "model" if request.param == "today" else TESTS / "models" / request.param
    return shutil.copytree(source, tmp_path / "model")


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_lexicon_shifts_no_word(folder, edit, corpus, caplog):
    wanted = ssvm.load(folder).transcribe(corpus / AUDIO)
    assert wanted and not caplog.text
    path = folder / "lexicon.txt"
    path.write_text("".join(EDITS[edit](path.read_text("utf-8").splitlines(True))), "utf-8")
    assert ssvm.load(folder).transcribe(corpus / AUDIO) == wanted
    assert "lexicon.txt has been edited" in caplog.text


def test_an_edited_pronunciation_takes_effect(word_run, corpus, tmp_path):
    path = shutil.copytree(word_run / "model", tmp_path / "model") / "lexicon.txt"
    wanted = ssvm.load(tmp_path).transcribe(corpus / AUDIO)
    word = wanted.split()[0]
    lines = path.read_text("utf-8").splitlines(True)
    edited = (x.replace("\t1.0\t", "\t1.0\tk a k a ") if x.split()[0] == word else x for x in lines)
    path.write_text("".join(edited), "utf-8")
    assert ssvm.load(tmp_path).transcribe(corpus / AUDIO).split()[0] != word


def test_a_second_pass_refuses_an_edited_lexicon(tmp_path):
    path = shutil.copytree(TESTS / "models/2/lattices", tmp_path / "model") / "lexicon.txt"
    path.write_text("aa\t1.0\ta k a\n" + path.read_text("utf-8"), "utf-8")
    with pytest.raises(InputError, match="lexicon.txt has been edited"):
        ssvm.load(tmp_path)


def test_an_edited_language_model_is_said_to_have_no_effect(word_run, tmp_path, caplog):
    path = shutil.copytree(word_run / "model", tmp_path / "model") / "language_model.arpa"
    path.write_text(to_arpa(estimate([["ab"]], 1)), "utf-8")
    ssvm.load(tmp_path)
    assert "language_model.arpa has been edited" in caplog.text


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("arcs", (0, 0), -1),
        ("arcs", (0, 1), 10**6),
        ("arcs", (0, 2), 10**6),
        ("backoff_targets", 0, 10**6),
        ("units", (0, 0), -1),
        ("units", (0, 1), -3),
        ("units", (0, 2), 10**6),
    ],
)
def test_a_graph_without_a_checksum_is_checked(name, place, value, tmp_path):
    folder = shutil.copytree(TESTS / "models/1/words", tmp_path / "model")
    config = json.loads((folder / "config.json").read_text("utf-8"))
    del config["checksums"]
    (folder / "config.json").write_text(json.dumps(config))
    graph = {key: x.clone() for key, x in load_file(folder / "graph.safetensors").items()}
    graph[name][place] = value
    save_file(graph, folder / "graph.safetensors")
    with pytest.raises(InputError, match="the model is damaged: its graph"):
        ssvm.load(folder)


def test_every_file_has_a_checksum(word_run):
    sums = json.loads((word_run / "model/config.json").read_text("utf-8"))["checksums"]
    assert {*sums, "config.json"} == {x.name for x in (word_run / "model").iterdir()}


def test_rescoring_follows_the_words_that_are_added_after_it(word_run, corpus, tmp_path):
    said = ssvm.load(word_run).transcribe(corpus / AUDIO)
    word, others = said.split()[0], ["ab", "bake", "k'é", "eb", "okay"]
    phones = " ".join(ssvm.load(word_run).language.usual_phones(word))
    (tmp_path / "added").write_text(f"twin {phones}\n", "utf-8")
    for name, count in ("graph.arpa", 1), ("rescoring.arpa", 200):
        (tmp_path / name).write_text(to_arpa(estimate([others, *[["twin"]] * count], 1)), "utf-8")
    results = []
    for order in ("add_words", "set_rescoring"), ("set_rescoring", "add_words"):
        model = ssvm.load(word_run)
        model.set_language(language_model=tmp_path / "graph.arpa")
        for step in order:
            getattr(model, step)(tmp_path / ("added" if step == "add_words" else "rescoring.arpa"))
        results.append(model.transcribe(corpus / AUDIO))
    assert results[0].split()[0] == "twin"
    assert (results[0], results[0].score) == (results[1], results[1].score)


def test_a_second_pass_says_that_it_ends_the_rescoring(word_run, caplog):
    model = ssvm.load(word_run)
    model.set_rescoring(word_run / "model/language_model.arpa")
    with torch.no_grad():
        model.set_second_pass({"_target_": "ssvm_torch.passes.LatticeRescorer"})
    assert "the rescoring ends" in caplog.text
