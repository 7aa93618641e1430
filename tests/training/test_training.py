"""`ssvm train`, on the synthetic corpus and on real speech."""

import json
import shutil

import pytest
import torch
from curves import EVERY_STEP, loss_left
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ssvm_torch as ssvm
from ssvm_torch.cli.train import CONFIGS
from ssvm_torch.training.settings import check_settings

SMALL = ["model.encoder.channels=16", "trainer.max_epochs=4", "data.batch_size=2", "solver.lr=0.01"]


@pytest.mark.parametrize(
    "path", sorted(CONFIGS.glob("*/*.yaml")), ids=lambda x: f"{x.parent.name}={x.stem}"
)
def test_every_config_composes(path):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = compose("train", [f"{path.parent.name}={path.stem}", "run_dir=x"])
    assert check_settings(config).run_dir == "x"


def test_a_run_folder(phone_run):
    metrics = json.loads((phone_run / "metrics.json").read_text())
    prefixes = ["dev", "test", "baseline/dev", "baseline/test"]
    assert set(metrics) == {f"{prefix}/{name}" for prefix in prefixes for name in ("per", "fer")}
    assert metrics["test/per"] < 5
    assert OmegaConf.load(phone_run / "config.yaml").trainer.max_epochs == 2
    assert torch.load(phone_run / "checkpoints/last.ckpt", weights_only=True)["epoch"] == 1
    events = EventAccumulator(str(phone_run / "tensorboard")).Reload()
    tags = events.Tags()
    assert {"train/loss", "train/margin_violations", "dev/per", "dev/fer"} <= set(tags["scalars"])
    assert set(tags["images"]) == {"dev/confusion", "dev/segments"}
    # 24 utterances in batches of 4 give 6 steps an epoch, and every second is logged.
    assert [x.step for x in events.Scalars("train/loss")] == [1, 3, 5, 7, 9, 11]
    assert [x.step for x in events.Scalars("dev/per")] == [5, 11]
    assert all(0 < x.value < 1 for x in events.Scalars("train/loss"))  # of a frame


@pytest.mark.parametrize(
    "overrides",
    [
        ["criterion=hinge", "solver=pegasos", "model=linear"],
        ["criterion=cml", "model.scorer.covariance=diagonal", "model.scorer.components=2"],
        ["criterion.exclude_reference=true", "model.states_per_label=3"],
        ["criterion=mbr", "solver.optimizer._target_=torch.optim.RMSprop", "solver.lr=1e-4"],
        ["criterion=mce", "data.times=false", "em.flat_start_iterations=9"],
        ["experiment=tdnn", "features=log_mel", "trainer.precision=bf16-mixed", *SMALL],
        ["experiment=segmental", "model.max_duration=10", *SMALL],
        ["experiment=segmental", "data.times=false", "em.flat_start_iterations=9", *SMALL],
        [
            "experiment=segmental",
            "model.scorer._target_=ssvm_torch.scorers.DenseSegmentScorer",
            "model.durations._target_=ssvm_torch.scorers.GaussianDurations",
            "criterion.cost={_target_:ssvm_torch.OverlapCost}",
            "frame_loss.epochs=0",
            "frame_loss.weight=0",
            *SMALL,
        ],
    ],
    ids=lambda overrides: overrides[1],
)
@pytest.mark.quick
def test_each_kind_of_model_learns_and_reloads(train, command, corpus, tmp_path, overrides):
    metrics = train(*overrides, EVERY_STEP)
    assert metrics["test/per"] < 15
    assert loss_left(tmp_path / "run") < 0.95
    report = json.loads(command("eval", tmp_path / "run/model", corpus, "--json").out)
    assert report["per"] == metrics["test/per"]
    assert report["fer"] == pytest.approx(metrics["test/fer"], abs=0.5)


