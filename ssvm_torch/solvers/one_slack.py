"""The 1-slack cutting-plane algorithm, in its dual form (Zhang 2014, algorithms 6 and 7).

The dual's solution swings widely from one constraint to the next. So the search is made part of the
way to it from the best weights so far (Franc and Sonnenburg 2008). That either cuts the solution
off or shrinks the gap.
"""

from typing import Any

import torch
from torch import Tensor

from ssvm_torch import ranks
from ssvm_torch.ops import qp
from ssvm_torch.solvers import working_set
from ssvm_torch.solvers.certified import CertifiedSolver
from ssvm_torch.solvers.problem import Problem
from ssvm_torch.solvers.weights import padded
from ssvm_torch.spaces.checks import check_amount

_REACH = 0.1  # the share of the way
_CACHED_STEPS = 10  # between two searches, at most
_CACHE_BYTES = 500e6


class OneSlack(CertifiedSolver):
    """Each step searches all examples in batches, and adds the sum as one constraint.

    It takes kernels, and several processes. The other arguments are a `CertifiedSolver`'s.

    Args:
        cache_size: How many recent rivals of each example to keep and try before a search, as far
            as 500 MB hold them. Caching takes the examples one at a time, so it pays only where a
            search is far slower than the scorer. A kernel has no cache.
        patience: A constraint is dropped when it has had no weight for this many steps.
    """

    _saved = (*CertifiedSolver._saved, "_held", "_best_square", "_best_inner", "_cache")
    _takes_kernels = _takes_processes = True

    def __init__(
        self, problem: Problem, *, cache_size: int = 0, patience: int = 50, **options: Any
    ) -> None:
        super().__init__(problem, **options)
        check_amount("cache_size", cache_size, zero=True, whole=True)
        self.cache_size, self.patience = cache_size, check_amount("patience", patience, whole=True)

    def state_dict(self) -> dict[str, Any]:
        """Each process has its own cache. With several, it is left out and fills again."""
        return super().state_dict() | ({"_cache": None} if self.problem.distributed else {})

    def _reset(self) -> None:
        self._held = working_set.new_set(self.C, self.weights.size, torch.float64)
        self._best_square = self.weights.square(self.best)
        self._best_inner = torch.zeros(1, dtype=torch.float64)  # with each constraint
        self._cache: dict[str, Tensor] | None = None

    def _iterate(self) -> None:
        for _ in range(0 if self._cache is None else _CACHED_STEPS):
            if not self._cut_from_cache():
                break
        query, square, inner = self._query()
        loss, row = self._search(query)
        lowered = self.weights.lower(row)
        if self._offer(query, square, loss):
            self._best_square, self._best_inner = square, inner
        self._cut(row, lowered, loss + (padded(query, len(row)) @ lowered).item())
        self._best_inner = self._best_inner[working_set.prune(self._held, self.patience)]

    def _query(self) -> tuple[Tensor, float, Tensor]:
        """The weights to search at, their squared norm, and their products with the constraints."""
        alpha, rows = self._held["alpha"], self._held["rows"]
        reach, products = _REACH if len(alpha) > 1 or self.steps else 0, self._held["gram"] @ alpha
        square = (1 - reach) ** 2 * self._best_square + reach * (
            alpha @ (2 * (1 - reach) * self._best_inner + reach * products)
        )
        query = torch.lerp(padded(self.best, rows.shape[1]), alpha @ rows, reach)
        return query, square.item(), torch.lerp(self._best_inner, products, reach)

    def _cut(self, row: Tensor, lowered: Tensor, offset: float) -> None:
        held, inner = self._held, padded(self.best, len(row)) @ lowered
        working_set.add(held, row, lowered, offset)
        gram, offsets, alpha = held["gram"], held["offsets"], held["alpha"]
        qp.ascend(gram, offsets, alpha, 0.02 * max(self.gap, self.tolerance * self.primal))
        self.dual = max(self.dual, (alpha @ (offsets - gram @ alpha / 2)).item())
        self._best_inner = torch.cat([self._best_inner, inner[None]])

    def _search(self, query: Tensor) -> tuple[float, Tensor]:
        problem, own = self.problem, [i for batch in self.problem.batches for i in batch]
        self.weights.load(query)
        if not (slots := self._slots()):
            return problem.violation(problem.batches, shared=True)
        if self._cache is None:
            rows = torch.zeros(len(own), slots, len(query), dtype=self.weights.dtype)
            self._cache = {"rows": rows, "offsets": query.new_zeros(len(own), slots)}
            self._cache["used"] = torch.zeros(len(own), slots, dtype=torch.int64)
        total, loss, cache = torch.zeros_like(query), query.new_zeros(()), self._cache
        for place, (index, slot) in enumerate(zip(own, cache["used"].argmin(1), strict=True)):
            violation, row = problem.violation([[index]])
            cache["rows"][place, slot], cache["offsets"][place, slot] = row, violation + row @ query
            cache["used"][place, slot] = self.steps + 1
            total, loss = total + row, loss + violation
        return problem.add_up(loss).item(), problem.add_up(total)

    def _slots(self) -> int:
        one = self.problem.size * self.weights.size * self.weights.dtype.itemsize
        slots = min(self.cache_size, int(_CACHE_BYTES // max(one, 1)))
        return slots if self.weights.kernel is None else 0

    def _cut_from_cache(self) -> bool:
        """Adds the constraint of the best cached rivals, if it cuts deep enough (6.5.3.1)."""
        assert self._cache is not None
        cache, held, query = self._cache, self._held, self._query()[0]
        rows, places = cache["rows"], torch.arange(len(cache["rows"]))
        losses, slots = (cache["offsets"] - rows @ query.to(rows.dtype)).max(1)
        chosen = places[losses > 0], slots[losses > 0]
        row = self.problem.add_up(rows[chosen].sum(0, dtype=torch.float64))
        offset = self.problem.add_up(cache["offsets"][chosen].sum()).item()
        slack = (held["offsets"] - held["gram"] @ held["alpha"]).max()
        depth = self.C * (offset - held["alpha"] @ held["rows"] @ row - slack).item()
        deep = depth > self.gap / 10
        if deep := ranks.from_first(deep) if self.problem.distributed else deep:
            cache["used"][chosen] = self.steps
            self._cut(row, row, offset)
        return deep
