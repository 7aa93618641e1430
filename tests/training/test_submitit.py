"""Sweeps whose runs are jobs of Hydra's submitit launcher."""

import json
import subprocess
import sys

import pytest


def test_each_job_gives_what_a_plain_run_gives(corpus, train, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    settings = ["trainer.max_epochs=1", "trainer.accelerator=cpu", "resume=true"]
    sweep = [sys.executable, "-m", "ssvm_torch", "train", "-m", "hydra/launcher=submitit_local"]
    sweep += [f"data.root={corpus}", f"run_dir={tmp_path}/sweep", "criterion.margin=0.5,2"]
    done = subprocess.run([*sweep, *settings], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    found = [json.loads(x.read_text()) for x in sorted(tmp_path.glob("sweep/*/metrics.json"))]
    assert len(found) == len(list(tmp_path.glob("sweep/.submitit/*/*_result.pkl"))) == 2
    assert found[1] == train(*settings, "criterion.margin=2")


def test_a_machine_without_slurm(command, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    printed = command("train", "-m", "hydra/launcher=submitit_slurm", status=1)
    assert "srun is not on the PATH" in printed.err
