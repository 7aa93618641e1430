"""Block-coordinate Frank-Wolfe (Lacoste-Julien et al. 2013), with a cache of recent corners.

A search costs far more than a step. So the line search towards an example's newest corner is
widened to its last few, and the steps are repeated between searches (Shah et al. 2015).
"""

from typing import Any

import torch

from ssvm_torch.solvers.n_slack import BlockSolver
from ssvm_torch.solvers.problem import Problem
from ssvm_torch.solvers.working_set import WorkingSet, keep
from ssvm_torch.spaces.checks import check_amount


class FrankWolfe(BlockSolver):
    """Each example keeps `cache_size` + 1 corners, or mixtures of those that had the least weight.

    So unlike `NSlack`'s, its memory is bounded. The other arguments are a `BlockSolver`'s.
    """

    def __init__(self, problem: Problem, *, cache_size: int = 6, **options: Any) -> None:
        super().__init__(problem, **options)
        self.cache_size = check_amount("cache_size", cache_size, zero=True, whole=True)

    def _shrink(self, held: WorkingSet) -> None:
        """Merges the two lightest corners, which leaves the weights and the dual as they are."""
        alpha = held["alpha"]
        if len(alpha) <= self.cache_size + 2:
            return
        gone, kept = (alpha[1:].argsort(stable=True)[:2] + 1).tolist()
        if alpha[gone] > 0:
            share = (alpha[gone] / (alpha[gone] + alpha[kept])).item()
            for x in (held["rows"], held["offsets"], held["gram"], held["gram"].T):
                x[kept] = torch.lerp(x[kept], x[gone], share)
            alpha[kept] += alpha[gone]
        keep(held, torch.arange(len(alpha)) != gone)
