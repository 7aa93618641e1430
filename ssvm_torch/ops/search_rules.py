"""The derivatives of the searches, in terms of `derivative` and `gradient`."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.ops.derivatives import added, derivative, gradient, gradient_like, present
from ssvm_torch.ops.dispatch import Rules
from ssvm_torch.ops.gradients import LINEAR, Problem, by_sequence

_SCORES = 1  # its place among the arguments


class _ValueRules(Rules):
    """For an operator whose first output is one of the functions of `gradients`."""

    def _function(self, arguments: Any, kept: Any) -> tuple[str, Sequence[Tensor]]:
        """Its name, and any paths that were found."""
        raise NotImplementedError

    def backward(self, arguments: Any, kept: Any, incoming: Any, needed: Any) -> dict[int, Any]:
        if incoming[0] is None:
            return {}
        problem = Problem(*arguments[:4])
        function, found = self._function(arguments, kept)
        compute = functools.partial(gradient, problem, function, incoming[0], found=found)
        gradients = gradient_like(problem.named, needed[_SCORES], compute)
        return {_SCORES: list(map(gradients.get, problem.named))}

    def tangents(self, arguments: Any, kept: Any, given: Any) -> list[Any]:
        problem = Problem(*arguments[:4])
        function, found = self._function(arguments, kept)
        moved = present(dict(zip(problem.named, given[_SCORES], strict=True)))
        return [derivative(problem, function, [moved], found)[0]] if moved else []


class PathRules(_ValueRules):
    def keep(self, arguments: Any, outputs: Sequence[Tensor]) -> Sequence[Tensor]:
        return outputs[0].detach().clone(), outputs[1]

    def _function(self, arguments: Any, kept: Any) -> tuple[str, Sequence[Tensor]]:
        return "paths", kept


class SumRules(_ValueRules):
    """For `log_sum` and `gap`, whose later outputs, if any, are the gradients of the first."""

    def __init__(self, gap: bool) -> None:
        self.gap = gap

    def keep(self, arguments: Any, outputs: Sequence[Tensor]) -> Sequence[Tensor]:
        return outputs[1:]

    def _function(self, arguments: Any, kept: Any) -> tuple[str, Sequence[Tensor]]:
        return ("best_gap" if arguments[4] else "total_gap") if self.gap else "total", ()

    def backward(self, arguments: Any, kept: Any, incoming: Any, needed: Any) -> dict[int, Any]:
        if not kept:
            return super().backward(arguments, kept, incoming, needed)
        weights, *directions = incoming
        gradients: list[Any] = [None] * len(kept)
        if weights is not None:
            weights = weights if self.gap else weights.to(kept[0].dtype)
            shaped = {x.dim(): x for x in kept}
            shaped = {rank: by_sequence(weights, x) for rank, x in shaped.items()}
            for i, taken in enumerate(kept):
                gradients[i] = taken * shaped[taken.dim()] if needed[_SCORES][i] else None
        if any(x is not None for x in directions):
            named = Problem(*arguments[:4]).named
            compute = functools.partial(self._curvature, arguments, directions)
            second = gradient_like(named, needed[_SCORES], compute)
            first = present(dict(zip(named, gradients, strict=True)))
            first = {name: x.sum_to_size(named[name].shape) for name, x in first.items()}
            gradients = list(map(added([first, second]).get, named))
        return {_SCORES: gradients}

    def tangents(self, arguments: Any, kept: Any, given: Any) -> list[Any]:
        first = super().tangents(arguments, kept, given)
        named = Problem(*arguments[:4]).named
        if not (kept and first):
            return first
        second = self._curvature(arguments, given[_SCORES], dict.fromkeys(named, False))[0]
        return [*first, *map(second.get, named)]

    def _curvature(self, arguments: Any, directions: Any, wanted: dict[str, bool]) -> Any:
        problem = Problem(*arguments[:4])
        function = self._function(arguments, ())[0]
        if function in LINEAR:
            return {}, None
        along = present(dict(zip(problem.named, directions, strict=True)))
        ones = torch.ones_like(problem.structure[0], dtype=torch.float64)
        return gradient(problem, function, ones, wanted, [along])


class CountRules(Rules):
    """The counts are linear in their weights, the last argument, and depend on no score."""

    def backward(self, arguments: Any, kept: Any, incoming: Any, needed: Any) -> dict[int, Any]:
        problem = Problem(*arguments[:4])
        found = [arguments[4].detach(), arguments[5]]
        along = present(dict(zip(problem.named, incoming, strict=True)))
        return {6: derivative(problem, "paths", [along], found)[0]} if along and needed[6] else {}

    def tangents(self, arguments: Any, kept: Any, given: Any) -> list[Any]:
        problem = Problem(*arguments[:4])
        found = [arguments[4].detach(), arguments[5]]
        if given[6] is None:
            return []
        wanted = dict.fromkeys(problem.named, False)
        return list(gradient(problem, "paths", given[6], wanted, found=found)[0].values())
