"""CTC runs: from scratch, on a frozen or tuned encoder, and on from another model."""

import json
import shutil

import numpy as np
import pytest
import soundfile
import speech
import torch
from hub_models import LETTERS, their_logits, write_ctc_model, write_whisper
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.features import HubEncoder
from ssvm_torch.features.hub.stack import Stack
from ssvm_torch.language.ctc_spelling import Speller, characters, spoken_words, subwords
from ssvm_torch.training.data.examples import sizes_within

QUICK = [
    "trainer.max_epochs=1",
    "tuning.lm_weights=[]",
    "tuning.word_bonuses=[]",
    "tuning.spelling_penalties=[]",
]


@pytest.fixture(scope="module")
def whisper(tmp_path_factory):
    return write_whisper(tmp_path_factory.mktemp("hub") / "whisper (tiny)", init_std=0.3)


def test_a_network_learns_to_spell_from_scratch(ctc_run, corpus):
    metrics = json.loads((ctc_run / "metrics.json").read_text())
    assert set(metrics) == {"dev/wer", "dev/cer", "test/wer", "test/cer"}
    assert metrics["test/wer"] < 15
    report = ssvm.evaluate(ctc_run, corpus).metrics
    assert (report["wer"], report["cer"]) == (metrics["test/wer"], metrics["test/cer"])
    assert ssvm.load(ctc_run).labels == ["<blank>", "|", *"'abekoyé"]
    assert list((ctc_run / "tensorboard").rglob("events*"))


def test_a_head_learns_on_a_frozen_encoder_that_runs_once(
    train, whisper, tmp_path, monkeypatch, corpus
):
    calls, below = [], Stack.below
    monkeypatch.setattr(Stack, "below", lambda *x: calls.append(len(x[2])) or below(*x))
    head = [x for x in speech.SMALL_CTC if x.startswith(("model.", "data.", "augment.", "solver."))]
    cache = f"data.cache_dir={tmp_path / 'cache'}"
    metrics = train(f"init_from={whisper}", *head, "trainer.max_epochs=16", cache)
    assert metrics["test/cer"] < 40 and sum(calls) == 24 + 4 + 4
    assert ssvm.evaluate(tmp_path / "run", corpus).metrics["cer"] == metrics["test/cer"]
    model = ssvm.load(tmp_path / "run")
    assert_close(model.encoder.state_dict(), HubEncoder(None, str(whisper)).state_dict())
    assert model.scorer.shares.std() > 0
    with pytest.raises(ValueError, match="no class for CTC on Whisper"):
        ssvm.export(model, tmp_path / "out")
    train(f"init_from={(tmp_path / 'run').rename(tmp_path / 'first')}", *QUICK, cache)
    assert sum(calls) == 24 + 4 + 4


def test_a_new_head_with_few_steps_is_told_how_many_epochs_it_needs(command, corpus, tmp_path):
    run = f"data.root={corpus}", f"run_dir={tmp_path / 'run'}"
    batches = "data.batch_seconds=null", "data.batch_size=8"
    printed = command("train", "experiment=ctc_scratch", *run, *batches, *QUICK).err
    assert "gives 3 steps" in printed and "trainer.max_epochs=167" in printed


def changed_parts(before, after):
    names = [k for k, x in before.items() if not torch.equal(x, after[k])]
    return {x.split("layers.")[1][0] if "layers." in x else "other" for x in names}


@pytest.mark.parametrize(
    ("kind", "settings", "tuned"),
    [
        ("wav2vec2", "", {"2"}),
        ("wav2vec2", "finetune.layers=0", set()),
        ("wavlm", "finetune.layers=2 finetune.gradient_checkpointing=true", {"1", "2"}),
        ("w2v-bert-adapter", "finetune.layers=all", {"0", "1", "2", "other"}),
        (
            "mms",
            "finetune.layers=all trainer.precision=bf16 +solver.optimizer.fused=true",
            {"0", "1", "2", "other"},
        ),
    ],
)
def test_init_from_keeps_the_head_and_tunes_the_top_layers(train, tmp_path, kind, settings, tuned):
    folder = write_ctc_model(tmp_path / "theirs", kind)
    train(f"init_from={folder}", "experiment=ctc", "solver.lr=1e-5", *QUICK, *settings.split())
    old, new = ssvm.load(folder), ssvm.load(tmp_path / "run")
    assert new.labels == [*LETTERS, "É"]
    assert_close(new.scorer.weight[:-1], old.scorer.weight, atol=1e-3, rtol=0)
    assert changed_parts(old.encoder.state_dict(), new.encoder.state_dict()) == tuned
    assert_close(new.front_end.state_dict(), old.front_end.state_dict())
    samples = 0.1 * torch.randn(9900)
    out = ssvm.export(tmp_path / "run", tmp_path / "out")
    assert_close(their_logits(out, samples), new.logits(samples), atol=1e-4, rtol=1e-4)


