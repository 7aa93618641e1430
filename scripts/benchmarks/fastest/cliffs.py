"""A sum with its gradient on realistic scores, as a multiple of its time on random ones."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import problems
import torch
from timing import Call, milliseconds, with_gradients
from torch import Tensor
from torch.nn.functional import one_hot

import ssvm_torch as ssvm

Cases = Iterator[tuple[str, Call]]  # the first has random scores
_PEAKS = 10, 30, 60, 100, 200


def _tagger(shape: tuple[int, int, int]) -> Cases:
    batch, frames, labels = shape
    noise, strict, tags, _ = problems.tagging(shape, bio=True)
    free, bio, right = torch.randn(labels, labels), strict.clamp_min(-1e4), one_hot(tags, labels)

    def loss(emissions: Tensor, transitions: Tensor, reference: Tensor = tags, **more: Any) -> Call:
        chain = partial(ssvm.Chain, **more)
        return with_gradients(
            lambda *x: ssvm.cml_loss(chain(*x), reference), emissions, transitions
        )

    yield "random", loss(noise, free)
    yield "peak 200", loss(noise + 200 * right, free)
    for peak in _PEAKS:
        yield f"BIO peak {peak}", loss(noise + peak * right, bio)
    yield "BIO of -inf", loss(noise + 10 * right, strict)
    pinned = (torch.rand(batch, frames, 1) < 0.05) & (right == 0)
    yield "5% of frames pinned", loss(noise.masked_fill(pinned, -math.inf), bio)
    yield "mask", loss(noise, free, mask=torch.rand(batch, frames) < 0.75)
    yield "ragged", loss(noise, free, lengths=torch.randint(1, frames + 1, (batch,)))
    yield "an unknown label", loss(noise, free, tags.index_fill(1, torch.tensor(5), -1))
    yield "sets of one label", loss(noise, free, right.bool())


def _segments() -> Cases:
    noise, durations, free = torch.randn(8, 300, 48), torch.randn(30, 48), torch.randn(48, 48)
    right = one_hot(torch.randint(48, (8, 30)).repeat_interleave(10, 1), 48)
    changing = free.clone().fill_diagonal_(-math.inf)
    lasting = durations.index_fill(0, torch.arange(2), -math.inf)

    def total(emissions: Tensor, *rest: Tensor) -> Call:
        space = ssvm.SemiMarkov.from_frames
        return with_gradients(lambda x: space(x, *rest).log_partition().sum(), emissions)

    yield "random", total(noise, durations, free)
    for peak in 30, 100:
        yield f"peak {peak}", total(noise + peak * right, durations, free)
        yield f"peak {peak}, no repeats", total(noise + peak * right, durations, changing)
        yield f"peak {peak}, 3 frames or more", total(noise + peak * right, lasting, free)


def _ctc(with_rivals: bool) -> Cases:
    noise, text = problems.spelling((16, 200, 32), 50, 0)
    rivals = ssvm.TokenNgram.estimate(text.tolist(), 32, order=3) if with_rivals else None
    spikes = torch.zeros(16, 200, dtype=torch.int64)
    spikes[:, ::4] = text

    def loss(logits: Tensor) -> Tensor:
        return ssvm.cml_loss(ssvm.Ctc(logits, rivals=rivals), ssvm.Transcript(text))

    yield "random", with_gradients(loss, noise)
    for peak in _PEAKS:
        yield f"peak {peak}", with_gradients(loss, noise + peak * one_hot(spikes, 32))


def _graph() -> Cases:
    noise, weights, zeros = torch.randn(16, 100, 200), torch.randn(10_000), torch.zeros(1000)
    arcs = problems.hmm_arcs(len(zeros), len(weights), 200)
    graph = partial(ssvm.Graph, arcs=arcs, weights=weights, start=zeros, end=zeros)
    right = one_hot(graph(noise).sample(1).labels[:, 0], 200)

    def total(emissions: Tensor) -> Call:
        return with_gradients(lambda x: graph(x).log_partition().sum(), emissions)

    yield "random", total(noise)
    for peak in _PEAKS:
        yield f"peak {peak}", total(noise + peak * right)


def report() -> None:
    suites = {f"Chain {x}": _tagger(x) for x in [(32, 64, 9), (32, 128, 37), (32, 300, 49)]}
    suites |= {"SemiMarkov": _segments(), "Ctc": _ctc(False), "Ctc with rivals": _ctc(True)}
    for title, cases in (suites | {"Graph": _graph()}).items():
        names, calls = zip(*cases, strict=True)
        random, *times = milliseconds(calls)
        ratios = (f"{name} {x / random:.2f}x" for name, x in zip(names[1:], times, strict=True))
        print(f"{title}: random {random:.3g} ms; {', '.join(ratios)}", flush=True)
