"""The two operators in which every derivative is written, to the third order.

With f_b a function of sequence b's scores (see `gradients`), and directions v_1 to v_k,

    derivative[b] = D^k f_b [v_1, ..., v_k]
    gradient      = the gradient in the scores of  sum_b weights[b] derivative[b]

Both are linear in each direction and in the weights, and symmetric in the directions. So each of
their own derivatives is one of the two again, with one direction more, fewer or exchanged.

The operators take the directions as one list. Their argument `along` names them, as in
"emissions,start;emissions" for two. `wanted` names the gradients, with a "+" before each that is
summed over the batch. Their last output is f itself, which has no derivative here.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ssvm_torch import torch_private
from ssvm_torch.ops import batching
from ssvm_torch.ops.calls import parse_layout
from ssvm_torch.ops.dispatch import PROBLEM, Rules, define, no_kernel
from ssvm_torch.ops.gradients import (
    LINEAR,
    Problem,
    Terms,
    highest_order,
    inner_product,
    new_totals,
    parts,
    rows_of,
    sequence_gradients,
    summed_gradients,
    sums_transitions,
)
from ssvm_torch.ops.refusal import Refusal

_TOO_HIGH = (
    "ssvm_torch differentiates log_partition and the losses three times, and marginals, entropy, "
    "kl and other expectations twice, and those of trees, alignments and transducers once less; "
    "this asks for more"
)
_FORM = f"{PROBLEM}, str function, Tensor[] found, str along, Tensor[] directions"
# Places among the arguments.
_SCORES = 1
_DIRECTIONS = 7
_WEIGHTS = 8


def derivative(
    problem: Problem, function: str, along: Sequence[Terms], found: Sequence[Tensor] = ()
) -> tuple[Tensor, Tensor]:
    """float64 [B], or [B, n] for n paths; and the function's own values.

    Along one direction, the derivative of log Z is the expected sum of that direction on a path.
    """
    arguments, limit = _arguments(problem, function, found, along, len(along))
    result, totals = batching.call_batched(_derivative, *arguments)
    return result if limit is None else result + limit, _constant(totals)


def gradient(
    problem: Problem,
    function: str,
    weights: Tensor,
    wanted: Mapping[str, bool],
    along: Sequence[Terms] = (),
    found: Sequence[Tensor] = (),
) -> tuple[Terms, Tensor]:
    """The gradients of the `wanted` scores, summed over the batch where true; and f's values."""
    arguments, limit = _arguments(problem, function, found, along, len(along) + 1)
    names = ",".join(["+" + name if summed else name for name, summed in wanted.items()])
    *results, totals = batching.call_batched(_gradient, *arguments, weights, names)
    results = results if limit is None else [x + limit for x in results]
    return dict(zip(wanted, results, strict=True)), _constant(totals)


def _constant(x: Tensor) -> Tensor:
    """A backward pass that is batched in the older way cannot detach, and has no use for it."""
    return x if torch_private.is_legacy_batch(x) else x.detach()


def _arguments(
    problem: Problem, function: str, found: Sequence[Tensor], along: Sequence[Terms], order: int
) -> tuple[list[Any], Tensor | None]:
    """The operator's arguments, and at the highest order a `Refusal` to add to its result.

    The scores are then detached, so that one more derivative reaches the refusal and raises.
    """
    layout, scores, structure, margin = problem
    limit = Refusal.apply(_TOO_HIGH, *scores) if order == highest_order(layout) else None
    if function in LINEAR or limit is not None:
        scores = [x.detach() for x in scores]
    names = ";".join([",".join(terms) for terms in along])
    directions = [x for terms in along for x in terms.values()]
    return [layout, scores, structure, margin, function, list(found), names, directions], limit


def _grouped(names: str, values: Sequence[Any]) -> list[dict[str, Any]]:
    remaining = iter(values)
    return [{k: next(remaining) for k in group.split(",")} for group in names.split(";") if group]


def _wanted(names: str) -> dict[str, bool]:
    return {name.lstrip("+"): name.startswith("+") for name in names.split(",")}


def _parsed(arguments: Sequence[Any]) -> tuple[Problem, str, list[Terms], list[Tensor]]:
    function, found, names, directions = arguments[4:8]
    return Problem(*arguments[:4]), function, _grouped(names, directions), found


@define(f"derivative({_FORM}) -> Tensor[]")
def _derivative(run: Any, *arguments: Any) -> list[Tensor]:
    problem, function, (*along, last), found = _parsed(arguments)
    totals = new_totals(problem.scores)
    result = new_totals(problem.scores, *(found[0].shape[1:] if found else ()))
    if run is no_kernel:
        return [result, totals]
    for column in range(result.shape[1:].numel()):
        one = [x[:, column] for x in found] if result.dim() > 1 else found
        ones = torch.ones_like(totals) if found else None
        sums = torch.zeros_like(totals)
        for rows in parts(problem):
            own, totals[rows] = sequence_gradients(problem, rows, function, one, along, last, ones)
            for name, x in own.items():
                sums[rows] += inner_product(x, rows_of(last[name], rows))
        (result[:, column] if result.dim() > 1 else result).copy_(sums)
    return [result, totals]


