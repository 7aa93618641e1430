"""Trained models: in Python, in their folders, and through `ssvm eval`, `decode` and `doctor`."""

import itertools
import json
import pickle
import shutil

import numpy as np
import pytest
import soundfile
import speech
import torch
from praatio import textgrid

import ssvm_torch as ssvm
from ssvm_torch.corpora import Utterance
from ssvm_torch.errors import InputError
from ssvm_torch.formats.source import Source
from ssvm_torch.formats.transcription import to_tier
from ssvm_torch.recognizer import PhoneRecognizer, Transcription
from ssvm_torch.recognizer.evaluation import Errors

PHONES = ["sil", "b", "a", "k", "é", "b", "sil"]


@pytest.fixture
def model(phone_run):
    return ssvm.load(phone_run / "model")


def test_files_arrays_and_other_rates_agree(model, tmp_path):
    samples, _ = speech.say(PHONES, np.random.default_rng(1))
    soundfile.write(tmp_path / "x.flac", np.stack([samples, samples], 1), 16000)
    fast, _ = speech.say(PHONES, np.random.default_rng(1), 22050)
    inputs = [samples], [torch.tensor(samples)[None]], [tmp_path / "x.flac"], [fast, 22050]
    for arguments in inputs:
        assert model.transcribe(*arguments) == " ".join(PHONES)
    assert model.transcribe(np.zeros(0)) == ""
    result = model.transcribe(samples)
    assert pickle.loads(pickle.dumps(result)).phones == result.phones


def test_alignment_finds_the_boundaries(model):
    samples, truth = speech.say(PHONES, np.random.default_rng(2))
    phones = model.align(samples[:-30], PHONES).phones
    assert [x.label for x in phones] == PHONES
    assert [x.start for x in phones] == pytest.approx([x[0] for x in truth], abs=0.021)
    assert phones[-1].end == (len(samples) - 30) / 16000
    for text, message in [("a z", "'z'"), ("a b " * 99, "do not fit"), (" ", "empty")]:
        with pytest.raises(InputError, match=message):
            model.align(samples, text)


def test_long_audio_is_scored_in_blocks_without_seams(model):
    parts = {"encoder": {"_target_": "ssvm_torch.scorers.Tdnn", "channels": 4}}
    long = PhoneRecognizer(model.config | {"model": model.config["model"] | parts}).eval()
    features = torch.randn(1, 12_345, 39)
    torch.testing.assert_close(
        long.first_pass(features[0]).scores, long(features), atol=1e-4, rtol=1e-4
    )


def test_error_rates_fold_and_merge(model, tmp_path):
    model.config["fold"] = {"é": "a", "k": None}
    said = to_tier(["a", "é", "k", "b", "sil"], [0, 2, 4, 6, 8], 0.01, 0.1)
    output = Transcription(to_tier(["é", "b", "a", "b"], [0, 3, 8, 9], 0.01, 0.1), None, 0.1)
    errors = Errors(model)
    errors.add(
        Utterance("u", Source(tmp_path), 0.1, labels=tuple(x.label for x in said), intervals=said),
        output,
    )
    assert errors.pairs == [(["a", "b", "sil"], ["a", "b", "a", "b"])]
    assert errors.rates() == {"per": pytest.approx(200 / 3), "fer": 100 * 3 / 8}
    assert [errors.report()[key] for key in ("substitutions", "deletions", "insertions")] == [
        1,
        0,
        1,
    ]


def test_a_model_survives_a_move_and_is_never_overwritten(model, tmp_path):
    model.save(tmp_path / "a")
    with pytest.raises(InputError, match="already exists"):
        model.save(tmp_path / "a")
    moved = ssvm.load(shutil.move(tmp_path / "a", tmp_path / "b"))
    torch.testing.assert_close(moved.state_dict(), model.state_dict(), atol=0, rtol=0)


def edited(phone_run, tmp_path, change):
    folder = shutil.copytree(phone_run / "model", tmp_path / "model")
    config = json.loads((folder / "config.json").read_text())
    change(config)
    (folder / "config.json").write_text(json.dumps(config))
    return folder


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda config: config.update(format_version=99), "format version 99 is newer"),
        (lambda config: config.pop("labels"), "damaged: 'labels' is missing"),
        (lambda config: config["labels"].pop(), "damaged: .* size mismatch"),
        (
            lambda config: config["features"].update(_target_="ssvm_torch.files.write_text"),
            "not part of",
        ),
    ],
)
def test_a_bad_model_is_refused(phone_run, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        ssvm.load(edited(phone_run, tmp_path, change))


class Doubler(torch.nn.Module):
    output_size = 39

    def forward(self, x, lengths):
        return 2 * x


def test_foreign_modules_need_trust(phone_run, tmp_path):
    spec = {"_target_": f"{__name__}.Doubler"}
    folder = edited(phone_run, tmp_path, lambda config: config["model"].update(encoder=spec))
    with pytest.raises(InputError, match="trusted"):
        ssvm.load(folder)
    assert isinstance(ssvm.load(folder, trusted=True).encoder, Doubler)


def test_decode_formats_agree(command, phone_run, corpus, tmp_path):
    audio = corpus / "test/test_speaker0/u0.wav"
    name, text = command("decode", phone_run, audio).out.strip().split("\t")
    record = json.loads(command("decode", phone_run, audio, "--format", "json").out)
    ctm = [
        x.split() for x in command("decode", phone_run, audio, "--format", "ctm").out.splitlines()
    ]
    writing = ["decode", phone_run, corpus / "test", "--format", "textgrid", "--out", tmp_path]
    command(*writing)
    grid = textgrid.openTextgrid(tmp_path / "test_speaker0/u0.TextGrid", False).getTier("phones")
    assert (name, text) == (record["id"], record["text"])
    assert [x[4] for x in ctm] == [x.label for x in grid.entries] == text.split()
    assert [float(x[2]) for x in ctm] == [x["start"] for x in record["phones"]]
    assert grid.entries[-1].end == soundfile.info(audio).duration
    path = tmp_path / "test_speaker0/u0.TextGrid"
    written = path.read_bytes()
    path.write_text("edited")
    assert "--overwrite" in command(*writing, status=1).err
    assert path.read_text() == "edited"
    command(*writing, "--overwrite")
    assert path.read_bytes() == written


def test_decode_goes_on_past_a_bad_file(command, phone_run, corpus, tmp_path):
    (tmp_path / "bad.wav").write_text("no")
    printed = command("decode", phone_run, tmp_path, corpus / "dev", status=1)
    assert len(printed.out.splitlines()) == 4
    assert printed.out == command("decode", phone_run, corpus / "dev").out
    assert "bad.wav" in printed.err


def test_eval_reports_speakers_and_an_interval(command, phone_run, corpus):
    report = json.loads(command("eval", phone_run, corpus, "--json", "--split", "all").out)
    assert report["utterances"] == 32
    assert report["interval"][0] <= report["per"] <= report["interval"][1]
    assert sum(x["tokens"] for x in report["speakers"].values()) == report["tokens"]
    said = (
        [x.split()[2] for x in p.read_text("utf-8").splitlines()] for p in corpus.rglob("*.lab")
    )
    assert report["tokens"] == sum(len(list(itertools.groupby(x))) for x in said)
    assert "test_speaker1" in command("eval", phone_run, corpus).out


def test_doctor(command):
    assert "self-test baseline ok" in " ".join(command("doctor").out.split())
