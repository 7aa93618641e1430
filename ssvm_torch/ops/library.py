"""The `torch.ops.ssvm` operators, which serve every search space.

Each takes a problem: `layout` ("search:score names:structure names", the names joined by
commas), the score tensors, the int64 structure tensors and the margin of the Hamming cost. Every
score has a leading axis of B, or of 1 if the batch shares it. Totals are float64, so that the
difference of two large totals keeps its precision.
"""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from ssvm_torch.ops import native

_PROBLEM = "str layout, Tensor[] scores, Tensor[] structure, float margin"
_library = torch.library.Library("ssvm", "DEF")


@functools.cache
def _parse(layout: str) -> tuple[str, list[str], list[str]]:
    search, scores, structure = layout.split(":")
    return search, scores.split(","), structure.split(",")


def _run(
    query: str,
    layout: str,
    scores: Sequence[Tensor],
    structure: Sequence[Tensor],
    margin: float,
    results: dict[str, Tensor],
    gradients: Sequence[Tensor] = (),
    directions: Sequence[Tensor] = (),
) -> None:
    """Calls the kernel, which fills `results` and `gradients`."""
    search, score_names, structure_names = _parse(layout)
    groups = [
        dict(zip(score_names, scores, strict=True)),
        dict(zip(structure_names, structure, strict=True)),
        dict(zip(score_names, directions, strict=False)),
        dict(zip(score_names, gradients, strict=False)),
        results,
    ]
    on_host = scores[0].is_cpu
    if not on_host:
        _warn_of_copies(scores[0].device.type)
    hosted = [{name: x.cpu().contiguous() for name, x in group.items()} for group in groups]
    capsules = [{name: to_dlpack(x) for name, x in group.items()} for group in hosted]
    native.kernel(search)(query, *capsules, margin, torch.get_num_threads())
    if not on_host:
        for group, filled in zip(groups[3:], hosted[3:], strict=True):
            for name, x in group.items():
                x.copy_(filled[name])


@functools.cache
def _warn_of_copies(device: str) -> None:
    warnings.warn(f"ssvm_torch searches {device} tensors on the CPU", stacklevel=2)


def _new_totals(scores: Sequence[Tensor], n: int) -> Tensor:
    return scores[0].new_empty((scores[0].shape[0], n), dtype=torch.float64)


def _new_gradients(scores: Sequence[Tensor]) -> list[Tensor]:
    return [x.new_empty((scores[0].shape[0], *x.shape[1:])) for x in scores]


def _define(schema: str) -> Any:
    """Registers `function(run, ...)`, which allocates its outputs and has `run` fill them.

    With a `run` that does nothing, the same function is the operator's fake kernel.
    """

    def register(function: Any) -> Any:
        name = schema.split("(")[0]
        _library.define(schema, tags=[torch.Tag.pt2_compliant_tag])
        _library.impl(name, functools.partial(function, _run), "CompositeExplicitAutograd")
        torch.library.register_fake(
            f"ssvm::{name}", lambda *args: function(lambda *_, **__: None, *args), lib=_library
        )
        return getattr(torch.ops.ssvm, name).default

    return register


@_define(f"paths({_PROBLEM}, SymInt n, SymInt size, Tensor? seeds) -> (Tensor, Tensor)")
def paths(run: Any, *arguments: Any) -> tuple[Tensor, Tensor]:
    """Scores [B, n] and paths [B, n, size]: the best, or one sample for each of `seeds`."""
    *problem, n, size, seeds = arguments
    totals = _new_totals(problem[1], n)
    found = totals.new_empty((*totals.shape, size), dtype=torch.int64)
    results = {"totals": totals, "paths": found} | ({} if seeds is None else {"seeds": seeds})
    run("best" if seeds is None else "sample", *problem, results)
    return totals, found


@_define(f"counts({_PROBLEM}, Tensor totals, Tensor paths, Tensor weights) -> Tensor[]")
def counts(run: Any, *arguments: Any) -> list[Tensor]:
    """For each sequence, the weighted number of times that its paths use each score."""
    *problem, totals, found, weights = arguments
    gradients = _new_gradients(problem[1])
    run("counts", *problem, {"totals": totals, "paths": found, "weights": weights}, gradients)
    return gradients


@_define(f"log_sum({_PROBLEM}, bool marginals) -> Tensor[]")
def log_sum(run: Any, *arguments: Any) -> list[Tensor]:
    """log Z [B, 1], then if asked, the marginals of each score: 0 where log Z is not finite."""
    *problem, marginals = arguments
    totals = _new_totals(problem[1], 1)
    gradients = _new_gradients(problem[1]) if marginals else []
    run("total", *problem, {"totals": totals}, gradients)
    return [totals, *gradients]


@_define(f"covariance({_PROBLEM}, Tensor[] directions) -> Tensor[]")
def covariance(run: Any, *arguments: Any) -> list[Tensor]:
    """The derivative of the marginals along `directions`. Takes float64 only."""
    *problem, directions = arguments
    gradients = _new_gradients(problem[1])
    run("covariance", *problem, {"totals": _new_totals(problem[1], 1)}, gradients, directions)
    return gradients


def _save(ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
    ctx.layout, scores, structure, ctx.margin = inputs[:4]
    ctx.sizes = len(scores), len(structure)
    ctx.save_for_backward(*scores, *structure, *output)
    ctx.set_materialize_grads(False)


def _restore(ctx: Any) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
    saved = list(ctx.saved_tensors)
    scores, both = ctx.sizes[0], sum(ctx.sizes)
    return saved[:scores], saved[scores:both], saved[both:]


def _weighted(x: Tensor, weights: Tensor) -> Tensor:
    return x * weights.view(x.shape[0], *[1] * (x.dim() - 1))


def _paths_backward(ctx: Any, weights: Tensor | None, _: None) -> tuple[Any, ...]:
    scores, structure, (totals, found) = _restore(ctx)
    gradients: list[Any] = [None] * len(scores)
    if weights is not None:
        # A path's score is linear, so its gradient has no gradient in the scores.
        fixed = [x.detach() for x in scores]
        arguments = totals.detach(), found, weights.detach()
        gradients = counts(ctx.layout, fixed, structure, ctx.margin, *arguments)
    return None, gradients, [None] * len(structure), None, None, None, None


def _log_sum_backward(ctx: Any, incoming: list[Tensor | None]) -> tuple[Any, ...]:
    scores, structure, (_, *marginals) = _restore(ctx)
    weights, *directions = incoming
    if not marginals:
        marginals = log_sum(ctx.layout, scores, structure, ctx.margin, True)[1:]
    gradients: list[Any] = [None] * len(scores)
    if weights is not None:
        weights = weights.to(scores[0].dtype)
        gradients = [
            _weighted(marginal, weights) if needed else None
            for marginal, needed in zip(marginals, ctx.needs_input_grad[1], strict=True)
        ]
    if any(direction is not None for direction in directions):
        directions = [
            (torch.zeros_like(marginal) if direction is None else direction).double()
            for direction, marginal in zip(directions, marginals, strict=True)
        ]
        wide = [x.double() for x in scores]
        second = covariance(ctx.layout, wide, structure, ctx.margin, directions)
        gradients = [
            y.to(x.dtype) if first is None else first + y.to(x.dtype)
            for x, first, y in zip(scores, gradients, second, strict=True)
        ]
    return None, gradients, [None] * len(structure), None, None


torch.library.register_autograd("ssvm::paths", _paths_backward, setup_context=_save)
torch.library.register_autograd("ssvm::log_sum", _log_sum_backward, setup_context=_save)