@define(f"gradient({_FORM}, Tensor weights, str wanted) -> Tensor[]")
def _gradient(run: Any, *arguments: Any) -> list[Tensor]:
    problem, function, along, found = _parsed(arguments)
    weights = arguments[_WEIGHTS]
    wanted = _wanted(arguments[-1])
    scores = problem.named
    totals = new_totals(problem.scores)
    if run is no_kernel:
        sizes = {name: 1 if summed else totals.shape[0] for name, summed in wanted.items()}
        return [*(scores[k].new_empty((n, *scores[k].shape[1:])) for k, n in sizes.items()), totals]
    search, _, structure = parse_layout(problem.layout)
    first_order = not along and not found
    if first_order and wanted.get("transitions") and sums_transitions(search, scores, structure):
        own, totals = summed_gradients(problem, function, wanted, weights)
        return [*(own[k].sum(0, True) if x else own[k] for k, x in wanted.items()), totals]
    pieces: dict[str, list[Tensor]] = {name: [] for name in wanted}
    for rows in parts(problem):
        own, totals[rows] = sequence_gradients(
            problem, rows, function, found, along, wanted, weights
        )
        for name, x in own.items():
            if wanted[name]:
                pieces[name] = [sum(pieces[name], x.sum(0, keepdim=True))]
            else:
                pieces[name].append(x)
    joined = {name: x[0] if len(x) == 1 else torch.cat(x) for name, x in pieces.items()}
    return [*(x.to(scores[name].dtype) for name, x in joined.items()), totals]


def present(terms: Mapping[str, Tensor | None]) -> Terms:
    return {name: x for name, x in terms.items() if x is not None}


def added(summands: Sequence[Terms]) -> Terms:
    total: Terms = {}
    for terms in summands:
        total |= {name: total[name] + x if name in total else x for name, x in terms.items()}
    return total


def gradient_like(
    terms: Terms, needed: Sequence[bool], compute: Callable[[dict[str, bool]], tuple[Terms, Tensor]]
) -> Terms:
    """Asks `compute` for the gradients that are `needed` of these tensors, in their shapes."""
    flags = zip(terms.items(), needed, strict=True)
    wanted = {name: bool(x.shape[0] == 1) for (name, x), flag in flags if flag}
    return compute(wanted)[0] if wanted else {}


class _FormRules(Rules):
    """What the rules of `derivative` and `gradient` share."""

    def _backward_pass(
        self, arguments: Any, needed: Any, weights: Tensor, extra: list[Terms]
    ) -> dict[int, Any]:
        """The gradients in the scores and in each direction, with `extra` directions added."""
        problem, function, along, found = _parsed(arguments)

        def towards(terms: Terms, flags: Any, rest: list[Terms]) -> list[Tensor | None]:
            if function in LINEAR and rest:
                return [None] * len(terms)
            compute = functools.partial(
                gradient, problem, function, weights, along=rest, found=found
            )
            return list(map(gradient_like(terms, flags, compute).get, terms))

        directions = []
        for i, flags in enumerate(_grouped(arguments[6], needed[_DIRECTIONS])):
            directions += towards(along[i], flags.values(), [*along[:i], *along[i + 1 :], *extra])
        scores = towards(problem.named, needed[_SCORES], [*along, *extra])
        return {_SCORES: scores, _DIRECTIONS: directions}

    def _tangent_directions(self, arguments: Any, given: Any) -> list[list[Terms]]:
        """The lists of directions whose results add up to the tangent."""
        problem, function, along, _ = _parsed(arguments)
        lists = [
            [*along[:i], present(moved), *along[i + 1 :]]
            for i, moved in enumerate(_grouped(arguments[6], given[_DIRECTIONS]))
        ]
        if function not in LINEAR:
            lists.append([*along, present(dict(zip(problem.named, given[_SCORES], strict=True)))])
        return [x for x in lists if all(x)]


class _DerivativeRules(_FormRules):
    def backward(self, arguments: Any, kept: Any, incoming: Any, needed: Any) -> dict[int, Any]:
        return (
            {} if incoming[0] is None else self._backward_pass(arguments, needed, incoming[0], [])
        )

    def tangents(self, arguments: Any, kept: Any, given: Any) -> list[Any]:
        problem, function, _, found = _parsed(arguments)
        terms = [
            derivative(problem, function, x, found)[0]
            for x in self._tangent_directions(arguments, given)
        ]
        return [sum(terms[1:], terms[0])] if terms else []


class _GradientRules(_FormRules):
    def backward(self, arguments: Any, kept: Any, incoming: Any, needed: Any) -> dict[int, Any]:
        problem, function, along, found = _parsed(arguments)
        if not (last := present(dict(zip(_wanted(arguments[-1]), incoming, strict=False)))):
            return {}
        gradients = self._backward_pass(arguments, needed, arguments[_WEIGHTS], [last])
        if needed[_WEIGHTS]:
            result = derivative(problem, function, [*along, last], found)[0]
            gradients[_WEIGHTS] = result.to(arguments[_WEIGHTS].dtype)
        return gradients

    def tangents(self, arguments: Any, kept: Any, given: Any) -> list[Any]:
        problem, function, along, found = _parsed(arguments)
        wanted = _wanted(arguments[-1])
        cases = [(arguments[_WEIGHTS], x) for x in self._tangent_directions(arguments, given)]
        if given[_WEIGHTS] is not None:
            cases.append((given[_WEIGHTS], along))
        terms = [gradient(problem, function, w, wanted, x, found)[0] for w, x in cases]
        return list(map(added(terms).get, wanted))


def _vmapped_gradient(size: int, axes: Any, arguments: Any) -> list[Tensor]:
    """Each of the mapped batches has a sum of its own."""
    *rest, names = arguments
    *results, totals = batching.folded(_gradient, size, axes, [*rest, names.replace("+", "")])
    pairs = zip(results, _wanted(names).values(), strict=True)
    return [*(x.sum(1, keepdim=True) if summed else x for x, summed in pairs), totals]


_derivative.differentiate(_DerivativeRules())
_gradient.differentiate(_GradientRules())
_gradient.vmap = _vmapped_gradient
