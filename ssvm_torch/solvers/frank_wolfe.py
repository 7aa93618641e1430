"""Block-coordinate Frank-Wolfe (Lacoste-Julien et al. 2013), with a cache of recent corners.

A search costs far more than a step. So the line search towards an example's newest corner is
widened to its last few, and the steps are repeated between searches (Shah et al. 2015).
"""

from typing import Any

from ssvm_torch.solvers.n_slack import BlockSolver
from ssvm_torch.solvers.problem import Problem
from ssvm_torch.spaces.checks import check_amount


class FrankWolfe(BlockSolver):
    """Trains a structured SVM by block-coordinate Frank-Wolfe, in bounded memory.

    It minimises `|w - prior|^2 / 2 + C * (the sum of the hinge losses)`, for scores that are linear
    in the weights, and bounds the optimum from both sides. It runs in one process, and takes no
    `KernelExpansion`.

    Args:
        problem: The examples, and the model whose weights are trained in place.
        cache_size: Each example keeps this many corners (competing paths) and one more, each as
            large as the features that it touches. Beyond that, the two of least dual weight are
            merged.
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
        >>> from ssvm_torch.solvers import FrankWolfe, Problem
        >>> labels = torch.tensor([[0, 1, 1], [1, 0, 0]])
        >>> frames, model = torch.eye(2)[labels], Linear(2, 2, bias=False)
        >>> def score(indices):
        ...     return ssvm.Chain(model(frames[indices]), torch.zeros(2, 2)), labels[indices]
        >>> report = FrankWolfe(Problem(model, score, size=2), C=10, tolerance=1e-4).solve()
        >>> round(report["primal"], 2), round(report["dual"], 2)
        (0.5, 0.5)
    """

    def __init__(self, problem: Problem, *, cache_size: int = 6, **options: Any) -> None:
        super().__init__(problem, **options)
        self.cache_size = check_amount("cache_size", cache_size, zero=True, whole=True)

    def _shrink(self) -> None:
        self._blocks.merge(self.cache_size + 1)
