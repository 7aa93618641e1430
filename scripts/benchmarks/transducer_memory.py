"""The peak memory and the time of a transducer's loss and gradient, whole and pruned.

    python scripts/benchmarks/transducer_memory.py

Each way runs in a process of its own, on one thread, at B=8, T=150, U=40 and V=500. The joiner is
a tanh and a linear layer. The figure is how far the resident memory rises. It needs Linux.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import torch
from torch import Tensor

import ssvm_torch as ssvm

WIDTH = 256  # of the encoder and the predictor


def megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(x.split()[1]) for x in lines if x.startswith(field)) * 1024 / 1e6


def step(way: str, batch: int) -> float:
    torch.manual_seed(0)
    encoded, predicted = (torch.randn(batch, n, WIDTH, requires_grad=True) for n in (150, 41))
    output, said = torch.nn.Linear(WIDTH, 500), ssvm.Transcript(torch.randint(1, 500, (batch, 40)))

    def joiner(x: Tensor, y: Tensor) -> Tensor:
        return output((x + y).tanh())

    if way == "pruned":
        space = ssvm.Transducer.pruned(encoded, predicted, joiner, said)
    else:
        space = ssvm.Transducer(joiner(encoded[:, :, None], predicted[:, None]), said)
    loss = ssvm.cml_loss(space, said)
    loss.backward()
    return loss.item()


def measure(way: str) -> None:
    torch.set_num_threads(1)
    step(way, 1)  # so that no library is loaded on the clock
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = megabytes("VmRSS"), time.perf_counter()
    loss = step(way, 8)
    seconds = time.perf_counter() - start
    print(f"{way}: {megabytes('VmHWM') - before:.1f} MB, {seconds:.2f} s, loss {loss:.1f}")


if __name__ == "__main__":
    if sys.argv[1:] in (["whole"], ["pruned"]):
        measure(sys.argv[1])
    else:
        # The allocator then gives freed tensors back, so that the peak is of those in use.
        environment = os.environ | {"MALLOC_MMAP_THRESHOLD_": "65536"}
        for way in ("whole", "pruned"):
            subprocess.run([sys.executable, __file__, way], env=environment, check=True)
