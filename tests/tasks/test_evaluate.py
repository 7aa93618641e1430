"""`evaluate`: its figures, its inputs, and that it leaves its model as it was."""

import copy
import dataclasses
import json
import shutil

import pytest
import torch

import ssvm_torch as ssvm
from ssvm_torch.corpora import Utterance, read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.formats.source import Source
from ssvm_torch.recognizer.evaluation import Errors


def levenshtein(a, b):
    row = list(range(len(b) + 1))
    for i, x in enumerate(a, 1):
        above, row = row, [i]
        for j, y in enumerate(b, 1):
            row.append(min(above[j] + 1, row[-1] + 1, above[j - 1] + (x != y)))
    return row[-1]


@pytest.fixture
def misheard(word_run, corpus, tmp_path):
    """The model's own words as transcripts, with one added to one and two changed in another."""
    root = shutil.copytree(corpus / "test", tmp_path / "misheard")
    ssvm.decode_files(word_run, root, root, overwrite=True)
    one, two = root / "test_speaker0/u0.txt", root / "test_speaker1/u1.txt"
    one.write_text("Bread, " + one.read_text("utf-8"), "utf-8")
    two.write_text(" ".join(["語", "語", *two.read_text("utf-8").split()[2:]]), "utf-8")
    return root


def test_the_report_has_the_commands_figures_and_each_utterance(command, word_run, misheard):
    report = ssvm.evaluate(word_run, misheard)
    assert report.metrics == json.loads(command("eval", word_run, misheard, "--json").out)
    assert [(x.id, x.speaker, x.errors) for x in report.utterances] == [
        ("test_speaker0/u0", "test_speaker0", 1),
        ("test_speaker0/u2", "test_speaker0", 0),
        ("test_speaker1/u1", "test_speaker1", 2),
        ("test_speaker1/u3", "test_speaker1", 0),
    ]
    first = report.utterances[0]
    assert first.reference == f"bread {first.hypothesis}"
    assert first.aligned()[0] == ("bread", "")
    words = sum(len(x.read_text("utf-8").split()) for x in misheard.rglob("*.txt"))
    assert report.metrics["wer"] == 100 * 3 / words
    wrong = sum(levenshtein(x.reference, x.hypothesis) for x in report.utterances)
    assert report.metrics["cer"] == 100 * wrong / sum(len(x.reference) for x in report.utterances)
    assert [x.id for x in report.worst_utterances()] == ["test_speaker1/u1", "test_speaker0/u0"]
    assert report.worst_speakers(1) == ["test_speaker1"]


def test_characters_are_counted_with_spaces_and_without_case_or_punctuation(word_run, tmp_path):
    errors = Errors(ssvm.load(word_run))
    for said, heard in ("Kitten, sat!", "sitting sat"), ("a b", "ab"), ("", "e\u0301b"):
        errors.add(Utterance("u", Source(tmp_path), 1, text=said), heard)
    assert list(errors.rates().items()) == [("wer", 100 * 4 / 4), ("cer", 100 * (3 + 1 + 2) / 13)]


def test_a_run_records_its_character_error_rate(word_run, corpus):
    metrics = json.loads((word_run / "metrics.json").read_text())
    assert metrics["test/cer"] == ssvm.evaluate(word_run, corpus).metrics["cer"]
    assert next(x for x in metrics if x.startswith("dev/")) == "dev/wer"


def test_a_model_may_be_itself_its_folder_or_its_run(phone_run, corpus):
    model, run = ssvm.load(phone_run), ssvm.Run(phone_run, {})
    first = ssvm.evaluate(model, read_corpus(corpus), "dev")
    for given in (run, phone_run, str(phone_run / "model")):
        assert ssvm.evaluate(given, str(corpus), split="dev") == first
    assert "cer" not in first.metrics
    run.model.insertion_penalty.fill_(1000)
    assert ssvm.evaluate(run, corpus, "dev").metrics["per"] > first.metrics["per"]


