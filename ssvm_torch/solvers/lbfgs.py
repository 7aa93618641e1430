"""Minimises a smooth loss with an L2 penalty over the whole training set, by L-BFGS."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.criteria.losses import cml_loss
from ssvm_torch.solvers.problem import Problem
from ssvm_torch.solvers.solver import Solver
from ssvm_torch.spaces.checks import check_amount

_WINDOW = 5  # steps over which the objective's fall is measured


def lbfgs_step(
    parameters: Sequence[Tensor],
    evaluate: Callable[[], tuple[float, Sequence[Tensor]]],
    memory: dict[str, Any] | None,
) -> dict[str, Any]:
    """One step with a line search. `evaluate` gives the objective and the parameters' gradients."""
    optimizer = torch.optim.LBFGS(parameters, 1, 1, 25, 0, 0, 20, "strong_wolfe")
    if memory is not None:
        optimizer.load_state_dict(memory)

    def closure() -> float:
        objective, gradients = evaluate()
        for x, gradient in zip(parameters, gradients, strict=False):
            x.grad = gradient
        return objective

    optimizer.step(closure)
    optimizer.zero_grad()
    return optimizer.state_dict()


class Lbfgs(Solver):
    """Trains a CRF, or any model with a smooth loss, to convergence by L-BFGS.

    It minimises `|w - prior|^2 / 2 + C * (the sum of the losses)`. A step takes one or a few
    passes over all examples. It can run in several processes, and takes no `KernelExpansion`.

    Args:
        problem: The examples, and the model whose weights are trained in place.
        criterion: A loss, called as `criterion(space, reference, reduction="none")`. By default,
            `cml_loss`.
        C: Multiplies the sum of the losses.
        tolerance: It stops when five steps lower the objective by at most this share of it.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> from ssvm_torch.scorers import Linear
        >>> from ssvm_torch.solvers import Lbfgs, Problem
        >>> labels = torch.tensor([[0, 1, 1], [1, 0, 0]])
        >>> frames, model = torch.eye(2)[labels], Linear(2, 2, bias=False)
        >>> def score(indices):
        ...     return ssvm.Chain(model(frames[indices]), torch.zeros(2, 2)), labels[indices]
        >>> round(Lbfgs(Problem(model, score, size=2)).solve()["primal"], 2)
        2.29
    """

    _saved = (*Solver._saved, "objectives", "_memory")
    _takes_processes = True

    def __init__(
        self,
        problem: Problem,
        criterion: Callable[..., Tensor] = cml_loss,
        C: float = 1.0,
        tolerance: float = 1e-3,
    ) -> None:
        super().__init__(problem)
        self.criterion = criterion
        self.C = check_amount("C", C)
        self.tolerance = check_amount("tolerance", tolerance)
        self.objectives = list[float]()
        self._last: tuple[Tensor, float, list[Tensor]] | None = None

    def check(self) -> None:
        """Raises nothing, since the scores need not be linear in the weights."""

    def report(self) -> dict[str, float]:
        """The objective of the model's weights.

        Returns:
            "primal". It is infinite before the first step.
        """
        return {"primal": self.objectives[-1] if self.objectives else math.inf}

    def _shortfall(self) -> str | None:
        return None if self.done or not self.steps else "the objective is still falling"

    def _begin(self) -> None:
        self._memory: dict[str, Any] | None = None

    def _step(self) -> None:
        self._memory = lbfgs_step(list(self.weights.named.values()), self._evaluate, self._memory)
        self.objectives.append(latest := self._evaluate()[0])
        if len(self.objectives) > _WINDOW:
            self.done = self.objectives[-1 - _WINDOW] - latest <= self.tolerance * abs(latest)

    def _evaluate(self) -> tuple[float, list[Tensor]]:
        problem = self.problem
        vector = self.weights.read()
        if self._last is not None and torch.equal(self._last[0], vector):
            return self._last[1:]
        total = torch.zeros((), dtype=torch.float64)

        def loss(batch: list[int]) -> Tensor:
            space, reference, _ = problem.score(batch)
            losses = problem.check(batch, self.criterion(space, reference, reduction="none"))
            total.add_(losses.detach().sum(dtype=torch.float64).cpu())
            return losses.sum()

        loss_gradient = self.weights.features(map(loss, problem.batches), problem.distributed)
        objective = self.weights.square(vector) / 2 + self.C * problem.add_up(total).item()
        parameters = list(self.weights.named.values())
        parts = (vector + self.C * loss_gradient).split([x.numel() for x in parameters])
        gradients = [y.view_as(x).to(x) for x, y in zip(parameters, parts, strict=True)]
        self._last = vector, objective, gradients
        return objective, gradients
