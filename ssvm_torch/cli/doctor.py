"""`ssvm doctor`."""

import itertools
import platform
from argparse import Namespace
from importlib import metadata

import torch

from ssvm_torch.cli import self_test
from ssvm_torch.errors import InputError
from ssvm_torch.features import Mfcc
from ssvm_torch.ops import cuda, native
from ssvm_torch.spaces import Chain

_PACKAGES = ("ssvm-torch", "torch", "torchaudio", "pytorch-lightning", "hydra-core", "soundfile")
_BUILD_COMMAND = "SSVM_CUDA=FETCH pip install ."


def run(_: Namespace) -> int:
    facts = {"python": f"{platform.python_version()} on {platform.system()} {platform.machine()}"}
    facts |= {name: metadata.version(name) for name in _PACKAGES}
    facts["vector instructions"] = (
        f"{native.instruction_set()} (available: {', '.join(native.INSTRUCTION_SETS)})"
    )
    facts["threads"] = str(torch.get_num_threads()) if native.core.threaded else "1 (no OpenMP)"
    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU found"
    facts |= {"CUDA device": gpu, "CUDA kernels": _architectures()}
    sets = dict.fromkeys([*native.INSTRUCTION_SETS, native.instruction_set()])
    checks = {f"self-test {name}": _check_kernel(name) for name in sets}
    checks["self-test front end"] = _check_front_end()
    if torch.cuda.is_available() and cuda.kernels():
        checks |= {f"self-test CUDA {kind}": _check_cuda(kind) for kind in self_test.KINDS}
    for name, value in (facts | checks).items():
        print(f"{name:<25}{value}")
    sound = [name for name in native.INSTRUCTION_SETS if checks[f"self-test {name}"] == "ok"]
    if sound and (wrong := [name for name in sets if name not in sound]):
        print(f"\nTo turn {' and '.join(wrong)} off: export SSVM_INSTRUCTION_SET={sound[0]}")
    if torch.cuda.is_available() and cuda.kernels() is None:
        print(f"\nTo build the CUDA kernels, run this in the source's folder: {_BUILD_COMMAND}")
    return 0 if set(checks.values()) == {"ok"} else 1


def _check_kernel(instruction_set: str) -> str:
    """Compares the best score, log Z and its gradient with a list of all 81 paths.

    Larger problems of every kind are compared with the baseline's answers in float64. That is other
    compiled code, with half the lanes, and so it checks the baseline's float32 too.
    """
    random = torch.Generator().manual_seed(0)
    emissions = torch.randn(1, 4, 3, generator=random).requires_grad_()
    transitions = torch.randn(3, 3, generator=random).requires_grad_()
    paths = torch.tensor(list(itertools.product(range(3), repeat=4)))
    scores = emissions[0, range(4), paths].sum(1) + transitions[paths[:, :-1], paths[:, 1:]].sum(1)
    try:
        with native.using(instruction_set):
            space = Chain(emissions, transitions)
            pairs = [
                (space.viterbi().score[0], scores.max()),
                (space.log_partition()[0], scores.logsumexp(0)),
            ]
            gradients = [torch.autograd.grad(x, [emissions, transitions]) for x in pairs[1]]
        differing = [kind for kind in self_test.KINDS if not _agrees(instruction_set, kind)]
    except (ValueError, ImportError) as error:
        return f"FAILED: {error}"
    same = all(torch.allclose(a, b, atol=1e-5) for a, b in [*pairs, *zip(*gradients, strict=True)])
    if not same:
        return "FAILED: differs from enumeration"
    return (
        f"FAILED: differs from baseline in float64 on {', '.join(differing)}" if differing else "ok"
    )


def _agrees(instruction_set: str, kind: str) -> bool:
    """At a size that fills two of the widest vectors and part of a third."""
    with native.using(instruction_set):
        got = self_test.answers(kind, "cpu", torch.float32, frames=6)
    with native.using("baseline"):
        wanted = self_test.answers(kind, "cpu", torch.float64, frames=6)
    try:
        self_test.assert_agree(got, [x.float() if x.is_floating_point() else x for x in wanted])
    except AssertionError:
        return False
    return True


def _architectures() -> str:
    if cuda.kernels() is None:
        return "not compiled; CUDA tensors are searched on the CPU"
    names = cuda.kernels().architectures.split(",")
    real, virtual = (
        [x.split("-")[0] for x in names if other not in x] for other in ("virtual", "real")
    )
    return f"compiled for {', '.join(real) or 'none'}; PTX for {', '.join(virtual) or 'none'}"


def _check_cuda(kind: str) -> str:
    try:
        for dtype in (torch.float32, torch.float64):
            self_test.assert_agree(*(self_test.answers(kind, x, dtype) for x in ("cuda", "cpu")))
    except (AssertionError, RuntimeError) as error:
        return f"FAILED: {' '.join(str(error).split())}"
    if obstacle := next(iter(cuda.obstacles.values()), None):
        return f"FAILED: the kernels cannot launch, so searches run on the CPU: {obstacle}"
    return "ok"


def _check_front_end() -> str:
    try:
        features = Mfcc()(torch.arange(1600.0).sin())
    except InputError as error:
        return f"FAILED: {error}"
    return "ok" if features.isfinite().all() else "FAILED: the features are not finite"
