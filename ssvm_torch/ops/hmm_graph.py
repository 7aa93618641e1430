"""Searches over one graph of HMMs that a batch shares, vectorised across the batch, on the CPU."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from ssvm_torch.ops import native
from ssvm_torch.ops.refusal import Refusal


class HmmGraph(NamedTuple):
    """Arcs lead from junctions into left-to-right HMMs, each of which ends at one junction.

    A path starts and ends in any HMM state.
    """

    junctions: int
    arcs: Tensor  # [A, 2], a junction and an HMM
    weights: Tensor  # [A]
    targets: Tensor  # [H], the junction after each HMM
    labels: Tensor  # [H, K]
    start: Tensor  # [H], the score of starting in any one of its states


class LabelScores(NamedTuple):
    """At each frame, a label scores `scale * emissions + bonus[..., groups] + each_frame`."""

    emissions: Tensor  # [B, T, C], float32 or float64
    lengths: Tensor  # [B]
    scale: float
    bonus: Tensor  # [B, T, G]
    groups: Tensor  # [C]
    each_frame: Tensor  # [C]
    loops: Tensor  # [C], added at each frame of a visit to a state but the first


def log_partition(graph: HmmGraph, scores: LabelScores) -> Tensor:
    """[B] in float64, differentiable in the emissions.

    It is NaN, with no gradient, where probabilities cannot give it: after an underflow that
    matters, or where it is not finite.
    """
    return _LogPartition.apply(scores.emissions, graph, scores)


def viterbi(graph: HmmGraph, scores: LabelScores) -> tuple[Tensor, Tensor]:
    """The best scores [B] in float64, likewise differentiable, and their labels [B, T] or -1."""
    states = torch.empty(scores.emissions.shape[:2], dtype=torch.int64)
    totals = _run(graph, scores, paths=states)
    labels = graph.labels.flatten()[states]
    inside = states >= 0
    taken = scores.emissions.gather(2, labels[..., None])[..., 0].where(inside, 0)
    return totals + scores.scale * (taken - taken.detach()).sum(1), labels.where(inside, -1)


def _run(graph: HmmGraph, scores: LabelScores, **results: Tensor) -> Tensor:
    dtype = scores.emissions.dtype
    totals = torch.empty(len(scores.lengths), dtype=torch.float64)
    arrays = {
        name: x.detach().to(dtype if x.is_floating_point() else torch.int64).contiguous()
        for name, x in (graph._asdict() | scores._asdict()).items()
        if isinstance(x, Tensor)
    }
    capsules = {name: to_dlpack(x) for name, x in (arrays | results | {"totals": totals}).items()}
    native.kernel("hmm_graph")(capsules, graph.junctions, scores.scale, torch.get_num_threads())
    return totals


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, emissions: Tensor, graph: HmmGraph, scores: LabelScores) -> Tensor:
        marginals = emissions.new_empty(emissions.shape)
        totals = _run(graph, scores, marginals=marginals)
        ctx.scale = scores.scale
        ctx.save_for_backward(emissions, marginals)
        return totals

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        emissions, marginals = ctx.saved_tensors
        gradient = marginals * (ctx.scale * weights).to(marginals.dtype)[:, None, None]
        if torch.is_grad_enabled():
            message = "log Z over a phone n-gram can be differentiated only once"
            gradient = gradient + Refusal.apply(message, emissions)
        return gradient, None, None
