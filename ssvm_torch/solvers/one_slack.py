"""The 1-slack cutting-plane algorithm, in its dual form (Zhang 2014, algorithms 6 and 7).

The dual's solution swings widely from one constraint to the next. So the search is made part of the
way to it from the best weights so far (Franc and Sonnenburg 2008). That either cuts the solution
off or shrinks the gap.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ssvm_torch import ranks
from ssvm_torch.ops import qp
from ssvm_torch.solvers.certified import CertifiedSolver
from ssvm_torch.solvers.problem import Problem
from ssvm_torch.solvers.weights import padded
from ssvm_torch.solvers.working_set import WorkingSet
from ssvm_torch.spaces.checks import check_amount

_QUERY_SHARE = 0.1  # the share of the way from the best weights to the dual's solution
_CACHED_STEPS = 10  # between two searches, at most
_CACHE_BYTES = 500e6


@dataclass(eq=False)
class _Cache:
    """For each of this process's E examples, the constraints of S recent competing paths."""

    rows: Tensor  # [E, S, W]
    offsets: Tensor  # [E, S]
    used: Tensor  # [E, S], the step at which each was last used


class OneSlack(CertifiedSolver):
    """Trains a structured SVM by the 1-slack cutting-plane algorithm.

    It minimises `|w - prior|^2 / 2 + C * (the sum of the hinge losses)`, for scores that are linear
    in the weights, and bounds the optimum from both sides. Each step runs loss-augmented search on
    all examples in batches, and adds the sum as one constraint. It takes a `KernelExpansion`, and
    several processes.

    Args:
        problem: The examples, and the model whose weights are trained in place.
        cache_size: How many recent competing paths of each example to keep and try before a search,
            as far as 500 MB hold them. Caching takes the examples one at a time, so it pays only
            where a search is far slower than the scorer. A kernel has no cache.
        patience: A constraint is dropped when it has been inactive for this many steps.
        **options: `C`, `tolerance` and `max_rounds`, which follow.
        C: Multiplies the sum of the hinge losses. The default is 1.
        tolerance: It stops when `primal - dual <= tolerance * primal`. The default is 0.01.
        max_rounds: Where references have many paths, the most rounds of the concave-convex
            procedure, each of which fixes one path for each. The default is 10.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> from ssvm_torch.scorers import Linear
        >>> from ssvm_torch.solvers import OneSlack, Problem
        >>> labels = torch.tensor([[0, 1, 1], [1, 0, 0]])
        >>> frames, model = torch.eye(2)[labels], Linear(2, 2, bias=False)
        >>> def score(indices):
        ...     return ssvm.Chain(model(frames[indices]), torch.zeros(2, 2)), labels[indices]
        >>> report = OneSlack(Problem(model, score, size=2), C=10, tolerance=1e-4).solve()
        >>> round(report["primal"], 2), round(report["dual"], 2)
        (0.5, 0.5)
    """

    _saved = (*CertifiedSolver._saved, "_best_square", "_best_inner")
    _cache: _Cache | None
    _takes_kernels = _takes_processes = True

    def __init__(
        self, problem: Problem, *, cache_size: int = 0, patience: int = 50, **options: Any
    ) -> None:
        super().__init__(problem, **options)
        check_amount("cache_size", cache_size, zero=True, whole=True)
        self.cache_size = cache_size
        self.patience = check_amount("patience", patience, whole=True)

    def _export(self) -> dict[str, Any]:
        """Each process has its own cache. With several, it is left out and fills again."""
        cache = None if self._cache is None or self.problem.distributed else dict(vars(self._cache))
        return super()._export() | {"_held": dict(vars(self._constraints)), "_cache": cache}

    def _import(self, state: dict[str, Any]) -> None:
        if saved := state.pop("_held", None):
            self._constraints = WorkingSet(**saved)
        self._cache = _Cache(**saved) if (saved := state.pop("_cache", None)) else None
        super()._import(state)

    def _reset(self) -> None:
        sparse = self.weights.kernel is None and bool(self.problem.sparse)
        self._constraints = WorkingSet.empty(self.C, self.weights.size, sparse)
        self._best_square = self.weights.square(self.best)
        self._best_inner = torch.zeros(1, dtype=torch.float64)  # with each constraint
        self._cache = None

    def _iterate(self) -> None:
        for _ in range(_CACHED_STEPS):
            if self._cache is None or not self._cut_from_cache():
                break
        query, square, inner = self._query()
        loss, row = self._search(query)
        gram_row = self.weights.times_gram(row)
        if self._keep_if_best(query, square, loss):
            self._best_square = square
            self._best_inner = inner
        self._cut(row, gram_row, loss + (padded(query, len(row)) @ gram_row).item())
        self._best_inner = self._best_inner[self._constraints.prune(self.patience)]

    def _query(self) -> tuple[Tensor, float, Tensor]:
        """The weights to search at, their squared norm, and their products with the constraints."""
        alpha = self._constraints.alpha
        solution = self._constraints.solution(len(self.best))
        share = _QUERY_SHARE if len(alpha) > 1 or self.steps else 0
        products = self._constraints.gram @ alpha
        square = (1 - share) ** 2 * self._best_square + share * (
            alpha @ (2 * (1 - share) * self._best_inner + share * products)
        )
        query = torch.lerp(padded(self.best, len(solution)), solution, share)
        return query, square.item(), torch.lerp(self._best_inner, products, share)

    def _cut(self, row: Tensor, gram_row: Tensor, offset: float) -> None:
        constraints = self._constraints
        inner = padded(self.best, len(row)) @ gram_row
        constraints.add(row, gram_row, offset)
        gram = constraints.gram
        offsets = constraints.offsets
        alpha = constraints.alpha
        qp.ascend(gram, offsets, alpha, 0.02 * max(self.gap, self.tolerance * self.primal))
        self.dual = max(self.dual, (alpha @ (offsets - gram @ alpha / 2)).item())
        self._best_inner = torch.cat([self._best_inner, inner[None]])

    def _search(self, query: Tensor) -> tuple[float, Tensor]:
        problem = self.problem
        own = [i for batch in self.problem.batches for i in batch]
        self.weights.load(query)
        if not (slots := self._slots()):
            return problem.violation(problem.batches, shared=True)
        if self._cache is None:
            rows = torch.zeros(len(own), slots, len(query), dtype=self.weights.dtype)
            offsets = query.new_zeros(len(own), slots)
            self._cache = _Cache(rows, offsets, offsets.long())
        total = torch.zeros_like(query)
        loss = query.new_zeros(())
        cache = self._cache
        for place, (index, slot) in enumerate(zip(own, cache.used.argmin(1), strict=True)):
            violation, row = problem.violation([[index]])
            cache.rows[place, slot] = row
            cache.offsets[place, slot] = violation + row @ query
            cache.used[place, slot] = self.steps + 1
            total = total + row
            loss = loss + violation
        return problem.add_up(loss).item(), problem.add_up(total)

    def _slots(self) -> int:
        one = self.problem.size * self.weights.size * self.weights.dtype.itemsize
        slots = min(self.cache_size, int(_CACHE_BYTES // max(one, 1)))
        return slots if self.weights.kernel is None else 0

    def _cut_from_cache(self) -> bool:
        """Adds the constraint of the best cached paths, if it is violated enough (6.5.3.1)."""
        assert self._cache is not None
        cache = self._cache
        constraints = self._constraints
        query = self._query()[0]
        rows = cache.rows
        places = torch.arange(len(cache.rows))
        losses, slots = (cache.offsets - rows @ query.to(rows.dtype)).max(1)
        chosen = places[losses > 0], slots[losses > 0]
        row = self.problem.add_up(rows[chosen].sum(0, dtype=torch.float64))
        offset = self.problem.add_up(cache.offsets[chosen].sum()).item()
        slack = (constraints.offsets - constraints.gram @ constraints.alpha).max()
        excess = self.C * (offset - constraints.solution(len(row)) @ row - slack).item()
        violated = excess > self.gap / 10
        if violated := ranks.from_first(violated) if self.problem.distributed else violated:
            cache.used[chosen] = self.steps
            self._cut(row, row, offset)
        return violated
