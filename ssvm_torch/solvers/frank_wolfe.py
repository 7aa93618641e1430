"""Block-coordinate Frank-Wolfe with a weighted average (Lacoste-Julien et al. 2013)."""

from typing import Any

import torch

from ssvm_torch.solvers.certified import CertifiedSolver
from ssvm_torch.solvers.problem import Problem


class FrankWolfe(CertifiedSolver):
    """Moves one example's part of the dual towards its best rival, by an exact line search.

    A step passes over the examples that hold their share of the gap. Each takes as much memory as
    the weights. `seed` sets their order, and the other arguments are a `CertifiedSolver`'s.
    """

    _saved = (*CertifiedSolver._saved, "_parts", "_gains", "_vector", "_mean", "_moves", "_gaps")

    def __init__(self, problem: Problem, *, seed: int = 0, **options: Any) -> None:
        super().__init__(problem, **options)
        self.seed = seed

    def _reset(self) -> None:
        size = self.problem.size
        self._parts = torch.zeros(size, self.weights.size, dtype=self.weights.dtype)
        self._gains, self._moves = self.best.new_zeros(size), 0
        self._vector, self._mean = torch.zeros_like(self.best), torch.zeros_like(self.best)
        self._gaps = torch.ones_like(self._gains)

    def _iterate(self) -> None:
        vector, due = self._vector, (self._gaps >= 0.5 * self._gaps.mean()).tolist()
        for i in (i for i in self._order(self.seed) if due[i]):
            row, offset, _ = self._constraint(i, vector)
            old = self._parts[i].to(vector.dtype, copy=True)
            move, gain = self.C * row - old, self.C * offset - self._gains[i].item()
            rise, bend = gain - (move @ vector).item(), (move @ move).item()
            if rise > 0:
                share = rise / bend if bend > rise else 1.0
                self._parts[i] = old.add(move, alpha=share)
                self._gains[i] += share * gain
                vector += self._parts[i] - old
            self._mean.lerp_(vector, 2 / (self._moves + 2))
            self._moves += 1
        self.dual = max(self.dual, self._gains.sum().item() - self.weights.square(vector) / 2)
        self._try(self._mean)
        held = self._gains - self._parts @ vector.to(self._parts.dtype)
        self._gaps = self.C * self._try(vector) - held
