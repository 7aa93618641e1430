"""The n-slack cutting-plane algorithm (Zhang 2014, algorithm 1)."""

from typing import Any

import torch

from ssvm_torch.ops import qp
from ssvm_torch.solvers.certified import CertifiedSolver
from ssvm_torch.solvers.problem import Problem
from ssvm_torch.solvers.working_set import WorkingSet
from ssvm_torch.spaces.checks import check_amount

_SWEEPS = 10  # over the working sets, between two searches


class BlockSolver(CertifiedSolver):
    """Each example has its own constraints, which also cache its competing paths.

    A step adds one to each example that violates its slack, and then ascends the dual an example at
    a time. Each constraint takes as much memory as the weights. `seed` sets the examples' order,
    and the other arguments are a `CertifiedSolver`'s.
    """

    _saved = (*CertifiedSolver._saved, "_vector", "_losses")

    def __init__(self, problem: Problem, *, seed: int = 0, **options: Any) -> None:
        super().__init__(problem, **options)
        self.seed = seed

    def _export(self) -> dict[str, Any]:
        return super()._export() | {"_sets": [dict(vars(x)) for x in self._sets]}

    def _import(self, state: dict[str, Any]) -> None:
        self._sets = [WorkingSet(**x) for x in state.pop("_sets", ())]
        super()._import(state)

    def _shrink(self, constraints: WorkingSet) -> None:
        """Is called once a step for each example."""
        raise NotImplementedError

    def _reset(self) -> None:
        size, weights = self.problem.size, self.weights
        self._sets = [WorkingSet.empty(self.C, weights.size, weights.dtype) for _ in range(size)]
        self._vector = torch.zeros_like(self.best)
        self._losses = self._evaluate(self._vector)

    def _iterate(self) -> None:
        vector, order, dtype = self._vector, self._order(self.seed), self.weights.dtype
        least = 0.1 * self.tolerance * self.primal / len(order)  # a gap that is not worth a search

        def slack(constraints: WorkingSet) -> float:
            return (constraints.offsets - constraints.rows @ vector.to(dtype)).max().item()

        def ascend(constraints: WorkingSet) -> float:
            parts = constraints.rows, constraints.gram, constraints.offsets, constraints.alpha
            return qp.ascend_block(*parts, vector, least)

        for i in [i for i in order if self.C * (self._losses[i] - slack(self._sets[i])) > least]:
            self.weights.load(vector)
            loss, row = self.problem.violation([[i]])
            if self.C * (loss - slack(self._sets[i])) > least:
                self._sets[i].add(row, row, loss + (row @ vector).item())
            ascend(self._sets[i])
        for sweep in range(_SWEEPS):
            gaps = (ascend(self._sets[i]) for i in self._order(self.seed + sweep + 1))
            if sum(gaps) < 0.1 * self.gap:
                break
        for constraints in self._sets:
            self._shrink(constraints)
        gain = sum((constraints.alpha @ constraints.offsets).item() for constraints in self._sets)
        self.dual = max(self.dual, gain - self.weights.square(vector) / 2)
        self._losses = self._evaluate(vector)


class NSlack(BlockSolver):
    """Trains a structured SVM by the n-slack cutting-plane algorithm.

    It minimises `|w - prior|^2 / 2 + C * (the sum of the hinge losses)`, for scores that are linear
    in the weights, and bounds the optimum from both sides. Each example has its own constraints,
    each as large as the weights. It runs in one process, and takes no `KernelExpansion`.

    Args:
        problem: The examples, and the model whose weights are trained in place.
        patience: A constraint is dropped when it has been inactive for this many steps.
        **options: `seed`, `C`, `tolerance` and `max_rounds`, which follow.
        seed: Sets the order in which the examples are visited.
        C: Multiplies the sum of the hinge losses. The default is 1.
        tolerance: It stops when `primal - dual <= tolerance * primal`. The default is 0.01.
        max_rounds: Where references have many paths, the most rounds of the concave-convex
            procedure, each of which fixes one path for each. The default is 10.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> from ssvm_torch.scorers import Linear
        >>> from ssvm_torch.solvers import NSlack, Problem
        >>> labels = torch.tensor([[0, 1, 1], [1, 0, 0]])
        >>> frames, model = torch.eye(2)[labels], Linear(2, 2, bias=False)
        >>> def score(indices):
        ...     return ssvm.Chain(model(frames[indices]), torch.zeros(2, 2)), labels[indices]
        >>> report = NSlack(Problem(model, score, size=2), C=10, tolerance=1e-4).solve()
        >>> round(report["primal"], 2), round(report["dual"], 2)
        (0.5, 0.5)
    """

    def __init__(self, problem: Problem, *, patience: int = 3, **options: Any) -> None:
        super().__init__(problem, **options)
        self.patience = check_amount("patience", patience, whole=True)

    def _shrink(self, constraints: WorkingSet) -> None:
        constraints.prune(self.patience)