def test_a_corpus_folds_phones_without_changing_the_model(phone_run, corpus):
    model, plain = ssvm.load(phone_run), read_corpus(corpus)
    model.insertion_penalty.fill_(1000)  # so that it makes errors
    folded = dataclasses.replace(plain, rename={"é": "k"}, fold={"k": "a", "sil": None})
    config, before = copy.deepcopy(model.config), ssvm.evaluate(model, plain)
    report = ssvm.evaluate(model, folded)
    assert {x for u in report.utterances for x in f"{u.reference} {u.hypothesis}".split()} == {
        *"ab"
    }
    assert report.metrics["fer"] != before.metrics["fer"]
    ssvm.align_corpus(model, folded)
    assert model.config == config
    assert ssvm.evaluate(model, plain) == before
    model.config["fold"] = {"é": "a", "k": "a", "sil": None}
    assert ssvm.evaluate(model, plain) == report


def test_speakers_are_fitted_on_all_threads_and_not_into_the_model(word_run, corpus, three_threads):
    model, audio = ssvm.load(word_run), corpus / "test/test_speaker0/u0.wav"
    model.set_adaptation({"_target_": "ssvm_torch.adaptation.Mllr"})
    unadapted = model.train().transcribe(audio).score
    report = ssvm.evaluate(model, corpus)
    aligned = {x.id: x.result for x in ssvm.align_corpus(model, corpus / "test")}
    decoded = {x.id: x.results[0] for x in ssvm.decode_files(model, corpus / "test")}
    assert all(x.training for x in model.modules())
    assert model.transcribe(audio).score == unadapted
    assert report.utterances[0].result.score > unadapted
    for x in report.utterances:
        path, name = corpus / f"{x.id}.wav", x.id.removeprefix("test/")
        model.adapt_to(sorted(path.parent.glob("*.wav")))
        assert x.result.score == pytest.approx(model.transcribe(path).score, rel=1e-5)
        assert decoded[name].score == pytest.approx(x.result.score, rel=1e-5)
        wanted = model.align(path, path.with_suffix(".txt").read_text("utf-8"))
        assert aligned[name].confidence == pytest.approx(wanted.confidence, abs=1e-4)


def test_bad_input_raises(word_run, misheard, tmp_path):
    with pytest.raises(InputError, match="split must be one of train, dev, test, all, not 'val'"):
        ssvm.evaluate(word_run, misheard, "val")
    with pytest.raises(InputError, match="misheard has no dev set"):
        ssvm.evaluate(word_run, misheard, "dev")
    with pytest.raises(InputError, match="absent: no such model"):
        ssvm.evaluate(tmp_path / "absent", misheard)
    with pytest.raises(InputError, match="absent: no such corpus"):
        ssvm.evaluate(word_run, tmp_path / "absent")
    with pytest.raises(TypeError, match="model must be a recogniser.* not Linear"):
        ssvm.evaluate(torch.nn.Linear(1, 1), misheard)
    (misheard / "test_speaker1/u3.txt").unlink()
    with pytest.raises(InputError, match="u3.wav: has no transcript"):
        ssvm.evaluate(word_run, misheard)


def test_the_command_lists_the_worst(command, word_run, misheard):
    lines = command("eval", word_run, misheard, "--worst", 1).out.splitlines()
    assert lines[0].startswith("test_speaker1/u1 (test_speaker1): 2 wrong of ")
    assert lines[1].split()[:3] == ["said", "語", "語"]
    assert lines[3].split() == ["S", "S"]
    assert lines[6].startswith("test_speaker1") and "語 > " in lines[6]
    found = json.loads(command("eval", word_run, misheard, "--worst", 5, "--json").out)
    assert [x["errors"] for x in found["worst_utterances"]] == [2, 1]
    assert found["worst_speakers"][1]["commonest_errors"] == [["bread", "", 1]]
