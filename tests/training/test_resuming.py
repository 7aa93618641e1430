"""Runs that are interrupted, and disks that fill up."""

import json
import resource
import shutil
import signal

import pytest
import torch
import yaml
from places import TESTS
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.recognizer.acoustic import AcousticModel
from ssvm_torch.training.modules.validation import RecognizerModule
from ssvm_torch.training.run.lock import locked

NETWORK = [
    "experiment=tdnn",
    "model.encoder.channels=8",
    "augment.time_masks=0.1",
    "solver.average_from=0.2",
]
PLANES = ["solver=one_slack", "model=kernel", "model.scorer.budget=30", "solver.steps_per_epoch=4"]


class Killed(BaseException):
    pass


@pytest.fixture
def interrupt(command, monkeypatch):
    """Runs `ssvm train` until that epoch begins."""

    def run(epoch, *overrides):
        begin = RecognizerModule.on_train_batch_start

        def stop(module, *batch):
            if module.current_epoch == epoch:
                raise Killed
            begin(module, *batch)

        with monkeypatch.context() as patch, pytest.raises(Killed):
            patch.setattr(RecognizerModule, "on_train_batch_start", stop)
            command("train", *overrides)

    return run


@pytest.mark.parametrize(
    "recipe",
    [
        NETWORK,
        PLANES,
        ["solver=match", "model=plain"],
        ["init_from={}"],
        ["experiment=ctc", "model.encoder.name={}", "model.scorer.channels=8"],
    ],
    ids=lambda x: x[0],
)
@pytest.mark.quick
def test_a_resumed_run_equals_the_unbroken_one(
    train, command, interrupt, corpus, tmp_path, recipe, request
):
    recipe = [x.format(request.getfixturevalue("wav2vec2")) if "{}" in x else x for x in recipe]
    settings = [*recipe, "trainer.max_epochs=3", f"data.root={corpus}"]
    metrics, broken, moved = train(*settings), tmp_path / "broken", tmp_path / "moved"
    interrupt(1, *settings, f"run_dir={broken}")
    assert "resume=true" in command("train", *settings, f"run_dir={broken}", status=1).err
    interrupt(2, *settings, f"run_dir={broken}", "resume=true")
    (broken / "checkpoints/.0123456789ab.part").write_text("half a checkpoint")
    command("train", f"run_dir={broken.rename(moved)}", "resume=true")
    assert json.loads((moved / "metrics.json").read_text()) == metrics
    assert_close(*(ssvm.load(x).state_dict() for x in (moved, tmp_path / "run")), atol=0, rtol=0)
    lasts = (
        torch.load(x / "checkpoints/last.ckpt")["state_dict"] for x in (moved, tmp_path / "run")
    )
    assert_close(*lasts, atol=0, rtol=0)
    assert not list(moved.glob("checkpoints/*.part"))


def test_baum_welch_resumes_between_its_iterations(
    train, command, interrupt, corpus, word_run, tmp_path
):
    settings = ["experiment=words_gmm_margin", "rivals.graph=phones", "baum_welch.use=true"]
    settings += [f"init_from={word_run}", "criterion.margin=5", "trainer.max_epochs=2"]
    train(*settings)
    interrupt(1, *settings, f"data.root={corpus}", f"run_dir={tmp_path / 'broken'}")
    command("train", f"run_dir={tmp_path / 'broken'}", "resume=true")
    assert_close(*(ssvm.load(tmp_path / x).state_dict() for x in ("broken", "run")), atol=0, rtol=0)


