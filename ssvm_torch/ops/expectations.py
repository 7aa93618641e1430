"""Entropy, divergences and expected costs of plain chains on the CPU, each as one autograd node.

The kernel reads the scores as they are, works in float64, and takes the gradients at once. The
caller's `general` way answers for a sequence that is unusual, as one with no path is, and serves
for second derivatives.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ssvm_torch import torch_private
from ssvm_torch.ops import eager
from ssvm_torch.ops.calls import run_on_host
from ssvm_torch.ops.gradients import Terms, fits_at_once, is_plain_chain

General = Callable[..., Tensor]  # takes the scores of each space, and gives float64 [B]


def serves(search: str, scores: Terms, structure: Terms) -> bool:
    return (
        eager.serves(scores)
        and is_plain_chain(search, scores, structure)
        and "reference" not in structure
        and fits_at_once(scores)
    )


def entropy(scores: Terms, structure: Terms, general: General) -> Tensor:
    negated = {name + "'": x for name, x in scores.items()}
    found = _search(scores, structure, negated, covariances=_learnt(scores))
    value = (found.total + found.expected).clamp_min_(0)
    return _answer(value, [scores], [found.covariances], general)


def divergence(
    scores: Terms, others: Terms, structure: Terms, relative: bool, general: General
) -> Tensor:
    """The cross-entropy, or if `relative` that less the entropy. The two have the same names."""
    directions = {name + "'": x for name, x in others.items()} | (scores if relative else {})
    learnt = _learnt(others)
    own = _search(scores, structure, directions, learnt, _learnt(scores))
    other = _search(others, structure, {}, learnt)
    value = (other.total - own.total if relative else other.total) + own.expected
    moved = {name: x.sub_(own.marginals[name]) for name, x in other.marginals.items()}
    return _answer(value.clamp_min_(0), [scores, others], [own.covariances, moved], general)


def expected_cost(
    scores: Terms, structure: Terms, cost: Tensor, general: General
) -> tuple[Tensor, Tensor]:
    """log Z, without a gradient and NaN where unusual, and the expected `cost` [B, T, C]."""
    found = _search(scores, structure, {"emissions": cost}, covariances=_learnt(scores))
    return found.total, _answer(found.expected, [scores], [found.covariances], general)


class _Found(NamedTuple):
    total: Tensor
    expected: Tensor
    marginals: Terms
    covariances: Terms


def _learnt(scores: Terms) -> list[str]:
    return [k for k, x in scores.items() if x.requires_grad] if torch.is_grad_enabled() else []


def _search(
    scores: Terms,
    structure: Terms,
    directions: Terms,
    marginals: Iterable[str] = (),
    covariances: Iterable[str] = (),
) -> _Found:
    """A direction whose name ends in ' is subtracted."""
    emissions = scores["emissions"]
    batch = emissions.shape[0]
    found = _Found(
        emissions.new_empty(batch, dtype=torch.float64),
        emissions.new_empty(batch, dtype=torch.float64),
        {name: eager.new_by_sequence(name, scores[name], batch) for name in marginals},
        {name: eager.new_by_sequence(name, scores[name], batch) for name in covariances},
    )
    gradients = found.marginals | {name + "'": x for name, x in found.covariances.items()}
    results = {"totals": found.total, "expected": found.expected}
    run_on_host("segments", "expectation", [scores, structure, directions, gradients, results], 0.0)
    return found


def _answer(
    value: Tensor, spaces: Sequence[Terms], gradients: Sequence[Terms], general: General
) -> Tensor:
    if math.isfinite(value.sum().item()):
        return _node(value, spaces, gradients, general)
    unusual = ~value.isfinite()
    for terms in gradients:
        for x in terms.values():
            x[unusual] = 0
    return torch.where(unusual, general(*spaces), _node(value, spaces, gradients, general))


def _node(
    value: Tensor, spaces: Sequence[Terms], gradients: Sequence[Terms], general: General
) -> Tensor:
    if not any(gradients):
        return value
    tensors = [x for scores in spaces for x in scores.values()]
    by_sequence = [x for terms in gradients for x in terms.values()]
    return _apply((value, by_sequence, [[*x] for x in spaces], general), *tensors)


class _WithGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Any, *tensors: Tensor) -> Tensor:
        value, by_sequence, ctx.names, ctx.general = call
        ctx.save_for_backward(*tensors, *by_sequence)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> Any:
        needed, saved = ctx.needs_input_grad[1:], ctx.saved_tensors
        tensors, by_sequence = saved[: len(needed)], saved[len(needed) :]
        if torch.is_grad_enabled():  # views, since one score may have been computed from another
            tensors = [x.view_as(x) for x in tensors]
        learnt = [x for x, flag in zip(tensors, needed, strict=True) if flag]
        if torch.is_grad_enabled():
            remaining = iter(tensors)
            value = ctx.general(*({name: next(remaining) for name in x} for x in ctx.names))
            found = iter(torch.autograd.grad(value, learnt, weights, create_graph=True))
        else:
            weights = weights.to(learnt[0].dtype)
            found = (eager.weighted(*x, weights) for x in zip(by_sequence, learnt, strict=True))
        return None, *[next(found) if flag else None for flag in needed]


_apply = torch_private.bare_apply(_WithGradients)  # `serves` has ruled out transforms
