"""The stages outside Lightning's loop: each is kept for a resume, and draws its curve."""

import json

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ssvm_torch.training import progress
from ssvm_torch.training.stages import adaptation, hmms

WORDS = [
    "experiment=words_gmm",
    "em.flat_start_iterations=4",
    "em.iterations=3",
    "augment.speeds=[]",
]
PHONES = ["data.times=false", "model.states_per_label=2", "em.flat_start_iterations=4"]
PHONES += ["em.iterations=4", "model.scorer.components=2", "trainer.max_epochs=1"]
NETWORK = ["experiment=words_margin", "model.encoder.channels=8", "augment.speeds=[1.1]"]
NETWORK += ["rivals.graph=phones", "frame_loss.epochs=0", "trainer.max_epochs=2"]
TUNING = ["tuning.scales=[0.5]", "tuning.penalties=[2]"]
STAGES = {
    "words": [
        *["graph", "monophone", "tying", "cross_word", "lda", "projected tying", "projected"],
        *["speakers", "speaker-adapted tying", "speaker-adapted", "tuning"],
    ],
    "network": [
        *["graph", "monophone", "tying", "cross_word", "lda", "projected tying", "projected"],
        *["alignment", "scorer's tying", "tuning", "moved inputs", "tuning"],
    ],
    "phones": ["flat start", "gaussians", "tuning", "tuning"],
}


class Killed(BaseException):
    pass


@pytest.fixture
def computed(monkeypatch):
    """The stages that were computed. The run dies at the end of the one at `computed.fatal`."""
    stage = progress.stage

    class Names(list):
        fatal = None

    def watched(name, compute, *rest):
        def run():
            result = compute()
            if len(names) == names.fatal:
                raise Killed
            names.append(name)
            return result

        return stage(name, run, *rest)

    names = Names()
    monkeypatch.setattr(progress, "stage", watched)
    return names


def settings(kind, corpus, lexicon):
    own = PHONES if kind == "phones" else [*WORDS, f"data.lexicon={lexicon}"]
    own = [*own, *NETWORK] if kind == "network" else own
    return [f"data.root={corpus}", *own, *TUNING]


@pytest.mark.parametrize("kind", STAGES)
def test_a_run_killed_in_every_stage_loses_only_that_one(
    kind, command, computed, corpus, lexicon, tmp_path, monkeypatch
):
    for module in (hmms, adaptation):
        monkeypatch.setattr(module, "LEAST_MINUTES", 0)
    whole, broken, given = tmp_path / "whole", tmp_path / "broken", settings(kind, corpus, lexicon)
    command("train", *given, f"run_dir={whole}")
    assert computed == STAGES[kind]
    computed.clear()
    for computed.fatal in range(len(STAGES[kind])):
        with pytest.raises(Killed):
            command("train", *(["resume=true"] if computed.fatal else given), f"run_dir={broken}")
    assert "resume=true" in command("train", *given, f"run_dir={broken}", status=1).err
    computed.fatal = None
    command("train", "resume=true", f"run_dir={broken}")
    assert computed == STAGES[kind]  # each was finished once
    for name in ("model/weights.safetensors", "model/config.json", "metrics.json"):
        assert (broken / name).read_bytes() == (whole / name).read_bytes()
    assert sorted(x.name for x in broken.iterdir()) == sorted(x.name for x in whole.iterdir())
    assert not (broken / "stages").exists()


@pytest.mark.parametrize("change", ["a setting", "the lexicon", "damage"])
def test_a_stage_that_no_longer_holds_is_done_again(
    change, command, computed, corpus, lexicon, tmp_path
):
    (own := tmp_path / "lexicon").write_text(text := lexicon.read_text("utf-8"), "utf-8")
    given = [*settings("words", corpus, own), f"run_dir={tmp_path / 'run'}", "resume=true"]
    computed.fatal = 1
    with pytest.raises(Killed):
        command("train", *given)
    if change == "a setting":
        given.append("em.smoothing=3")
    elif change == "the lexicon":
        own.write_text(f"{text}extra {text.split()[1]}\n", "utf-8")
    else:
        next((tmp_path / "run/stages").iterdir()).write_bytes(b"PK")
    computed.fatal = 2
    with pytest.raises(Killed):
        command("train", *given)
    assert computed == ["graph", "graph"]


def test_adaptive_training_is_kept_and_draws_its_curve(
    command, computed, corpus, word_run, tmp_path
):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    given = [f"init_from={word_run}", f"data.root={corpus}", "trainer.max_epochs=0", *TUNING]
    given += ["adaptation=vts", "adaptation.rounds=1", "em.adaptive_iterations=2"]
    command("train", *given, f"run_dir={whole}")
    stages = computed.copy()
    computed.clear()
    computed.fatal = stages.index("adaptive training") + 1
    with pytest.raises(Killed):
        command("train", *given, f"run_dir={broken}")
    computed.fatal = None
    command("train", "resume=true", f"run_dir={broken}")
    assert computed == stages
    for name in ("model/weights.safetensors", "metrics.json"):
        assert (broken / name).read_bytes() == (whole / name).read_bytes()
    assert len(EventAccumulator(str(whole / "tensorboard/stages")).Reload().Scalars("em/vts")) == 2


def test_a_new_run_that_is_refused_after_em_leaves_nothing(command, computed, corpus, tmp_path):
    run = tmp_path / "run"
    refused = command(
        "train", f"data.root={corpus}", f"run_dir={run}", "freeze=[nothing]", status=1
    )
    assert "freeze" in refused.err and computed == ["gaussians"] and not run.exists()


def test_em_and_tuning_draw_their_curves(word_run):
    events = EventAccumulator(str(word_run / "tensorboard/stages")).Reload()
    curves = {tag: [x.value for x in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
    assert (len(curves["em/monophone"]), len(curves["em/cross_word"])) == (9, 12)
    assert all(curves[x][0] < curves[x][-1] < 0 for x in ("em/monophone", "em/cross_word"))
    metrics = json.loads((word_run / "metrics.json").read_text())
    assert min(curves["tuning/trained"]) == pytest.approx(metrics["dev/wer"])
