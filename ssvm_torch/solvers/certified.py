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
    """The base of the solvers that bound the optimum from both sides.

    The model holds the weights of the lowest primal. Where references have many paths, each is
    fixed to its best, and chosen again whenever the gap has closed, while the objective falls by
    more than the tolerance. The bounds are then those of the last convex problem.

    Args:
        problem: The examples, and the model whose weights are trained in place.
        C: Multiplies the sum of the hinge losses. The default is 1.
        tolerance: It stops when `primal - dual <= tolerance * primal`. The default is 0.01.
        max_rounds: Where references have many paths, the most rounds of the concave-convex
            procedure, each of which fixes one path for each. The default is 10.

    Attributes:
        primal: The lowest objective so far, an upper bound on the optimum.
        dual: The highest lower bound so far.
        rounds: The primal at the end of each round.
    """

    _saved = (*Solver._saved, "best", "primal", "dual", "rounds")

    def __init__(
        self, problem: Problem, C: float = 1.0, tolerance: float = 0.01, max_rounds: int = 10
    ) -> None:
        super().__init__(problem)
        self.C = check_amount("C", C)
        self.tolerance = check_amount("tolerance", tolerance)
        self.max_rounds = check_amount("max_rounds", max_rounds, whole=True)
        self.primal = math.inf
        self.dual = 0.0
        self.rounds: list[float] = []

    @property
    def gap(self) -> float:
        """The duality gap, `primal - dual`: how far at most the objective is from its optimum."""
        return self.primal - self.dual

    def report(self) -> dict[str, float]:
        """The bounds on the optimum.

        Returns:
            "primal", the objective of the model's weights; "dual", a lower bound on the optimum;
            and "gap", their difference.
        """
        return {"primal": self.primal, "dual": self.dual, "gap": self.gap}

    def _shortfall(self) -> str | None:
        if self.done or not self.steps:
            return None
        return (
            f"the gap is still {100 * self.gap / self.primal:.3g}% of the objective, and the "
            f"tolerance is {100 * self.tolerance:.3g}%"
        )

    def _begin(self) -> None:
        self.problem.anchor()
        self.best = self.weights.read()
        self._begin_round()

    def _begin_round(self) -> None:
        self.primal = math.inf
        self.dual = 0.0
        self._evaluate(self.best)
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

    def _evaluate(self, vector: Tensor) -> Tensor:
        """Each example's loss at these weights, which are kept if they are the best."""
        self.weights.load(vector)
        losses = self.problem.losses()
        self._keep_if_best(vector, self.weights.square(vector), losses.sum().item())
        return losses

    def _keep_if_best(self, vector: Tensor, square: float, loss: float) -> bool:
        primal = square / 2 + self.C * loss
        if better := primal < self.primal:
            self.best = vector.clone()
            self.primal = primal
        return better

    def _reset(self) -> None:
        """Forgets all constraints."""
        raise NotImplementedError

    def _iterate(self) -> None:
        raise NotImplementedError
