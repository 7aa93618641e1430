"""The n-slack cutting-plane algorithm (Zhang 2014, algorithm 1)."""

from typing import Any

import torch

from ssvm_torch.ops import qp
from ssvm_torch.solvers import working_set
from ssvm_torch.solvers.certified import CertifiedSolver
from ssvm_torch.solvers.problem import Problem
from ssvm_torch.spaces.checks import check_amount

_SWEEPS = 10  # over the working sets, between two searches


class BlockSolver(CertifiedSolver):
    """Each example has its own constraints, which are also its cache of rivals.

    A step adds one to each example that violates its slack, and then ascends the dual an example at
    a time. Each constraint takes as much memory as the weights. `seed` sets the examples' order,
    and the other arguments are a `CertifiedSolver`'s.
    """

    _saved = (*CertifiedSolver._saved, "_sets", "_vector", "_losses")

    def __init__(self, problem: Problem, *, seed: int = 0, **options: Any) -> None:
        super().__init__(problem, **options)
        self.seed = seed

    def _shrink(self, held: working_set.WorkingSet) -> None:
        """Is called once a step for each example."""
        raise NotImplementedError

    def _reset(self) -> None:
        size, weights = self.problem.size, self.weights
        self._sets = [working_set.new_set(self.C, weights.size, weights.dtype) for _ in range(size)]
        self._vector = torch.zeros_like(self.best)
        self._losses = self._try(self._vector)

    def _iterate(self) -> None:
        vector, order, dtype = self._vector, self._order(self.seed), self.weights.dtype
        least = 0.1 * self.tolerance * self.primal / len(order)  # a gap that is not worth a search

        def slack(held: working_set.WorkingSet) -> float:
            return (held["offsets"] - held["rows"] @ vector.to(dtype)).max().item()

        def ascend(held: working_set.WorkingSet) -> float:
            parts = held["rows"], held["gram"], held["offsets"], held["alpha"]
            return qp.ascend_block(*parts, vector, least)

        for i in [i for i in order if self.C * (self._losses[i] - slack(self._sets[i])) > least]:
            self.weights.load(vector)
            loss, row = self.problem.violation([[i]])
            if self.C * (loss - slack(self._sets[i])) > least:
                working_set.add(self._sets[i], row, row, loss + (row @ vector).item())
            ascend(self._sets[i])
        for sweep in range(_SWEEPS):
            gaps = (ascend(self._sets[i]) for i in self._order(self.seed + sweep + 1))
            if sum(gaps) < 0.1 * self.gap:
                break
        for held in self._sets:
            self._shrink(held)
        gain = sum((held["alpha"] @ held["offsets"]).item() for held in self._sets)
        self.dual = max(self.dual, gain - self.weights.square(vector) / 2)
        self._losses = self._try(vector)


class NSlack(BlockSolver):
    """Keeps a constraint until it has had no weight for `patience` steps."""

    def __init__(self, problem: Problem, *, patience: int = 3, **options: Any) -> None:
        super().__init__(problem, **options)
        self.patience = check_amount("patience", patience, whole=True)

    def _shrink(self, held: working_set.WorkingSet) -> None:
        working_set.prune(held, self.patience)
