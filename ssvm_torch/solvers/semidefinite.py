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
from ssvm_torch.solvers.lbfgs import lbfgs_step
from ssvm_torch.solvers.problem import Problem
from ssvm_torch.solvers.solver import Solver
from ssvm_torch.spaces.checks import check_amount


class Semidefinite(Solver):
    """Trains large-margin Gaussian mixtures (Sha and Saul 2007), and the model's other weights.

    It minimises the sum of the examples' losses plus `trace_penalty` times the traces of the
    precision matrices. The model holds the weights of the lowest objective so far. It can run in
    several processes.

    Args:
        problem: The examples, and a model with exactly one trainable `GaussianMixture`.
        criterion: A loss, called as `criterion(space, reference, reduction="none")`. By default
            the paper's: softmax-margin without the reference, with the problem's margin and cost.
        trace_penalty: Multiplies the sum of the traces.
        root_steps: The number of L-BFGS steps on the matrices' square roots, which come first.
        projected_steps: The number of projected subgradient steps on the matrices themselves.
            It must be 0 for diagonal covariances.
        step_size: The length of the first projected step, as a share of the matrices' norm.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> from ssvm_torch.scorers import GaussianMixture
        >>> from ssvm_torch.solvers import Problem, Semidefinite
        >>> _ = torch.manual_seed(0)
        >>> labels = torch.tensor([[0, 1, 1], [1, 0, 0]])
        >>> frames, model = torch.eye(2)[labels], GaussianMixture(2, 2)
        >>> def score(indices):
        ...     return ssvm.Chain(model(frames[indices]), torch.zeros(2, 2)), labels[indices]
        >>> solver = Semidefinite(Problem(model, score, size=2), trace_penalty=0.1, root_steps=10)
        >>> solver.step()["primal"] > solver.solve()["primal"]
        True
        >>> score([0, 1])[0].viterbi().labels.tolist()
        [[0, 1, 1], [1, 0, 0]]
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
        self.step_size = check_amount("step_size", step_size)
        self.objective = math.inf
        self._last_evaluation: tuple[Tensor, float, list[Tensor]] | None = None

    @property
    def mixture(self) -> GaussianMixture:
        """The model's one trainable `GaussianMixture`."""
        found = [x for x in self.problem.model.modules() if isinstance(x, GaussianMixture)]
        if len(found) != 1 or not (found[0].scale.requires_grad and found[0].shift.requires_grad):
            raise InputError("Semidefinite needs a model with one trainable GaussianMixture")
        return found[0]

    def check(self) -> None:
        """Raises a ValueError unless the model has one mixture that these steps can train."""
        if not self.mixture.full and self.projected_steps:
            raise InputError("projected_steps must be 0 for diagonal covariances")

    def report(self) -> dict[str, float]:
        """The objective of the model's weights.

        Returns:
            "primal", the lowest objective so far. It is infinite before the first step.
        """
        return {"primal": self.objective}

    def _begin(self) -> None:
        self.best = self._vector = self.weights.read()
        self._memory: dict[str, Any] | None = None

    def _step(self) -> None:
        self.weights.load(self._vector)
        if self.steps < self.root_steps:
            parameters = list(self.weights.named.values())
            self._memory = lbfgs_step(parameters, self._evaluate, self._memory)
        elif self.projected_steps:
            self._projected_step(self.step_size / math.sqrt(self.steps - self.root_steps + 1))
        self._evaluate()
        self._vector = self.weights.read()
        if self.steps + 1 == self.root_steps:
            self._vector = self.best
            self._memory = None
        self.weights.load(self.best)
        self.done = self.steps + 1 >= self.root_steps + self.projected_steps

    @torch.no_grad()
    def _projected_step(self, size: float) -> None:
        mixture = self.mixture
        *gradients, on_weights = self._evaluate()[1]
        forms = mixture.forms().double()
        gradient = -0.5 * on_weights.view_as(forms)
        others = [
            (x, y)
            for x, y in zip(self.weights.named.values(), gradients, strict=True)
            if x is not mixture.scale and x is not mixture.shift
        ]
        norm = torch.cat([gradient.flatten(), *(y.flatten() for _, y in others)]).norm().item()
        rate = size * forms[mixture.active].norm().item() / max(norm, 1e-30)
        mixture.project(forms - rate * gradient)
        for x, y in others:
            x.sub_(rate * y)

    def _evaluate(self) -> tuple[float, list[Tensor]]:
        """The objective, and its gradients in the parameters and then in `mixture.weights()`."""
        problem = self.problem
        mixture = self.mixture
        vector = self.weights.read()
        if self._last_evaluation is not None and torch.equal(self._last_evaluation[0], vector):
            return self._last_evaluation[1:]
        wanted = list(self.weights.named.values())
        with torch.enable_grad():
            weights = mixture.weights()
            leaf = weights.detach().requires_grad_()
            total = leaf.new_zeros((), dtype=torch.float64)
            gradients = [torch.zeros_like(x) for x in (*wanted, leaf)]

            def add(value: Tensor, *inputs: Tensor) -> None:
                total.add_(value.detach())
                parts = torch.autograd.grad(value, inputs, materialize_grads=True)
                for gradient, part in zip(gradients, parts, strict=True):
                    gradient += part

            with mixture.holding(leaf):
                for batch in problem.batches:
                    space, reference, _ = problem.score(batch)
                    losses = problem.check(
                        batch, self.criterion(space, reference, reduction="none")
                    )
                    add(losses.sum(dtype=torch.float64), *wanted, leaf)
            for x in (total, *gradients):
                problem.add_up(x)
            add(self.trace_penalty * mixture.precision_trace(leaf), *wanted, leaf)
            through = torch.autograd.grad(weights, wanted, gradients[-1], materialize_grads=True)
        for gradient, part in zip(gradients, through, strict=False):
            gradient += part
        self._last_evaluation = vector, total.item(), gradients
        if total < self.objective:
            self.best = vector
            self.objective = total.item()
        return self._last_evaluation[1:]
