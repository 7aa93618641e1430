"""Checks a row's answers, and times its calls in turn."""

import statistics
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

Call = Callable[[], Any]


def same(ours: Any, theirs: Any) -> bool:
    """Labels must be equal but where ours are -1. Numbers may be off by 0.3% of the largest, since
    the peers' long sums in float32 drift that far."""
    if isinstance(ours, tuple):
        return all(same(x, y) for x, y in zip(ours, theirs, strict=True))
    ours = np.asarray(ours)
    theirs = np.asarray(theirs).reshape(ours.shape)
    if ours.dtype.kind == "i":
        return bool(((ours == theirs) | (ours < 0)).all())
    return bool(np.abs(ours - theirs).max() <= 3e-3 * np.abs(ours).max())


class Row(NamedTuple):
    title: str
    ours: Call
    peers: dict[str, Call]
    agree: Callable[[Any, Any], bool] = same
    limit: tuple[str, Call] | None = None  # work that any way of answering has to do


def with_gradients(function: Callable[..., Tensor], *scores: Tensor) -> Call:
    leaves = [x.detach().requires_grad_() for x in scores]

    def call() -> tuple[Tensor, ...]:
        value = function(*leaves)
        return value.detach(), *torch.autograd.grad(value, leaves)

    return call


def milliseconds(calls: Sequence[Call], rounds: int = 7) -> list[float]:
    """A turn repeats its call for 30 ms. A call gets no more turns once it has taken 2 s."""
    turns: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, own in zip(calls, turns, strict=True):
            if sum(own) > 2:
                continue
            start, count = time.perf_counter(), 0
            while (spent := time.perf_counter() - start) < 0.03:
                call()
                count += 1
            own.append(spent / count)
    return [1000 * statistics.median(own) for own in turns]


def race(row: Row) -> float:
    """Prints the row, with the fastest peer first. Returns that one's time over ours."""
    answer = row.ours()
    wrong = {name for name, peer in row.peers.items() if not row.agree(answer, peer())}
    if wrong == row.peers.keys():
        sys.exit(f"{row.title}: no peer agrees with our answer")
    others = row.peers | dict([row.limit] if row.limit else [])
    ours, *times = milliseconds([row.ours, *others.values()])
    ratios = {name: x / ours for name, x in zip(others, times, strict=True)}
    order = sorted(row.peers, key=ratios.__getitem__) + [x for x in others if x not in row.peers]
    marks = dict.fromkeys(wrong, " (wrong)")
    peers = ", ".join(f"{name} {ratios[name]:.2f}x{marks.get(name, '')}" for name in order)
    print(f"{row.title}: ours {ours:.3g} ms; {peers}", flush=True)
    return ratios[order[0]]