def test_a_run_resumes_within_its_ctc_start_and_after_it(
    train, command, interrupt, corpus, tmp_path
):
    settings = ["experiment=ctc_discriminative", "features=log_mel", "model=ctc_tdnn"]
    settings += ["model.scorer.channels=8", "model.beam=1", "tuning.fall_back=false"]
    settings += ["ctc_start.epochs=2", "trainer.max_epochs=3"]
    metrics, broken = train(*settings), tmp_path / "broken"
    interrupt(1, *settings, f"data.root={corpus}", f"run_dir={broken}")
    assert not (broken / "ctc_start/metrics.json").exists()
    interrupt(2, f"run_dir={broken}", "resume=true")
    assert (broken / "checkpoints/last.ckpt").exists()
    command("train", f"run_dir={broken}", "resume=true")
    assert json.loads((broken / "metrics.json").read_text()) == metrics
    assert_close(*(ssvm.load(x).state_dict() for x in (broken, tmp_path / "run")), atol=0, rtol=0)


def test_what_cannot_be_resumed_is_named(command, interrupt, corpus, tmp_path):
    run = [f"run_dir={tmp_path}", "resume=true"]
    assert "whole command again" in command("train", *run, status=1).err
    interrupt(1, f"data.root={corpus}", *run)
    changed = command("train", f"data.root={corpus}", "seed=1", *run, status=1)
    assert "resume: seed is 1, but the run has 0" in changed.err
    last = tmp_path / "checkpoints/last.ckpt"
    torch.save(torch.load(last, weights_only=True) | {"format_version": 99}, last)
    assert "format version 99 is newer" in command("train", *run, status=1).err
    last.write_bytes(last.read_bytes()[:5000])
    assert "last.ckpt: the checkpoint is damaged" in command("train", *run, status=1).err


def test_a_finished_run_is_left_as_it_is(command, phone_run):
    before = {x: x.stat().st_mtime_ns for x in phone_run.rglob("*")}
    assert "finished already" in command("train", f"run_dir={phone_run}", "resume=true").err
    assert {x: x.stat().st_mtime_ns for x in phone_run.rglob("*")} == before


def test_two_runs_cannot_share_a_folder(command, corpus, tmp_path):
    run = ["train", f"data.root={corpus}", f"run_dir={tmp_path}"]
    with locked(tmp_path):
        for more in ([], ["resume=true"]):
            assert "another run is still working" in command(*run, *more, status=1).err
        with pytest.raises(SystemExit, match="1"):
            command(*run, "--multirun", "seed=1,2")
        assert [x.name for x in tmp_path.iterdir()] == [".lock"]
    assert not list(tmp_path.iterdir())


