"""The n-slack cutting-plane algorithm (Zhang 2014, algorithm 1)."""

from typing import Any

import torch
from torch import Tensor

from ssvm_torch import forking, ranks
from ssvm_torch.errors import InputError
from ssvm_torch.ops import qp
from ssvm_torch.solvers.certified import CertifiedSolver
from ssvm_torch.solvers.groups import Groups
from ssvm_torch.solvers.problem import Problem
from ssvm_torch.spaces.checks import check_amount

_SWEEPS = 10  # over the working sets, between two searches


class BlockSolver(CertifiedSolver):
    """Each example has its own constraints, which also cache its competing paths.

    A step searches the examples in small groups, adds a constraint to each that violates its slack,
    and ascends the dual an example at a time. A constraint holds only its nonzero features. `seed`
    sets the groups' order, and the other arguments are a `CertifiedSolver`'s.
    """

    _saved = (*CertifiedSolver._saved, "_vector", "_losses")

    def __init__(self, problem: Problem, *, seed: int = 0, **options: Any) -> None:
        super().__init__(problem, **options)
        self.seed = seed

    @forking.cached_property
    def _groups(self) -> Groups:
        return Groups(self.problem)

    def _export(self) -> dict[str, Any]:
        return super()._export() | {"_blocks": self._blocks.state()}

    def _import(self, state: dict[str, Any]) -> None:
        if "_sets" in state:
            state["_blocks"] = _from_whole_rows(state.pop("_sets"))
        if saved := state.pop("_blocks", None):
            self._blocks = qp.Blocks(self.weights.size, saved)
        super()._import(state)

    def _shrink(self) -> None:
        """Is called once a step, to bound the number of constraints."""
        raise NotImplementedError

    def _reset(self) -> None:
        weights = self.weights
        self._blocks = qp.Blocks.empty(self.problem.size, weights.size, self.C, weights.dtype)
        self._vector = torch.zeros_like(self.best)
        self._losses = self._evaluate(self._vector)

    def _cut(self, groups: list[list[int]], least: float) -> None:
        """Searches each group at the weights that the one before it has left."""
        vector = self._vector
        blocks = self._blocks
        for group in groups:
            blocks.cut(group, *self._groups.search(group), vector, least / self.C)
            blocks.ascend(group, vector, least)
            moved = blocks.columns(group) if self.problem.sparse else slice(None)
            self.weights.load_at(vector, moved)

    def _iterate(self) -> None:
        vector = self._vector
        blocks = self._blocks
        groups = self._groups
        least = 0.1 * self.tolerance * self.primal / self.problem.size  # a gap not worth a search
        violated = (self.C * (self._losses - blocks.slacks(vector)) > least).tolist()
        self.weights.load(vector)
        order = (groups.all[i] for i in self._order(self.seed, count=len(groups.all)))
        self._cut([group for group in order if any(violated[i] for i in group)], least)
        for sweep in range(_SWEEPS):
            if blocks.ascend(self._order(self.seed + sweep + 1), vector, least) < 0.1 * self.gap:
                break
        self._shrink()
        self.dual = max(self.dual, blocks.gain() - self.weights.square(vector) / 2)
        self._losses = self._evaluate(vector)


def _from_whole_rows(sets: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Converts a state of format 1, which has a matrix of `rows` for each example."""
    state = {name: torch.cat([x[name] for x in sets]) for name in ("offsets", "alpha", "idle")}
    rows = torch.cat([x["rows"] for x in sets])
    return state | {
        "counts": torch.tensor([len(x["rows"]) for x in sets]),
        "sizes": torch.full(rows.shape[:1], rows.shape[1]),
        "columns": torch.zeros(0, dtype=torch.int32),
        "values": rows.flatten(),
    }


class NSlack(BlockSolver):
    """Trains a structured SVM by the n-slack cutting-plane algorithm.

    It minimises `|w - prior|^2 / 2 + C * (the sum of the hinge losses)`, for scores that are linear
    in the weights, and bounds the optimum from both sides. Each example has its own constraints,
    which hold only their nonzero features. It takes no `KernelExpansion`.

    Args:
        problem: The examples, and the model whose weights are trained in place.
        patience: A constraint is dropped when it has been inactive for this many steps.
        parallel: Whether a step searches all examples at the same weights, before it moves them
            (Zhang 2014, 6.5.4.3). That takes more steps, but several processes can share each.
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

    _takes_processes = True

    def __init__(
        self, problem: Problem, *, patience: int = 3, parallel: bool = False, **options: Any
    ) -> None:
        if problem.distributed and not parallel:
            raise InputError("NSlack runs in one process, unless its parallel is true")
        self.parallel = parallel
        super().__init__(problem, **options)
        self.patience = check_amount("patience", patience, whole=True)

    def _cut(self, groups: list[list[int]], least: float) -> None:
        if not self.parallel:
            return super()._cut(groups, least)
        found = [(group, *self._groups.search(group)) for group in groups]
        for part in ranks.gather(found) if self.problem.distributed else [found]:
            for group, losses, entries in part:
                self._blocks.cut(group, losses, entries, self._vector, least / self.C)

    def _shrink(self) -> None:
        self._blocks.prune(self.patience)