def test_a_seed_fixes_a_run_and_a_sweep_keeps_its_runs_apart(command, corpus, tmp_path):
    sweep = ["-m", f"data.root={corpus}", f"run_dir={tmp_path}", "experiment=tdnn", "seed=1,1,2"]
    command("train", *sweep, "model.encoder.channels=8", "trainer.max_epochs=1")
    first, same, other = (ssvm.load(tmp_path / str(i)).scorer.weight for i in range(3))
    assert torch.equal(first, same)
    assert not torch.equal(first, other)
    record = (tmp_path / "multirun.yaml").read_text()
    with pytest.raises(SystemExit, match="1"):
        command("train", *sweep)
    assert (tmp_path / "multirun.yaml").read_text() == record


def test_training_goes_on_from_a_model(train, phone_run, tmp_path):
    before = json.loads((phone_run / "metrics.json").read_text())
    after = train(f"init_from={phone_run}", "experiment=tdnn", "trainer.max_epochs=1")
    assert after["baseline/dev/per"] <= before["dev/per"]
    assert after["test/per"] < 5
    old, new = (ssvm.load(x).scorer.scale for x in (phone_run, tmp_path / "run"))
    assert 0 < (new - old).norm() < 0.2 * old.norm()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("experiment=tdmn", "there is no experiment 'tdmn'; choose from aligner, crammer_lee"),
        ("data.rot=x", "data.rot"),
        ("data.root=/no/such/place", "/no/such/place: no such corpus folder"),
        ("data.batch_size=0", "data.batch_size must be at least 1"),
        ("data.test_speakers=[nobody]", "data.test_speakers"),
        ("solver.lr=fast", "solver.lr"),
        ("trainer.max_epochs=1.5", "trainer.max_epochs"),
        ("+trainer.colour=red", "colour"),
        ("criterion.margin=-1", "criterion: margin must be"),
        ("model.scorer.covariance=round", "model.scorer: cannot build"),
        ("features.num_bins=2", "features: cannot build"),
        ("solver.optimizer._target_=torch.optim.Eve", "solver.optimizer"),
        ("init_from=nowhere", "nowhere: no such model"),
        ("seed=[", "seed"),
    ],
)
def test_a_bad_setting_gets_one_message(command, corpus, tmp_path, override, message):
    printed = command("train", f"data.root={corpus}", f"run_dir={tmp_path}/run", override, status=1)
    assert message in printed.err.splitlines()[-1]
    assert printed.err.splitlines()[-1].startswith("ssvm: error: ")
    assert not printed.out
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("u0.wav", "not audio", "u0.wav: cannot be read as audio"),
        ("u0.lab", "0 900000000 a", "u0.lab, line 1"),
        ("u0.lab", "a b", "u0.wav: its labels have no times"),
        ("new.wav", None, "new.wav: has no label file"),
    ],
)
def test_a_bad_file_is_named(command, corpus, tmp_path, name, content, message):
    folder = shutil.copytree(corpus, tmp_path / "corpus") / "train/train_speaker0"
    (folder / name).write_bytes(content.encode() if content else (folder / "u0.wav").read_bytes())
    assert message in command("train", f"data.root={tmp_path}/corpus", status=1).err


def test_nothing_is_overwritten(command, corpus, phone_run):
    assert "earlier run" in command("train", f"run_dir={phone_run}", status=1).err
    inside = command("train", f"data.root={corpus}", f"run_dir={corpus}/run", status=1)
    assert "inside the corpus" in inside.err


def test_the_default_run_beats_its_baseline(command, tmp_path):
    printed = command("train", f"run_dir={tmp_path}")
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["test/per"] <= 0.88 * metrics["baseline/test/per"]
    assert f"{metrics['test/per']:.2f}" in printed.out


def test_margin_training_on_arctic(train, real_data):
    metrics = train(f"data.root={real_data / 'arctic'}")
    assert metrics["baseline/test/per"] <= 38
    assert metrics["test/per"] <= 25.5