def test_a_new_linear_head_can_be_exported(train, wav2vec2, tmp_path):
    transformers = pytest.importorskip("transformers")
    train("experiment=ctc", "model=ctc_linear", f"model.encoder.name={wav2vec2}", *QUICK)
    model, samples = ssvm.load(tmp_path / "run"), 0.1 * torch.randn(9900)
    logits = their_logits(ssvm.export(model, tmp_path / "out"), samples)
    assert_close(logits, model.logits(samples), atol=1e-4, rtol=1e-4)
    tokenizer = transformers.AutoTokenizer.from_pretrained(tmp_path / "out")
    assert tokenizer.decode([3, 3, 0, 3, 1, 9, 0]) == "aa é"


def test_going_on_from_a_run_adds_characters_and_names_what_is_too_long(
    ctc_run, corpus, command, tmp_path
):
    other = shutil.copytree(corpus, tmp_path / "corpus")
    (other / "train/train_speaker0/u0.txt").write_text("Straße, λόγος! [noise]", "utf-8")
    (other / "train/train_speaker0/u2.txt").write_text("bake " * 40, "utf-8")
    (other / "train/train_speaker0/u4.txt").write_text("[noise]", "utf-8")
    run = tmp_path / "run"
    arguments = f"init_from={ctc_run}", f"data.root={other}", f"run_dir={run}", "solver.lr=1e-5"
    printed = command("train", *arguments, "model.beam=20", *QUICK).err
    assert "u2.wav: its transcript needs 199 frames, and its audio has" in printed
    assert printed.count("Left out") == 1 and "new head" not in printed
    model = ssvm.load(run)
    assert model.labels == [*ssvm.load(ctc_run).labels, *"rstßγλοςό"] and model.beam == 20
    assert ("straße",) in model.language.ngrams
    assert json.loads((run / "metrics.json").read_text())["baseline/test/wer"] < 15


def test_the_users_language_model_is_stored_and_tuned(train, tmp_path, ctc_run, corpus):
    """It is all for the wrong words, so dev wants little of it."""
    (tmp_path / "text").write_text("baba kaka\n" * 9)
    ssvm.estimate_language_model([tmp_path / "text"], tmp_path / "lm.arpa", held_out_share=0)
    given = f"data.language_model={tmp_path / 'lm.arpa'}", "model.lm_weight=30"
    metrics = train(f"init_from={ctc_run}", *given, "trainer.max_epochs=0")
    model = ssvm.load(tmp_path / "run")
    assert ("baba",) in model.language.ngrams and model.lm_weight < 2
    model.lm_weight = 30
    assert metrics["dev/cer"] < ssvm.evaluate(model, corpus, split="dev").metrics["cer"]


def test_subwords(train, tmp_path):
    pytest.importorskip("tokenizers")
    metrics = train(*speech.SMALL_CTC, "data.subwords=14")
    labels = ssvm.load(tmp_path / "run").labels
    assert len(labels) == 14 and max(map(len, labels[1:])) > 1 and metrics["test/cer"] < 40


@pytest.mark.parametrize(
    "text", ["Größe ist's", "नमस्ते दुनिया", "你好，世界。", "ΟΔΟΣ ἡμῶν", "مَرْحَبًا"]
)
def test_any_script_is_spelt_and_read_back(text):
    pytest.importorskip("tokenizers")
    words = spoken_words(text)
    for tokens in characters([words]), subwords([words] * 3, 30):
        speller = Speller(tokens, 0)
        spelt = speller.joined(speller.word(x) for x in words)
        frames = [y for x in spelt for y in (x, 0)]
        found = ssvm.CtcDecoder(tokens)(20 * torch.eye(len(tokens))[None, frames])[0][0]
        assert found.text == text.lower().replace("，", " ").rstrip("。")


def test_batches_by_seconds():
    assert sizes_within(10, [4, 1, 30, 2, 3, 5, 1]) == [3, 2, 1, 1]
    assert sizes_within(10, []) == []


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("adaptation=mllr", "adaptation: a CTC model takes none"),
        ("second_pass=lattices", "second_pass: a CTC model takes none"),
        ("frame_loss.weight=1", "frame_loss: a CTC model takes none"),
        ("solver=one_slack", "needs a gradient solver"),
        ("rivals.graph=phones", "this one is a CTC model"),
        ("finetune.layers=2", "is for a pretrained encoder"),
        ("finetune.layers=top", "finetune.layers must be a number of layers, all or auto"),
        ("data.subwords=5", "data.subwords must be at least 10"),
        ("data.language_model=absent", "absent: No such file"),
    ],
)
def test_wrong_settings(command, corpus, tmp_path, setting, message):
    run = f"data.root={corpus}", f"run_dir={tmp_path / 'run'}"
    assert message in command("train", "experiment=ctc_scratch", setting, *run, status=1).err


def test_an_empty_or_very_short_recording(train, corpus, whisper, tmp_path):
    other = shutil.copytree(corpus, tmp_path / "corpus")
    for labels in other.rglob("*.lab"):
        labels.unlink()
    for split in "train", "dev", "test":
        soundfile.write(other / split / f"{split}_speaker0/u0.wav", np.zeros(0), 16000)
        soundfile.write(other / split / f"{split}_speaker0/u2.wav", np.zeros(9), 16000)
    assert train(f"init_from={whisper}", f"data.root={other}", *QUICK)["test/wer"] >= 40
