"""The CUDA kernels against the CPU's: emulated, and with `pytest -m gpu` on a GPU."""

import contextlib
import itertools
import math
import os
import re
import shutil
import subprocess
import sys

import emulation
import pytest
import torch
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.cli.self_test import KINDS, answers, assert_agree
from ssvm_torch.ops import cuda

on_gpu = [
    pytest.mark.gpu,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU"),
]
needs_nvcc = pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not on the PATH")


@pytest.fixture(params=["emulated", pytest.param("gpu", marks=on_gpu)])
def device(request):
    """A context in which the kernels serve the device that it gives."""
    seeds = itertools.count()

    @contextlib.contextmanager
    def place():
        if request.param == "gpu":
            yield "cuda"
        else:
            with emulation.emulating(request.getfixturevalue("emulator"), next(seeds)) as kernels:
                yield "cpu"
            assert kernels.launches

    return place


# Around a warp, and a block of 256. The emulator's shared memory holds the transitions up to 89
# labels in float64 and 127 in float32, and above 77 and 109 a kernel has to ask for it.
@pytest.mark.parametrize("size", [1, 31, 32, 33, 89, 90, 127, 128, 256, 257])
@pytest.mark.parametrize("kind", KINDS)
def test_sizes(device, kind, size):
    for dtype in (torch.float32, torch.float64):
        with device() as name:
            got = answers(kind, name, dtype, size, frames=5)
        assert_agree(got, answers(kind, "cpu", dtype, size, frames=5))


@pytest.mark.parametrize("size", [32, 33, 257])
@pytest.mark.parametrize("kind", ["chain", "frames"])
def test_long_transcripts(device, kind, size):
    with device() as name:
        got = answers(kind, name, torch.float32, 3, size + 9, size, transcript_only=True)
    assert_agree(got, answers(kind, "cpu", torch.float32, 3, size + 9, size, transcript_only=True))


def test_precision_over_many_frames_and_huge_gaps(device):
    emissions, group = torch.randn(1, 3000, 6) - 50, torch.arange(6) < 3
    emissions[:, :5, group] -= 200
    emissions[:, -5:, ~group] -= 230
    inputs = (
        emissions,
        torch.randn(4, 6),
        torch.randn(6, 6).masked_fill(group[:, None] != group, -math.inf),
    )
    with device() as name:
        got = ssvm.SemiMarkov.from_frames(*(x.to(name) for x in inputs)).marginals().cpu()
    assert_close(
        got,
        ssvm.SemiMarkov.from_frames(*(x.double() for x in inputs)).marginals().float(),
        atol=1e-3,
        rtol=0,
    )


def test_a_bad_index_gives_nan_to_its_sequence(device):
    with device() as name:
        emissions, zeros = (
            torch.randn(2, 4, 3, device=name, requires_grad=True),
            torch.zeros(3, 3, device=name),
        )
        bad = torch.tensor([[0, 1, 2, 0], [0, 10**12, 2, 0]], device=name)
        chain = ssvm.Chain(emissions, zeros)
        arcs = torch.tensor([[[0, 0, 0]], [[0, 10**12, 0]]], device=name)
        for values in [
            ssvm.hinge_loss(chain, bad, reduction="none"),
            ssvm.cml_loss(chain, ssvm.Transcript(bad), reduction="none"),
            chain._with(structure={"lengths": bad[:, 1]}).log_partition(),
            ssvm.Graph(emissions, arcs, zeros[0, :1], end=zeros[0]).viterbi().score,
        ]:
            assert values.isnan().tolist() == [False, True]
            assert torch.autograd.grad(values.sum(), emissions)[0].isfinite().all()


def test_what_has_no_kernel_warns_once(device):
    cuda.warn_of_copies.cache_clear()
    with device() as name, pytest.warns(UserWarning, match="on the CPU") as caught:
        space = ssvm.Chain(torch.randn(2, 4, 3, device=name), torch.randn(3, 3, device=name))
        assert torch.equal(space.nbest(2).labels[:, 0], space.viterbi().labels)
        assert space.sample(2).labels.device.type == name
    assert len(caught) == 1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["meta", pytest.param("cuda", marks=on_gpu)])
def test_no_loss_reads_from_its_device(kind, name):
    """A meta tensor has no values to read, and mixes with no tensor of the CPU."""
    assert {x.device.type for x in answers(kind, name, torch.float32)} == {name}


@pytest.mark.skipif(sys.platform != "linux", reason="the sanitizer is preloaded as on Linux")
def test_under_address_sanitizer(tmp_path):
    library = emulation.build(tmp_path, "-fsanitize=address")
    runtime = [
        subprocess.run(
            ["c++", f"-print-file-name={x}"], capture_output=True, text=True
        ).stdout.strip()
        for x in ("libasan.so", "libstdc++.so")
    ]
    settings = {
        "LD_PRELOAD": " ".join(runtime),
        "ASAN_OPTIONS": "detect_leaks=0",
        "SSVM_TEST_EMULATOR": str(library),
    }
    chosen = "emulated and (bad_index or sizes and (33 or 89 or 128 or 257) or transcripts and 33)"
    run = [sys.executable, "-m", "pytest", "-qs", __file__, "-k", chosen, "-p", "no:cacheprovider"]
    done = subprocess.run(run, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:] + done.stdout[-3000:]


@needs_nvcc
def test_the_float32_kernels_spill_no_registers(tmp_path):
    source = emulation.ROOT / "csrc"
    options = [
        "-std=c++20",
        "-cubin",
        "-arch=sm_80",
        "-Xptxas=-v",
        f"-I{source}",
        "-o",
        tmp_path / "x",
    ]
    report = subprocess.run(
        ["nvcc", *options, source / "cuda/launch.cu"], capture_output=True, text=True, check=True
    )
    spills = re.findall(
        r"properties for \S+_kernel\S+SearchIf\S+\s+.*?(\d+) bytes spill stores", report.stderr
    )
    assert spills == ["0"] * 9


@needs_nvcc
def test_doctor_reports_the_compiled_architectures(command):
    assert re.search(r"CUDA kernels +.*\b80\b.*PTX", command("doctor").out)
