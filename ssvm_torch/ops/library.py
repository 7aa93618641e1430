"""The `torch.ops.ssvm` operators, which serve every search space.

Each takes a problem: `layout` ("search:score names:structure names", the names joined by
commas), the score tensors, the int64 structure tensors and the margin of the Hamming cost. Every
score has a leading axis of B, or of 1 if the batch shares it. Totals are float64, so that the
difference of two large totals keeps its precision.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.ops.calls import run_kernel
from ssvm_torch.ops.dispatch import Operator

_PROBLEM = "str layout, Tensor[] scores, Tensor[] structure, float margin"
_library = torch.library.Library("ssvm", "DEF")


def _new_totals(scores: Sequence[Tensor], *n: int) -> Tensor:
    return scores[0].new_empty((scores[0].shape[0], *n), dtype=torch.float64)


def _new_gradients(scores: Sequence[Tensor]) -> list[Tensor]:
    return [x.new_empty((scores[0].shape[0], *x.shape[1:])) for x in scores]


def _define(schema: str) -> Any:
    """Registers `function(run, ...)`, which allocates its outputs and has `run` fill them.

    With a `run` that does nothing, the same function is the operator's fake kernel.
    """

    def register(function: Any) -> Any:
        name = schema.split("(")[0]
        _library.define(schema, tags=[torch.Tag.pt2_compliant_tag])
        _library.impl(name, functools.partial(function, run_kernel), "CompositeExplicitAutograd")
        torch.library.register_fake(
            f"ssvm::{name}", lambda *args: function(lambda *_, **__: None, *args), lib=_library
        )
        operator = Operator(
            getattr(torch.ops.ssvm, name).default, functools.partial(function, run_kernel)
        )
        operator.describe(function.__doc__)
        return operator

    return register


@_define(f"paths({_PROBLEM}, SymInt? n, Tensor? seeds) -> Tensor[]")
def paths(run: Any, *arguments: Any) -> list[Tensor]:
    """Finds the best path, the n best paths, or samples. It is the operator under `viterbi`.

    Args:
        layout: "search:score names:structure names", with the names joined by commas.
        scores: The score tensors, in the layout's order. The first is [B, T, ...], and the others
            have a leading axis of B, or of 1 if the batch shares them.
        structure: The int64 tensors, such as the lengths, in the layout's order.
        margin: The Hamming cost of a frame that differs from the structure's `reference`.
        n: The number of paths for each sequence. With None there is one, and no axis for n.
        seeds: int64 [B, n], to draw a sample with each seed. None finds the best paths.

    Returns:
        The paths' float64 scores [B, n], which have a gradient. Then, each [B, n, T], the kernel's
        own codes for the paths, their labels, and whether each frame starts a segment.

    Example:
        >>> import torch
        >>> from ssvm_torch.ops import paths
        >>> scores = [torch.tensor([[[1.0, 0.0], [0.0, 2.0]]]), torch.zeros(1, 2, 2)]
        >>> chain = "segments:emissions,transitions:lengths", scores, [torch.tensor([2])], 0.0
        >>> total, codes, labels, starts = paths(*chain, None, None)
        >>> total.tolist(), labels.tolist()
        ([3.0], [[0, 1]])
    """
    *problem, n, seeds = arguments
    totals = _new_totals(problem[1], *([] if n is None else [n]))
    shape = (*totals.shape, problem[1][0].shape[1])
    results = {"totals": totals} | {
        name: totals.new_empty(shape, dtype=torch.bool if name == "starts" else torch.int64)
        for name in ("paths", "labels", "starts")
    }
    if seeds is None:
        run("best", *problem, results)
    else:
        run("sample", *problem, results | {"seeds": seeds})
    return list(results.values())


@_define(f"counts({_PROBLEM}, Tensor totals, Tensor paths, Tensor weights) -> Tensor[]")
def counts(run: Any, *arguments: Any) -> list[Tensor]:
    """Counts how often given paths use each score, which is the gradient of their scores.

    Args:
        layout: "search:score names:structure names", with the names joined by commas.
        scores: The score tensors, in the layout's order. The first is [B, T, ...], and the others
            have a leading axis of B, or of 1 if the batch shares them.
        structure: The int64 tensors, such as the lengths, in the layout's order.
        margin: The Hamming cost of a frame that differs from the structure's `reference`.
        totals: float64 [B, n] or [B], the paths' scores from `ops.paths`.
        paths: [B, n, T] or [B, T], the paths' codes from `ops.paths`.
        weights: float64, shaped as `totals`: what each path counts for.

    Returns:
        For each score tensor, the weighted counts in its shape, with a leading axis of B.

    Example:
        >>> import torch
        >>> from ssvm_torch.ops import counts, paths
        >>> scores = [torch.tensor([[[1.0, 0.0], [0.0, 2.0]]]), torch.zeros(1, 2, 2)]
        >>> chain = "segments:emissions,transitions:lengths", scores, [torch.tensor([2])], 0.0
        >>> total, codes, *_ = paths(*chain, None, None)
        >>> counts(*chain, total, codes, torch.ones_like(total))[1].tolist()  # the transitions
        [[[0.0, 1.0], [0.0, 0.0]]]
    """
    *problem, totals, found, weights = arguments
    gradients = _new_gradients(problem[1])
    run("counts", *problem, {"totals": totals, "paths": found, "weights": weights}, gradients)
    return gradients


@_define(f"log_sum({_PROBLEM}, bool marginals) -> Tensor[]")
def log_sum(run: Any, *arguments: Any) -> list[Tensor]:
    """Sums over all paths by forward-backward. It is the operator under `log_partition`.

    Args:
        layout: "search:score names:structure names", with the names joined by commas.
        scores: The score tensors, in the layout's order. The first is [B, T, ...], and the others
            have a leading axis of B, or of 1 if the batch shares them.
        structure: The int64 tensors, such as the lengths, in the layout's order.
        margin: The Hamming cost of a frame that differs from the structure's `reference`.
        marginals: Whether to return the marginals too.

    Returns:
        log Z [B] in float64. Then, if asked for, the marginals of each score tensor, which are 0
        where log Z is not finite.

    Example:
        >>> import torch
        >>> from ssvm_torch.ops import log_sum
        >>> scores = [torch.zeros(1, 3, 2), torch.zeros(1, 2, 2)]
        >>> chain = "segments:emissions,transitions:lengths", scores, [torch.tensor([3])], 0.0
        >>> round(log_sum(*chain, False)[0].exp().item())  # the paths, which all score 0
        8
    """
    *problem, marginals = arguments
    totals = _new_totals(problem[1])
    gradients = _new_gradients(problem[1]) if marginals else []
    run("total", *problem, {"totals": totals}, gradients)
    return [totals, *gradients]


@_define(f"gap({_PROBLEM}, bool maximise, bool gradients) -> Tensor[]")
def gap(run: Any, *arguments: Any) -> list[Tensor]:
    """Computes the hinge or the softmax-margin loss under the Hamming cost, in one kernel call.

    The reference is the structure's `reference` [B, T], with its `reference_starts` if it has them.

    Args:
        layout: "search:score names:structure names", with the names joined by commas.
        scores: The score tensors, in the layout's order. The first is [B, T, ...], and the others
            have a leading axis of B, or of 1 if the batch shares them.
        structure: The int64 tensors, such as the lengths, in the layout's order.
        margin: The Hamming cost of a frame that differs from the structure's `reference`.
        maximise: True gives the hinge loss, and False the softmax-margin loss.
        gradients: Whether to return the gradients too.

    Returns:
        The loss [B] in the scores' dtype. Then, if asked for, its gradient in each score tensor.

    Example:
        >>> import torch
        >>> from ssvm_torch.ops import gap
        >>> layout = "segments:emissions,transitions:lengths,reference"
        >>> scores = [torch.zeros(1, 3, 2), torch.zeros(1, 2, 2)]
        >>> structure = [torch.tensor([3]), torch.tensor([[0, 1, 1]])]
        >>> gap(layout, scores, structure, 1.0, True, False)[0]  # all three frames can be wrong
        tensor([3.])
    """
    *problem, maximise, wanted = arguments
    totals, gradients = _new_totals(problem[1]), _new_gradients(problem[1]) if wanted else []
    run("best_gap" if maximise else "total_gap", *problem, {"totals": totals}, gradients)
    return [totals.to(problem[1][0].dtype), *gradients]


@_define(f"covariance({_PROBLEM}, Tensor[] directions) -> Tensor[]")
def covariance(run: Any, *arguments: Any) -> list[Tensor]:
    """The derivative of the marginals along `directions`. Takes float64 only."""
    *problem, directions = arguments
    gradients = _new_gradients(problem[1])
    run("covariance", *problem, {"totals": _new_totals(problem[1])}, gradients, directions)
    return gradients


def _save(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    ctx.layout, scores, structure, ctx.margin, *ctx.options = inputs
    ctx.sizes = len(scores), len(structure)
    ctx.save_for_backward(*scores, *structure, *output)
    ctx.set_materialize_grads(False)


def _restore(ctx: Any) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
    saved = list(ctx.saved_tensors)
    scores, both = ctx.sizes[0], sum(ctx.sizes)
    return saved[:scores], saved[scores:both], saved[both:]


def _returned(ctx: Any, gradients: Sequence[Tensor | None]) -> tuple[Any, ...]:
    return None, list(gradients), [None] * ctx.sizes[1], None, *[None] * len(ctx.options)


def _paths_backward(ctx: Any, incoming: Sequence[Tensor | None]) -> tuple[Any, ...]:
    (scores, structure, (totals, found, *_)), weights = _restore(ctx), incoming[0]
    if weights is None:
        return _returned(ctx, [None] * len(scores))
    # A path's score is linear, so its gradient has no gradient in the scores.
    fixed, arguments = [x.detach() for x in scores], (totals.detach(), found, weights.detach())
    return _returned(ctx, counts(ctx.layout, fixed, structure, ctx.margin, *arguments))


def _sum_backward(operator: Any, ctx: Any, incoming: Sequence[Tensor | None]) -> tuple[Any, ...]:
    """For `log_sum` and `gap`, whose later outputs are the gradients of the first."""
    scores, structure, (total, *slopes) = _restore(ctx)
    weights, *directions = incoming
    if not slopes:
        slopes = operator(ctx.layout, scores, structure, ctx.margin, *ctx.options[:-1], True)[1:]
    gradients: list[Any] = [None] * len(scores)
    if weights is not None:
        weights = weights.to(scores[0].dtype)
        for i, slope in enumerate(slopes):
            gradients[i] = slope * _by_sequence(weights, slope) if scores[i].requires_grad else None
    if all(x is None for x in directions) or (operator is gap and ctx.options[0]):
        return _returned(ctx, gradients)
    finite, wide = total.isfinite(), [x.double() for x in scores]
    along = [
        (
            torch.zeros_like(slope) if x is None else torch.where(_by_sequence(finite, x), x, 0)
        ).double()
        for x, slope in zip(directions, slopes, strict=True)
    ]
    second = covariance(ctx.layout, wide, structure, ctx.margin, along)
    if operator is gap:
        confined = ctx.layout.replace("reference_", "")
        second = map(torch.sub, second, covariance(confined, wide, structure, -math.inf, along))
    for i, x in enumerate(second):
        gradients[i] = (x if gradients[i] is None else gradients[i] + x).to(scores[0].dtype)
    return _returned(ctx, gradients)


def _by_sequence(values: Tensor, like: Tensor) -> Tensor:
    return values.view(like.shape[0], *[1] * (like.dim() - 1))


paths.differentiate(_save, _paths_backward)
for _operator in (log_sum, gap):
    _operator.differentiate(_save, functools.partial(_sum_backward, _operator))
