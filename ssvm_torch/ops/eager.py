"""The short way to the CPU kernels, for plain tensors under ordinary autograd.

A tagger's search takes some 20 µs, and so does a handful of torch's own calls. So here a kernel
reads the caller's tensors as they are, and a loss with its mean over the batch is one node of the
graph. Whatever is traced, transformed or differentiated twice goes through the operators.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from ssvm_torch import torch_private
from ssvm_torch.ops import native
from ssvm_torch.ops.calls import on_host
from ssvm_torch.ops.derivatives import gradient
from ssvm_torch.ops.dispatch import is_observed
from ssvm_torch.ops.gradients import (
    Terms,
    by_sequence,
    is_unbatched,
    make_problem,
    sums_transitions,
)

_NONE: Terms = {}


def is_plain(scores: Iterable[Tensor]) -> bool:
    """Whether nothing traces or transforms the call."""
    return not (
        torch.compiler.is_compiling() or torch_private.transforming() or is_observed(scores)
    )


def serves(scores: Terms) -> bool:
    emissions = scores["emissions"]
    return is_plain(scores.values()) and on_host(emissions) and emissions.shape[0] > 0


def needs_gradient(scores: Terms) -> bool:
    if torch.is_grad_enabled():
        for x in scores.values():
            if x.requires_grad:
                return True
    return False


def best(search: str, scores: Terms, structure: Terms, margin: float) -> Terms:
    """The best paths' `labels`, `starts` and `values`, and over arcs their codes as `paths`."""
    emissions = scores["emissions"]
    batch, frames, _ = emissions.shape
    results = {
        "labels": emissions.new_empty(batch, frames, dtype=torch.int64),
        "starts": emissions.new_empty(batch, frames, dtype=torch.bool),
        "values": emissions.new_empty(batch),
    }
    if search == "arcs":
        results["paths"] = torch.empty_like(results["labels"])
    threads = torch.get_num_threads()
    native.kernel(search)(
        "best", scores, structure, _NONE, _NONE, results, margin, threads, to_dlpack
    )
    return results


def reduce(
    search: str, function: str, scores: Terms, structure: Terms, margin: float, form: str
) -> Tensor:
    """A `function` of `gradients`, whose gradients are taken at once if they will be needed.

    Its `form` is "totals", [B] in float64; "values", [B] in the scores' dtype; "mean" or "sum".
    """
    call = search, function, scores, structure, margin, form
    if needs_gradient(scores):
        return _apply(call, *scores.values())
    return _run(call, _NONE)


def new_by_sequence(name: str, score: Tensor, batch: int) -> Tensor:
    """Room for each sequence's own gradient of a score."""
    return score.new_empty(batch, *(score.shape if is_unbatched(name, score) else score.shape[1:]))


def _run(call: Any, gradients: Terms, summed: Tensor | None = None) -> Tensor:
    search, function, scores, structure, margin, form = call
    emissions = scores["emissions"]
    if form in ("mean", "sum"):
        result = emissions.new_empty(())
    else:
        dtype = torch.float64 if form == "totals" else None
        result = emissions.new_empty(emissions.shape[0], dtype=dtype)
    results = {form: result} if summed is None else {form: result, "summed": summed}
    threads = torch.get_num_threads()
    native.kernel(search)(
        function, scores, structure, _NONE, gradients, results, margin, threads, to_dlpack
    )
    return result


class _Reduced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Any, *tensors: Tensor) -> Tensor:
        search, function, scores, structure, margin, form = call
        gradients = {}
        reduced = form in ("mean", "sum")
        for name, x in scores.items():
            if not x.requires_grad:
                continue
            if reduced:
                gradients[name] = torch.empty_like(x) if x.is_contiguous() else x.new_empty(x.shape)
            else:
                gradients[name] = new_by_sequence(name, x, tensors[0].shape[0])
        if reduced and "transitions" in gradients and sums_transitions(search, scores, structure):
            others = gradients.copy()
            result = _run(call, others, others.pop("transitions").squeeze(0))
        else:
            result = _run(call, gradients)
        ctx.call = search, function, [*scores], [*structure], margin, form
        ctx.save_for_backward(*gradients.values(), *tensors, *structure.values())
        return result

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> Any:
        needed, saved = ctx.needs_input_grad, ctx.saved_tensors
        count = sum(needed)
        found: Any = saved[:count]
        if torch.is_grad_enabled():
            found = _differentiable(ctx.call, needed[1:], saved[count:], weights)
        elif weights.dim():
            scores = [x for x, flag in zip(saved[count:], needed[1:], strict=False) if flag]
            weights = weights.to(found[0].dtype)
            found = [weighted(*pair, weights) for pair in zip(found, scores, strict=True)]
        elif torch_private.retains_graph() or not _is_one(weights):  # else they need no copy
            found = [x * weights for x in found]
        remaining = iter(found)
        return tuple([next(remaining) if flag else None for flag in needed])


_apply = torch_private.bare_apply(_Reduced)  # `serves` has ruled out transforms


def _is_one(x: Tensor) -> bool:
    if type(x) is not Tensor or torch_private.transforming() or torch_private.is_legacy_batch(x):
        return False
    return x.item() == 1


def weighted(by_row: Tensor, score: Tensor, weights: Tensor) -> Tensor:
    """Weights each sequence's gradient of a score, and adds them up if the batch shares it."""
    terms = by_row * by_sequence(weights, by_row)
    return terms if by_row.shape == score.shape else terms.sum(0).view(score.shape)


def _differentiable(call: Any, needed: Any, tensors: Any, weights: Tensor) -> list[Tensor]:
    search, function, names, structure_names, margin, form = call
    scores = dict(zip(names, tensors, strict=False))
    structure = dict(zip(structure_names, tensors[len(names) :], strict=True))
    problem = make_problem(search, scores, structure, margin)
    batch = len(tensors[0])
    pairs = zip(problem.named.items(), needed, strict=True)
    wanted = {name: len(x) == 1 for (name, x), flag in pairs if flag}
    weights = weights.expand(batch) / (batch if form == "mean" else 1)
    found = gradient(problem, function, weights, wanted)[0]
    return [x.view(scores[name].shape) for name, x in found.items()]
