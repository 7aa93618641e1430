"""Large-margin Gaussian mixtures over the positive semidefinite cone (Sha and Saul 2007, eq. 14).

    objective = the sum of the examples' losses + trace_penalty * the sum of trace(precision)

A component's matrix is [[precision, .], [., .]]; a penalty on all of it would also pull the means
to 0. L-BFGS on the matrices' square roots does most of the work. It can stall where a root loses
rank, and projected subgradient steps on the matrices themselves then go on.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.criteria.losses import softmax_margin_loss
from ssvm_torch.errors import InputError
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.solvers.problem import Problem
from ssvm_torch.solvers.solver import Solver
from ssvm_torch.spaces.checks import check_amount


class Semidefinite(Solver):
    """Trains a `GaussianMixture` and the model's other weights. The lowest objective's are kept.

    Args:
        criterion: A loss function. By default the paper's, with the problem's margin and cost.
        root_steps, projected_steps: How many of each kind. The latter need full covariances.
        step_size: Of the first projected step, as a share of the matrices' norm.
    """

    _saved = (*Solver._saved, "best", "objective", "_vector", "_memory")
    _takes_processes = True

    def __init__(
        self,
        problem: Problem,
        criterion: Callable[..., Tensor] | None = None,
        trace_penalty: float = 1.0,
        root_steps: int = 30,
        projected_steps: int = 10,
        step_size: float = 1e-4,
    ) -> None:
        super().__init__(problem)
        self.criterion = criterion or functools.partial(
            softmax_margin_loss, margin=problem.margin, exclude_reference=True, cost=problem.cost
        )
        self.trace_penalty = check_amount("trace_penalty", trace_penalty, zero=True)
        self.root_steps = check_amount("root_steps", root_steps, zero=True, whole=True)
        self.projected_steps = check_amount("projected_steps", projected_steps, True, True)
        self.step_size, self.objective = check_amount("step_size", step_size), math.inf
        self._known: tuple[Tensor, float, list[Tensor]] | None = None

    @property
    def mixture(self) -> GaussianMixture:
        found = [x for x in self.problem.model.modules() if isinstance(x, GaussianMixture)]
        if len(found) != 1 or not (found[0].scale.requires_grad and found[0].shift.requires_grad):
            raise InputError("Semidefinite needs a model with one trainable GaussianMixture")
        return found[0]

    def check(self) -> None:
        if not self.mixture.full and self.projected_steps:
            raise InputError("projected_steps must be 0 for diagonal covariances")

    def report(self) -> dict[str, float]:
        return {"primal": self.objective}

    def _begin(self) -> None:
        self.best = self._vector = self.weights.read()
        self._memory: dict[str, Any] | None = None

    def _step(self) -> None:
        self.weights.load(self._vector)
        if self.steps < self.root_steps:
            self._root_step()
        elif self.projected_steps:
            self._projected_step(self.step_size / math.sqrt(self.steps - self.root_steps + 1))
        self._evaluate()
        self._vector = self.weights.read()
        if self.steps + 1 == self.root_steps:
            self._vector, self._memory = self.best, None
        self.weights.load(self.best)
        self.done = self.steps + 1 >= self.root_steps + self.projected_steps

    def _root_step(self) -> None:
        parameters = list(self.weights.named.values())
        optimizer = torch.optim.LBFGS(parameters, 1, 1, 25, 0, 0, 20, "strong_wolfe")
        if self._memory is not None:
            optimizer.load_state_dict(self._memory)

        def closure() -> float:
            objective, slopes = self._evaluate()
            for x, slope in zip(parameters, slopes, strict=False):
                x.grad = slope
            return objective

        optimizer.step(closure)
        optimizer.zero_grad()
        self._memory = optimizer.state_dict()

    @torch.no_grad()
    def _projected_step(self, size: float) -> None:
        mixture, (*slopes, on_weights) = self.mixture, self._evaluate()[1]
        forms = mixture.forms().double()
        slope = -0.5 * on_weights.view_as(forms)
        others = [
            (x, y)
            for x, y in zip(self.weights.named.values(), slopes, strict=True)
            if x is not mixture.scale and x is not mixture.shift
        ]
        norm = torch.cat([slope.flatten(), *(y.flatten() for _, y in others)]).norm().item()
        rate = size * forms[mixture.active].norm().item() / max(norm, 1e-30)
        mixture.project(forms - rate * slope)
        for x, y in others:
            x.sub_(rate * y)

    def _evaluate(self) -> tuple[float, list[Tensor]]:
        """The objective, and its gradients in the parameters and then in `mixture.weights()`."""
        problem, mixture, vector = self.problem, self.mixture, self.weights.read()
        if self._known is not None and torch.equal(self._known[0], vector):
            return self._known[1:]
        wanted = list(self.weights.named.values())
        with torch.enable_grad():
            weights = mixture.weights()
            leaf = weights.detach().requires_grad_()
            total = leaf.new_zeros((), dtype=torch.float64)
            slopes = [torch.zeros_like(x) for x in (*wanted, leaf)]

            def add(value: Tensor, *inputs: Tensor) -> None:
                total.add_(value.detach())
                parts = torch.autograd.grad(value, inputs, materialize_grads=True)
                for slope, part in zip(slopes, parts, strict=True):
                    slope += part

            with mixture.holding(leaf):
                for batch in problem.batches:
                    space, reference, _ = problem.score(batch)
                    losses = problem.check(
                        batch, self.criterion(space, reference, reduction="none")
                    )
                    add(losses.sum(dtype=torch.float64), *wanted, leaf)
            for x in (total, *slopes):
                problem.add_up(x)
            add(self.trace_penalty * mixture.precision_trace(leaf), *wanted, leaf)
            through = torch.autograd.grad(weights, wanted, slopes[-1], materialize_grads=True)
        for slope, part in zip(slopes, through, strict=False):
            slope += part
        self._known = vector, total.item(), slopes
        if total < self.objective:
            self.best, self.objective = vector, total.item()
        return self._known[1:]
