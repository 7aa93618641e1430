"""Loss-augmented search on a few examples at once, which gives each its own constraint."""

import itertools
import math

import torch
from torch import Tensor

from ssvm_torch.solvers.joint_features import Entries, separate_features
from ssvm_torch.solvers.problem import Problem
from ssvm_torch.spaces.counting import score_count
from ssvm_torch.spaces.protocol import is_native
from ssvm_torch.spaces.traces import frame_template

_LARGEST = 32  # a group is searched with one set of weights, so larger ones need more steps
_CALL_COST = 3e7  # the multiplications that take as long as the fixed part of a group's search
_SCORE_COST = 4  # the same for writing a score's gradient; it bounds a group's memory too


class Groups:
    """Cuts a problem's batches into groups, which stay the same so that `score` can cache them.

    Separating the dense features of B examples costs B backward passes of the group, while the
    fixed cost of the calls is shared. The size balances the two. A user's own space cannot count
    the scores that a path uses, and so has groups of one.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        named = problem.weights.named
        self.sparse = [name in problem.sparse for name in named]
        dense = sum(x.numel() for name, x in named.items() if name not in problem.sparse)
        self.all: list[list[int]] = []
        for batch in problem.batches:
            with torch.no_grad():
                space = problem.score(batch[:: len(batch) // 4 + 1]).space
                size = 1
            if is_native(space):
                work = frame_template(space).shape[1] * dense + _SCORE_COST * score_count(space)
                size = max(1, min(_LARGEST, int(math.sqrt(_CALL_COST / max(work, 1)))))
            count = -(-len(batch) // size)
            cuts = [len(batch) * i // count for i in range(count + 1)]
            self.all += [batch[a:b] for a, b in itertools.pairwise(cuts)]

    def search(self, group: list[int]) -> tuple[Tensor, Entries]:
        """[B] float64, the hinge losses; and the references' features less the found paths'."""
        margins, scores, counts = self.problem.margins(group)
        return -margins.cpu(), separate_features(self.problem.weights, self.sparse, scores, counts)
