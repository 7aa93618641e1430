"""A network on another device than the search."""

import threading
import time

import pretend_gpu
import pytest
import torch
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.features import Pretrained
from ssvm_torch.recognizer import Recognizer, offloading
from ssvm_torch.scorers import Tdnn


@pytest.fixture
def gpu():
    """Only the test's own thread sees it."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    with pretend_gpu.installed(kernels=False) as mode:
        yield mode
    torch.set_num_threads(threads)


@pytest.fixture
def frozen_front_end(wav2vec2, tmp_path):
    front_end = Pretrained(str(wav2vec2))
    modules = front_end, Tdnn(front_end.output_size, 3, channels=8), ssvm.ChainLayer(3)
    Recognizer.from_modules(*modules, ["a", "b", "c"], normalize=False).save(tmp_path / "model")
    return tmp_path / "model"


@pytest.fixture(params=["ctc_run", "network_run", "wav2vec2", "frozen_front_end"])
def folder(request):
    return request.getfixturevalue(request.param)


def test_the_commands_give_what_the_cpu_gives(folder, gpu, command, corpus):
    for name in ("decode", "eval"):
        wanted = command(name, folder, corpus / "test").out
        with gpu:
            assert command(name, folder, corpus / "test", "--device", "cuda").out == wanted
    assert not gpu.faults
    assert any(x.startswith("offloading.py") for x in gpu.copies)


def test_aligning_and_saving(network_run, gpu, utterances, tmp_path):
    given = utterances[0].audio, utterances[0].text
    with gpu:
        model = ssvm.load(network_run, device="cuda")
        found = model.align(*given)
        model.save(tmp_path / "again")
    assert all(map(pretend_gpu.is_on_gpu, model.scorer.parameters())) and not gpu.faults
    assert found.words == ssvm.load(tmp_path / "again").align(*given).words


def test_gaussians_stay_and_say_so(word_run, gpu, command, corpus):
    with gpu:
        printed = command("decode", word_run, corpus / "test", "--device", "cuda")
    assert "runs on the CPU and not on cuda" in printed.err and not gpu.faults


@pytest.mark.parametrize("name", ["gpu", "cuda:99", "meta"])
def test_a_device_that_is_not_there(name, command, corpus):
    printed = command("decode", "english", corpus / "test", "--device", name, status=1)
    assert "device: " in printed.err and name in printed.err


def test_waiting_recordings_are_one_batch_and_get_their_own_answers(folder, monkeypatch):
    acoustic = ssvm.load(folder).requires_grad_(False).acoustic
    stage, part = acoustic.scoring, acoustic.scorer
    if acoustic.encoder is not None:
        stage, part = acoustic.encoding, acoustic.encoder
    monkeypatch.setattr(offloading, "_BATCH_FRAMES", 150)
    size = acoustic.front_end.output_size
    requests = [offloading._Request(part, torch.randn(n, size)) for n in (41, 17, 30, 100)]
    wanted = [stage(part, x.frames[None], torch.tensor([len(x.frames)])) for x in requests]
    sizes, answer = [], offloading._answer
    monkeypatch.setattr(offloading, "_answer", lambda *x: sizes.append(len(x[1])) or answer(*x))
    threads = [
        threading.Thread(target=offloading._in_a_batch, args=(stage, x, torch.device("cpu")))
        for x in requests
    ]
    with offloading._DEVICE:
        for thread in threads:
            thread.start()
        while len(offloading._waiting) < len(requests):
            time.sleep(0.001)
    for thread in threads:
        thread.join()
    assert sorted(sizes) == [1, 3] and not offloading._waiting
    assert_close([x.answer for x in requests], wanted, atol=1e-4, rtol=1e-4)
