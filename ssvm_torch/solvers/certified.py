"""Solvers that bound the optimum from both sides, inside the concave-convex procedure.

    primal(w) = |w - prior|^2 / 2 + C * (the sum of the examples' hinge losses)

Zhang (2014, algorithms 2 and 5) takes the mean of the losses, so his C is ours times their number.
"""

import math

from torch import Tensor

from ssvm_torch.solvers.problem import Problem
from ssvm_torch.solvers.solver import Solver
from ssvm_torch.spaces.checks import check_amount


class CertifiedSolver(Solver):
    """Stops when `primal - dual <= tolerance * primal`. The model holds the best primal's weights.

    Where references have many paths, each is fixed to its best, and chosen again whenever the gap
    has closed: at most `max_rounds` times in all, and while the objective falls by more than the
    tolerance. The bounds are then those of the last convex problem.

    Attributes:
        rounds: The primal at the end of each round.
    """

    _saved = (*Solver._saved, "best", "primal", "dual", "rounds")

    def __init__(
        self, problem: Problem, C: float = 1.0, tolerance: float = 0.01, max_rounds: int = 10
    ) -> None:
        super().__init__(problem)
        self.C, self.tolerance = check_amount("C", C), check_amount("tolerance", tolerance)
        self.max_rounds = check_amount("max_rounds", max_rounds, whole=True)
        self.primal, self.dual = math.inf, 0.0
        self.rounds: list[float] = []

    @property
    def gap(self) -> float:
        return self.primal - self.dual

    def report(self) -> dict[str, float]:
        return {"primal": self.primal, "dual": self.dual, "gap": self.gap}

    def _begin(self) -> None:
        self.problem.anchor()
        self.best = self.weights.read()
        self._begin_round()

    def _begin_round(self) -> None:
        self.primal, self.dual = math.inf, 0.0
        self._try(self.best)
        self._reset()

    def _step(self) -> None:
        self._iterate()
        self.weights.load(self.best)
        if self.gap > self.tolerance * self.primal:
            return
        fell = not self.rounds or self.rounds[-1] - self.primal > self.tolerance * self.primal
        self.rounds.append(self.primal)
        if fell and len(self.rounds) < self.max_rounds and self.problem.anchor():
            self._begin_round()
        else:
            self.done = True

    def _try(self, vector: Tensor) -> Tensor:
        """Each example's loss at these weights, which are kept if they are the best."""
        self.weights.load(vector)
        losses = self.problem.losses()
        self._offer(vector, self.weights.square(vector), losses.sum().item())
        return losses

    def _offer(self, vector: Tensor, square: float, loss: float) -> bool:
        primal = square / 2 + self.C * loss
        if better := primal < self.primal:
            self.best, self.primal = vector.clone(), primal
        return better

    def _reset(self) -> None:
        """Forgets all constraints."""
        raise NotImplementedError

    def _iterate(self) -> None:
        raise NotImplementedError
