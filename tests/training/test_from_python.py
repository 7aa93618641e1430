"""`ssvm.train`, which takes the command's arguments and leaves its caller's state alone."""

import json
import logging
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.core.hydra_config import HydraConfig
from torch.testing import assert_close

import ssvm_torch as ssvm

QUICK = ["model=plain", "trainer.max_epochs=1", "tuning.scales=[]", "tuning.penalties=[]"]
QUICK += ["+trainer.logger=false", "augment.time_masks=0.1"]


@pytest.fixture
def quick(corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [f"data.root={corpus}", *QUICK]


def test_it_gives_what_the_command_gives(quick, command, tmp_path):
    command("train", *quick, "run_dir=command")
    run = ssvm.train(*quick, "run_dir=mes essais (1)")
    assert run.folder == tmp_path / "mes essais (1)" and os.fspath(run) == str(run.folder)
    assert run.metrics == json.loads((tmp_path / "command/metrics.json").read_text())
    assert_close(run.model.state_dict(), ssvm.load("command").state_dict(), atol=0, rtol=0)
    assert ssvm.train(f"run_dir={run.folder}", "resume=true") == run


def test_threads_get_folders_of_their_own_and_the_model_of_their_seed(quick, monkeypatch):
    monkeypatch.setattr("hydra.core.utils.datetime", StoppedClock)
    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(lambda seed: ssvm.train(*quick, f"seed={seed}"), [1, 2, 1]))
    assert sorted(x.folder.name for x in runs) == ["noon", "noon_2", "noon_3"]
    first, other, same = (x.model.scorer.weight for x in runs)
    assert torch.equal(first, same) and not torch.equal(first, other)


class StoppedClock:
    @classmethod
    def now(cls):
        return cls()

    def strftime(self, pattern):
        return "noon"


def callers_state():
    loggers = [logging.getLogger(x) for x in ("", "ssvm_torch", "pytorch_lightning")]
    return (
        [(x.level, list(x.handlers)) for x in loggers],
        [signal.getsignal(x) for x in (signal.SIGTERM, signal.SIGINT)],
        (list(sys.argv), os.getcwd(), sys.stdout, HydraConfig.initialized()),
        (torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.is_grad_enabled()),
        torch.are_deterministic_algorithms_enabled(),
    )


def test_the_callers_state_neither_matters_nor_changes(quick, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(logging.root, "handlers", [])
    (tmp_path / "app.yaml").write_text("colour: red\n")
    with initialize_config_dir(str(tmp_path), version_base="1.3"), torch.inference_mode():
        torch.set_default_dtype(torch.float64)
        try:
            before = callers_state()
            run = ssvm.train(*quick, "+trainer.deterministic=true")
            assert callers_state() == before
        finally:
            torch.set_default_dtype(torch.float32)
        assert compose("app").colour == "red"
    assert_close(run.model.state_dict(), ssvm.train(*quick).model.state_dict(), atol=0, rtol=0)
    printed = capsys.readouterr()
    assert printed.err.count("Epoch 1 of 1") == 2 and not printed.out


def test_a_users_own_configs(quick, tmp_path):
    (folder := tmp_path / "my configs/experiment").mkdir(parents=True)
    text = "# @package _global_\nseed: 7\nrun_dir: ${hydra:runtime.choices.experiment}\n"
    (folder / "mine.yaml").write_text(text)
    run = ssvm.train(*quick, "--config-dir", "my configs", "experiment=mine")
    assert run.folder.name == "mine" and "\nseed: 7\n" in (run.folder / "config.yaml").read_text()
    again = ssvm.train("--config-dir=mine", "--config-name=config", "run_dir=again")
    assert again.metrics == run.metrics


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("--multirun", "call it in a loop"),
        ("--help", "unrecognized arguments: --help"),
        ("--config-dir=nowhere", "nowhere: no such folder"),
        ("seed=1,2", "Ambiguous value for argument 'seed=1,2'"),
        ("experiment=tdmn", "there is no experiment 'tdmn'"),
        ("data.batch_size=0", "data.batch_size must be at least 1"),
        ("freeze=[nothing]", "freeze: the model has no weights"),
        (["seed=1"], "takes strings"),
    ],
)
def test_bad_input_raises_and_leaves_nothing(quick, tmp_path, argument, message):
    with pytest.raises(ValueError, match=message):
        ssvm.train(*quick, argument)
    assert not list(tmp_path.iterdir())
