"""`init_from` on a corpus with new labels and another sample rate, and pretrained encoders."""

import json
import shutil

import numpy as np
import pytest
import soundfile
import speech
import torch
from omegaconf import OmegaConf
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.features import Pretrained, PretrainedEncoder

SMALL = ["model.encoder.channels=16", "trainer.max_epochs=3", "data.batch_size=2", "solver.lr=0.01"]


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    """It has a new phone, "Ab", which sorts first."""
    root = tmp_path_factory.mktemp("other")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(speech.TONES, "Ab", 1300)
        patch.setitem(speech.WORDS, "oz", "Ab k")
        speech.write_corpus(root / "corpus")
        (root / "lexicon").write_text(
            "".join(f"{x} {y}\n" for x, y in speech.WORDS.items()), "utf-8"
        )
    for path in root.glob("corpus/*/*/*.wav"):
        soundfile.write(path, np.repeat(soundfile.read(path)[0], 2), 32000)
    return root


@pytest.fixture
def tune(command, other, tmp_path):
    def run(model, *overrides):
        printed = command(
            "train",
            f"init_from={model}",
            f"data.root={other}/corpus",
            f"run_dir={tmp_path}/tuned",
            *overrides,
        )
        return json.loads((tmp_path / "tuned/metrics.json").read_text()), printed.err

    return run


@pytest.mark.parametrize(
    ("first", "then"),
    [
        (["trainer.max_epochs=1", "model.states_per_label=2"], ["trainer.max_epochs=1"]),
        (["trainer.max_epochs=0"], ["trainer.max_epochs=0"]),
        (["experiment=segmental", *SMALL], SMALL[1:]),
        (
            ["solver=passive_aggressive", "model=kernel", "trainer.max_epochs=1"],
            ["trainer.max_epochs=2"],
        ),
    ],
    ids=["gaussian", "em", "segmental", "kernel"],
)
def test_a_phone_model_learns_a_new_label(train, tune, tmp_path, first, then):
    train(*first)
    metrics, log = tune(tmp_path / "run", *then)
    assert "Adding 1 new labels to the model: Ab" in log
    assert metrics["test/per"] < 0.7 * metrics["baseline/test/per"]
    old, new = (ssvm.load(tmp_path / x) for x in ("run", "tuned"))
    assert new.labels == [*old.labels, "Ab"]
    assert new.front_end.sample_rate == 16000
    configs = [OmegaConf.load(tmp_path / x / "config.yaml") for x in ("run", "tuned")]
    assert configs[0].recipe == configs[1].recipe
    assert configs[0].frame_loss == configs[1].frame_loss


def test_frozen_parts_keep_the_scores_of_the_old_labels(train, tune, tmp_path):
    train("experiment=segmental", *SMALL[:1], "trainer.max_epochs=1")
    tune(tmp_path / "run", "freeze=[encoder,scorer]", "trainer.max_epochs=1", "frame_loss.epochs=0")
    old, new = (ssvm.load(tmp_path / x) for x in ("run", "tuned"))
    x = torch.randn(1, 20, 39)
    assert_close([y[..., :-1] for y in new(x)], list(old(x)))
    assert not torch.equal(new.layer.transitions[:-1, :-1], old.layer.transitions)


def test_a_word_model_learns_a_new_phone_and_word(tune, word_run, other, tmp_path):
    metrics, log = tune(word_run, f"data.lexicon={other}/lexicon", "augment.speeds=[]")
    assert "Adding 1 new phones to the model: Ab" in log
    assert metrics["test/wer"] < 0.5 * metrics["baseline/test/wer"]
    assert "oz" in ssvm.load(tmp_path / "tuned").lexicon.words


def test_a_part_that_is_not_there_cannot_be_frozen(command, corpus, phone_run):
    printed = command(
        "train", f"init_from={phone_run}", f"data.root={corpus}", "freeze=[encoder]", status=1
    )
    assert "freeze: the model has no weights under 'encoder'; it has scorer.scale" in printed.err


@pytest.fixture
def encoder(tmp_path):
    transformers = pytest.importorskip("transformers")
    sizes = {
        "hidden_size": 32,
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
        "intermediate_size": 32,
    }
    config = transformers.Wav2Vec2Config(
        conv_dim=[16] * 7, num_conv_pos_embeddings=4, num_conv_pos_embedding_groups=2, **sizes
    )
    transformers.Wav2Vec2ForCTC(config).save_pretrained(tmp_path / "encoder")
    return tmp_path / "encoder"


@pytest.mark.parametrize("key", ["features", "model.encoder"])
def test_a_pretrained_encoder_is_saved_whole(train, command, corpus, encoder, tmp_path, key):
    experiment = "wav2vec2" if key == "features" else "wav2vec2_end_to_end"
    metrics = train(
        f"experiment={experiment}", f"{key}.name={encoder}", f"{key}.layers=1", *SMALL[1:]
    )
    before = PretrainedEncoder(None, str(encoder), 1).state_dict()
    shutil.rmtree(encoder)
    assert metrics["test/fer"] < 40
    assert (
        json.loads(command("eval", tmp_path / "run", corpus, "--json").out)["per"]
        == metrics["test/per"]
    )
    model = ssvm.load(tmp_path / "run")
    after = (model.front_end.encoder if key == "features" else model.encoder).state_dict()
    changed = {name.split(".")[1] for name in before if not torch.equal(before[name], after[name])}
    assert changed == (set() if key == "features" else {"encoder", "feature_projection"})
    assert model.front_end.frame_shift == 0.02


def test_an_encoder_gives_one_vector_a_frame(encoder, monkeypatch):
    monkeypatch.setattr("ssvm_torch.features.pretrained._WINDOW", 7)
    front_end = Pretrained(str(encoder))
    for size, frames in [(0, 0), (5, 1), (320, 1), (700, 2), (16000, 50)]:
        assert front_end(torch.randn(size)).shape == (frames, 32)
    x = torch.randn(2, 9, 320)
    assert_close(front_end.encoder(x, torch.tensor([9, 4]))[1, :4], front_end.encoder(x[1:, :4])[0])
    with pytest.raises(ValueError, match="layers must be from 1 to 2"):
        Pretrained(str(encoder), 3)


def test_flags_may_stand_before_init_from(command, phone_run, tmp_path):
    shown = command("train", "--config-dir", tmp_path, "--cfg", "job", f"init_from={phone_run}")
    assert f"init_from: {phone_run}" in shown.out
