"""What lets a run grow: packed targets, features without a cache, and worker processes."""

import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time

import pytest
import soundfile
import torch
from places import SUPPORT
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.packing import pack, unpack
from ssvm_torch.training.data import spool
from ssvm_torch.training.data.targets import AlignedPhones, Target, Targets
from ssvm_torch.training.modules.validation import RecognizerModule
from ssvm_torch.training.run.lock import locked

NETWORK = ["experiment=tdnn", "model.encoder.channels=8", "trainer.max_epochs=2"]


@pytest.mark.parametrize("top", [1, 127, 128, 2**15, 2**31, 2**62])
@pytest.mark.parametrize("longest", [1, 3, 200, 40_000])
def test_labels_come_back_as_they_were_packed(top, longest):
    for count in (0, 1, 20):
        values = torch.tensor([-top - 1, -1, 0, top])[torch.randint(4, (count,))]
        labels = values.repeat_interleave(torch.randint(1, longest + 1, (count,)))
        for x in (labels, labels.clamp_min(0), labels > 0):
            assert_close(unpack(pack(x)), x, rtol=0, atol=0)


def test_a_target_grows_with_its_phones_and_not_with_its_frames():
    def size(frames_a_state):
        labels = torch.arange(90).view(30, 3)
        phones = AlignedPhones(torch.arange(30), labels, torch.arange(1, 31) * 3 * frames_a_state)
        frames = labels.flatten().repeat_interleave(frames_a_state)
        targets = Targets()
        targets[7] = Target(frames, frames >= 0, torch.arange(5), phones=phones)
        assert_close([targets[7].frames, *targets[7].phones], [frames, *phones])
        return len(pickle.dumps(targets))

    assert size(100) == size(10) < 1000


def test_a_spool_is_read_again_and_again_from_its_file(monkeypatch):
    monkeypatch.setattr(spool, "_IN_MEMORY", 100)
    items = [torch.randn(50, 3) for _ in range(4)]
    with spool.spooled(iter(items)) as kept:
        assert_close([list(kept), list(kept)], [items, items])


@pytest.mark.parametrize(
    "recipe",
    [
        [*NETWORK, "augment.speeds=[0.9]", "augment.time_masks=0.1"],
        ["experiment=words_margin", "rivals.graph=phones", "init_from={}", "trainer.max_epochs=1"],
    ],
    ids=["utterances", "chunks"],
)
def test_workers_without_a_cache_train_the_same_model(train, network_run, tmp_path, recipe):
    recipe = [x.format(network_run) for x in recipe]
    metrics, fresh, cache = train(*recipe), tmp_path / "fresh", tmp_path / "cache"
    (tmp_path / "run").rename(tmp_path / "cached")
    assert (
        train(*recipe, "data.cache=false", "data.workers=2", f"data.cache_dir={cache}") == metrics
    )
    (tmp_path / "run").rename(fresh)
    assert_close(*(ssvm.load(x).state_dict() for x in (fresh, tmp_path / "cached")))
    assert sum(x.stat().st_size for x in cache.glob("*/*")) < 10_000


def test_without_a_cache_frozen_layers_run_at_every_step(train, wav2vec2, tmp_path):
    recipe = [f"init_from={wav2vec2}", "finetune.layers=1", "trainer.max_epochs=1"]
    train(*recipe, "data.cache=false", f"data.cache_dir={tmp_path}/cache")
    assert [x.name[:8] for x in (tmp_path / "cache").iterdir()] == ["lengths-"]
    before, after = (
        ssvm.load(x).encoder.network.encoder.layers for x in (wav2vec2, tmp_path / "run")
    )
    assert_close(before[0].state_dict(), after[0].state_dict(), rtol=0, atol=0)
    assert not torch.equal(before[-1].attention.q_proj.weight, after[-1].attention.q_proj.weight)


@pytest.mark.parametrize("change", ["cut", "removed"])
def test_a_worker_names_a_recording_that_has_changed(corpus, tmp_path, monkeypatch, change):
    root = shutil.copytree(corpus, tmp_path / "corpus")
    path = next(root.glob("train/*/*.wav"))

    def spoil(module):
        samples, rate = soundfile.read(path)
        path.unlink()
        if change == "cut":
            soundfile.write(path, samples[:-1000], rate)

    monkeypatch.setattr(RecognizerModule, "on_fit_start", spoil, raising=False)
    settings = [
        f"data.root={root}",
        f"run_dir={tmp_path}/run",
        "data.cache=false",
        "data.workers=1",
    ]
    with pytest.raises(InputError) as caught:
        ssvm.train(*NETWORK, *settings)
    assert str(caught.value).startswith(str(path)) and "\n" not in str(caught.value)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_run_with_workers_stops_cleanly_and_frees_its_folder(command, corpus, tmp_path, number):
    waiting, folder = tmp_path / "waiting", tmp_path / "run"
    run = ["train", *NETWORK, f"data.root={corpus}", f"run_dir={folder}", "resume=true"]
    stall = f"+trainer.callbacks=[{{_target_:interruptions.Stall,mark:'{waiting}'}}]"
    path = os.pathsep.join([str(SUPPORT), os.environ["PYTHONPATH"]])
    with subprocess.Popen(
        [sys.executable, "-m", "ssvm_torch", *run, stall, "data.workers=2"],
        env=os.environ | {"PYTHONPATH": path},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        while not waiting.exists():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        if number == signal.SIGTERM:  # a scheduler sends it to the workers too
            os.killpg(process.pid, number)
            said = process.communicate(timeout=60)[1]
            assert process.returncode == 143 and "Traceback" not in said, said
        else:
            process.kill()
            process.wait()
        with locked(folder):
            pass
    command(*run)
    assert "test/per" in json.loads((folder / "metrics.json").read_text())
