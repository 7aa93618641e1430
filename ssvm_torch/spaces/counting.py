"""How often a path uses each score, sequence by sequence. Autograd would add up shared scores'."""

from typing import NamedTuple

import torch
from torch import Tensor

from ssvm_torch import ops
from ssvm_torch.ops.gradients import inner_product
from ssvm_torch.spaces.space import Space
from ssvm_torch.spaces.traces import Trace


class Counted(NamedTuple):
    """A linear function of a space's scores, for each of B sequences."""

    totals: Tensor  # [B] float64, its values
    scores: list[Tensor]  # those that need gradients, with a leading axis of B, or 1 if shared
    counts: list[Tensor]  # its gradient in each, with a leading axis of B

    def minus(self, other: "Counted") -> "Counted":
        terms = {id(x): (x, n) for x, n in zip(self.scores, self.counts, strict=True)}
        for x, n in zip(other.scores, other.counts, strict=True):
            terms[id(x)] = x, (terms[id(x)][1] - n if id(x) in terms else -n)
        scores, counts = ([x[i] for x in terms.values()] for i in range(2))
        return Counted(self.totals - other.totals, scores, counts)


def score_count(space: Space) -> int:
    """How many scores one sequence has."""
    return sum(x.shape[1:].numel() for x in space._problem()[1])


def counted_path(space: Space, trace: Trace | None = None) -> Counted:
    """The score of the best paths, or of a `trace` that was found in this space."""
    layout, scores, *rest = space._problem()
    constants = [x.detach() for x in scores]
    problem = layout, constants, *rest
    ones = torch.ones_like(space.lengths, dtype=torch.float64)
    totals, codes = ops.paths(*problem, None, None)[:2] if trace is None else (ones, trace.codes)
    counts = ops.counts(*problem, totals, codes, ones)
    if trace is not None:
        totals = sum(map(inner_product, counts, constants), torch.zeros_like(ones))
    learnt = [i for i, x in enumerate(scores) if x.requires_grad]
    return Counted(totals, [scores[i] for i in learnt], [counts[i] for i in learnt])