def test_a_full_disk_leaves_no_half_cache(command, corpus, tmp_path):
    run = [
        "train",
        f"data.root={corpus}",
        f"run_dir={tmp_path}/run",
        f"data.cache_dir={tmp_path}/cache",
        "trainer.max_epochs=0",
    ]
    limit, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limit[1]))
        printed = command(*run, status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        signal.signal(signal.SIGXFSZ, handler)
    assert printed.err.endswith(".shard: File too large\n")
    assert not list((tmp_path / "cache").iterdir())
    command(*run)


def test_a_loss_that_is_not_finite_names_its_utterance(command, corpus, tmp_path, monkeypatch):
    score = AcousticModel.scores

    def spoilt(acoustic, *arguments):
        (scores,) = score(acoustic, *arguments)
        return (scores * torch.nan if acoustic.scorer.training else scores,)

    monkeypatch.setattr(AcousticModel, "scores", spoilt)
    printed = command("train", f"data.root={corpus}", f"run_dir={tmp_path}", status=1)
    assert ".wav: the loss is NaN" in printed.err
    assert not list(tmp_path.glob("checkpoints/*"))


@pytest.mark.parametrize(
    "path",
    sorted(TESTS.glob("checkpoints/*/*.ckpt")),
    ids=lambda x: f"{x.parent.name}/{x.stem}",
)
def test_stored_checkpoints_of_every_format_still_resume(train, tmp_path, path):
    """Each is from the first epoch of the solver that it is named for. Never rewrite one."""
    (tmp_path / "run/checkpoints").mkdir(parents=True)
    for name in ("best", "last"):
        shutil.copy(path, tmp_path / f"run/checkpoints/{name}.ckpt")
    metrics = train(
        "model=plain",
        f"solver={path.stem}",
        "trainer.max_epochs=2",
        "data.batch_size=2",
        "resume=true",
    )
    assert metrics["test/per"] < 15
    old, new = (
        torch.load(x, weights_only=True) for x in (path, tmp_path / "run/checkpoints/last.ckpt")
    )
    assert new["global_step"] > old["global_step"] > 0


def test_settings_saved_before_adaptation_and_second_passes_resume(train, command, tmp_path):
    train("trainer.max_epochs=1")
    shutil.rmtree((run := tmp_path / "run") / "model")
    (run / "metrics.json").unlink()
    saved = yaml.safe_load((run / "config.yaml").read_text("utf-8"))
    del saved["adaptation"], saved["second_pass"]
    first = {
        "data": "root batch_size times reference dev_share test_share dev_speakers test_speakers "
        "rename fold allow_pipes lexicon language_model ngram_order cache_dir",
        "em": "iterations flat_start_iterations components smoothing prior_frames acoustic_scale",
    }
    for group, keys in first.items():
        saved[group] = {key: saved[group][key] for key in keys.split()}
    (run / "config.yaml").write_text(yaml.safe_dump(saved), "utf-8")
    command("train", f"run_dir={run}", "resume=true", "trainer.max_epochs=2")
    assert json.loads((run / "metrics.json").read_text())["test/per"] < 15


@pytest.mark.parametrize(
    "recipe",
    [
        NETWORK,
        [*NETWORK, "+trainer.accumulate_grad_batches=2", "+trainer.val_check_interval=4"],
        ["experiment=ctc", "model.encoder.name={}", "model.scorer.channels=8"],
        ["experiment=words_margin", "rivals.graph=phones", "rivals.batch_size=3", "init_from={}"],
        [*NETWORK, "data.workers=1"],
    ],
    ids=["network", "accumulating", "ctc", "chunks", "workers"],
)
def test_a_run_resumes_within_an_epoch(
    train, command, corpus, tmp_path, recipe, request, monkeypatch
):
    given = "wav2vec2" if "experiment=ctc" in recipe else "network_run"
    recipe = [x.format(request.getfixturevalue(given)) if "{}" in x else x for x in recipe]
    settings = [*recipe, "trainer.max_epochs=2", "data.batch_size=2", "data.batch_seconds=null"]
    metrics, broken = train(*settings), tmp_path / "broken"
    begin, steps, kills = RecognizerModule.on_train_batch_start, [], [(1, 7), (0, 9), (0, 3)]

    def step(module, batch, index):
        if kills and kills[-1] == (module.current_epoch, index):
            kills.pop()
            raise Killed
        steps.append((module.current_epoch, index))
        begin(module, batch, index)

    monkeypatch.setattr(RecognizerModule, "on_train_batch_start", step)
    run = [*settings, f"data.root={corpus}", f"run_dir={broken}", "resume=true"]
    while kills:
        with pytest.raises(Killed):
            command("train", *run, "trainer.checkpoint_steps=1")
    command("train", *run)
    assert len(steps) - len(set(steps)) <= (7 if len(recipe) == len(NETWORK) + 2 else 0)
    assert json.loads((broken / "metrics.json").read_text()) == metrics
    assert_close(*(ssvm.load(x).state_dict() for x in (broken, tmp_path / "run")), atol=0, rtol=0)


def test_checkpoints_come_by_the_clock_too(command, corpus, tmp_path, monkeypatch):
    def stop(module, batch, index):
        if index == 3:
            raise Killed

    monkeypatch.setattr(RecognizerModule, "on_train_batch_start", stop)
    run = ["train", "model=plain", f"data.root={corpus}", "data.batch_size=2"]
    for name, minutes in ("often", 1e-9), ("seldom", 10):
        with pytest.raises(Killed):
            command(*run, f"run_dir={tmp_path / name}", f"trainer.checkpoint_minutes={minutes}")
    assert torch.load(tmp_path / "often/checkpoints/last.ckpt")["global_step"] == 3
    assert not (tmp_path / "seldom/checkpoints/last.ckpt").exists()
