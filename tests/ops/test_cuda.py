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
import structure_families
import torch
from benchmarks import gpu_resources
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
            assert cuda.has_kernels(torch.empty(0, device="cuda").device), "the CPU has answered"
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


def structure_answers(family, name, dtype, size):
    case = family([size, 1, 0, size // 2], labels=size // 2, forbid=0.01)
    scores = case.scores[case.main].detach().to(name, dtype).requires_grad_()
    space = case.build({case.main: scores}, [0, 1, 2, 3])
    best = space.viterbi()
    losses = [ssvm.hinge_loss(space, best, 0.3, "none"), space.log_partition(), space.entropy()]
    gradients = [torch.autograd.grad(x.sum(), scores, retain_graph=True)[0] for x in losses]
    return [x.cpu() for x in (best.labels, *losses, *gradients)]


@pytest.mark.parametrize("size", [2, 35])
@pytest.mark.parametrize("family", structure_families.FAMILIES)
def test_trees_and_grids(device, family, size):
    for dtype in (torch.float32, torch.float64):
        with device() as name:
            got = structure_answers(family, name, dtype, size)
        assert_close(got, structure_answers(family, "cpu", dtype, size), atol=1e-4, rtol=1e-4)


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


def graph_answers(name, dtype, states, own_arcs):
    """A ragged batch. State 0 has more arcs, in and out, than a warp has threads."""
    random = torch.Generator().manual_seed(0)
    arcs = torch.randint(states, (3, 3 * states, 4), generator=random)
    arcs[:, :40, 0] = arcs[:, 30:70, 1] = 0
    arcs[..., 2] %= 7
    arcs[..., 3] = arcs[..., 3] % 3 - 1
    arcs[:, 100:110, 2] = -1
    leaves = [
        torch.randn(shape, generator=random).to(name, dtype).requires_grad_()
        for shape in [(3, 11, 7), (3 * states,), (states,), (states,)]
    ]
    arcs = (arcs if own_arcs else arcs[0]).to(name)
    space = ssvm.Graph(leaves[0], arcs, leaves[1], [11, 8, 3], *leaves[2:])
    text = ssvm.Transcript(torch.tensor([[0, 1, 1], [1, 0, 0], [1, 0, 0]], device=name), [3, 2, 1])
    paths = [x.viterbi() for x in (space, space.restrict(text))]
    losses = torch.stack([ssvm.cml_loss(space, text), space.entropy().sum(), paths[1].score.sum()])
    with torch.no_grad():
        total = space.log_partition()
    return [*(x.arcs for x in paths), total, losses, *torch.autograd.grad(losses.sum(), leaves)]


@pytest.mark.parametrize("own_arcs", [False, True])
@pytest.mark.parametrize("room", [1 << 30, 40_000, 0])
@pytest.mark.parametrize("states", [50, 2100])
def test_a_graph_on_many_blocks_and_in_little_room(device, states, room, own_arcs, monkeypatch):
    monkeypatch.setattr(cuda, "ROOM", room)
    dtype = torch.float64 if own_arcs else torch.float32
    with device() as name:
        got = graph_answers(name, dtype, states, own_arcs)
    assert_agree(got, graph_answers("cpu", dtype, states, own_arcs))


@pytest.mark.parametrize("frames", range(1, 11))
def test_recomputing_at_every_length(device, frames, monkeypatch):
    monkeypatch.setattr(cuda, "ROOM", 0)
    with device() as name:
        got = answers("graph", name, torch.float32, 4, frames + 2, 1)
    assert_agree(got, answers("graph", "cpu", torch.float32, 4, frames + 2, 1))


def test_a_large_graph_takes_many_blocks_and_bounded_memory(emulator):
    """Whole, this trellis would take 8 * 1501 * 20000 * 41 * 8 bytes, which is 79 GB."""
    with emulation.emulating(emulator, device="meta") as kernels, torch.device("meta"):
        arcs, emissions = torch.zeros(60_000, 4, dtype=torch.int64), torch.zeros(8, 1500, 100)
        space = ssvm.Graph(emissions, arcs, torch.zeros(60_000), end=torch.zeros(20_000))
        space.restrict(ssvm.Transcript(torch.zeros(8, 40, dtype=torch.int64))).viterbi()
        assert kernels.blocks >= 4  # for the two sequences that have room at a time
        space.marginals()
    assert kernels.workspace < 1.01 * cuda.ROOM


@pytest.mark.parametrize("kind", ["chain", "graph", "ctc"])
def test_float32_stays_precise_far_from_zero(device, kind):
    """Totals reach -2e6, where float32 cannot tell apart scores that differ by 0.1."""
    emissions, text = torch.randn(1, 2000, 4) - 1000, torch.tensor([[1, 2, 3] * 4])
    arcs, weights = torch.cartesian_prod(*[torch.arange(4)] * 2)[:, [0, 1, 1]], torch.randn(16)

    def ask(name, dtype):
        x, w = emissions.to(name, dtype), weights.to(name, dtype)
        space = {
            "chain": lambda: ssvm.Chain(x, w.view(4, 4)),
            "graph": lambda: ssvm.Graph(x, arcs.to(name), w, end=w[:4]),
            "ctc": lambda: ssvm.Ctc(x),
        }[kind]().restrict(ssvm.Transcript(text.to(name)))
        return space.viterbi().labels.cpu(), space.marginals().float().cpu()

    with device() as name:
        got = ask(name, torch.float32)
    assert_close(got, ask("cpu", torch.float64), atol=5e-5, rtol=0)


@pytest.mark.skipif(torch.cuda.is_available(), reason="a driver is installed")
@pytest.mark.skipif(cuda.kernels() is None, reason="the CUDA kernels were not built")
def test_kernels_that_cannot_launch_fall_back_with_one_warning(monkeypatch):
    """The real module, which finds no driver here."""
    wanted = answers("chain", "cpu", torch.float32)
    monkeypatch.setattr(cuda, "DEVICE", "cpu")
    monkeypatch.setattr(cuda, "placement", lambda device: (0, 0))
    monkeypatch.setattr(cuda, "obstacles", {})
    cuda.warn_of_copies.cache_clear()
    with pytest.warns(UserWarning, match="cannot launch on cpu: .*(driver|device)") as caught:
        assert_agree(answers("chain", "cpu", torch.float32), wanted)
    assert len(caught) == 1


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


def test_a_band_of_transitions(device):
    places = torch.arange(40)
    outside = (places - places[:, None] - 1).abs() > 3
    outside[5], outside[:, 20] = True, True
    scores = torch.randn(2, 9, 40), torch.randn(40, 40).masked_fill(outside, -math.inf)

    def ask(name):
        leaves = [x.to(name).clone().requires_grad_() for x in scores]
        space = ssvm.Chain(*leaves, [9, 4])
        values = space.log_partition(), space.entropy()
        found = [space.viterbi().labels, *values, *torch.autograd.grad(sum(values).sum(), leaves)]
        return [x.cpu() for x in found]

    with device() as name:
        got = ask(name)
    assert_close(got, ask("cpu"), atol=1e-4, rtol=1e-4)


def test_a_long_ctc_alignment_goes_to_the_cpu(device, monkeypatch):
    logits, text = torch.randn(1, 30, 4), ssvm.Transcript(torch.tensor([[1, 2, 3]]))
    cuda.warn_of_copies.cache_clear()
    with device() as name:
        alignments = ssvm.Ctc(logits.to(name)).restrict(text)
        wanted = alignments.viterbi().labels
        monkeypatch.setattr(cuda, "MOST_ALIGNED", 89)
        with pytest.warns(UserWarning, match="CTC alignments of many minutes"):
            assert torch.equal(alignments.viterbi().labels, wanted)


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
def test_under_address_sanitizer(builds):
    library = emulation.build(builds, "-fsanitize=address")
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
    chosen += " or emulated and (many_blocks and 40000 or recomputing or trees_and_grids)"
    run = [sys.executable, "-m", "pytest", "-qs", __file__, "-k", chosen, "-p", "no:cacheprovider"]
    done = subprocess.run(run, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:] + done.stdout[-3000:]


@needs_nvcc
def test_the_float32_kernels_spill_nothing_and_keep_float64_out_of_their_searches():
    """What is left of float64 totals a sequence once, or adds up the score of its best path."""
    kernels = {x.name: x for x in gpu_resources.measure(80) if "float32" in x.name}
    assert len(kernels) == 10
    assert [x.name for x in kernels.values() if x.spilled] == []
    for name, kernel in kernels.items():
        assert not any(re.match("atom|red|div|fma|mul", x) for x in kernel.float64), name
        assert len(kernel.float64) <= (60 if "best" in name else 12), name


@needs_nvcc
@pytest.mark.skipif(os.environ.get("SSVM_CUDA") == "OFF", reason="built without the CUDA kernels")
def test_doctor_reports_the_compiled_architectures(command):
    assert re.search(r"CUDA kernels +.*\b80\b.*PTX", command("doctor").out)
