"""The 1-slack solver's constraints, with their dual variables (Zhang 2014, chapter 6)."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from ssvm_torch.solvers.weights import padded


@dataclass(eq=False)
class WorkingSet:
    """N constraints `w @ row >= offset - slack` that share one slack.

    The first is all zeros, and keeps the slack from falling below 0. Checkpoints hold a plain dict
    with the fields' names as its keys.
    """

    offsets: Tensor  # [N]
    alpha: Tensor  # [N], the dual variables, which add up to C
    idle: Tensor  # [N], for how many calls of `prune` in a row alpha has been 0
    rows: Tensor  # [N, W], or [N, K] if there are `columns`
    gram: Tensor  # [N, N], the rows' inner products
    columns: Tensor | None = None  # [K], the weights that a row touches; None is all of them

    @classmethod
    def empty(cls, C: float, width: int, sparse: bool) -> Self:
        zero = torch.zeros(1, dtype=torch.float64)
        rows = zero.new_zeros(1, 0 if sparse else width)
        columns = zero.long()[:0]
        return cls(
            zero, zero + C, zero.long(), rows, zero[None].clone(), columns if sparse else None
        )

    def add(self, row: Tensor, gram_row: Tensor, offset: float) -> None:
        """`gram_row` is `Weights.times_gram(row)`, which without a kernel is `row` itself."""
        if self.columns is not None:
            new = (row != 0).index_fill_(0, self.columns, False).nonzero()[:, 0]
            self.columns = torch.cat([self.columns, new])
            row = row[self.columns]
            gram_row = gram_row[self.columns]
        self.rows = torch.cat([padded(self.rows, len(row)), row[None]])
        self.gram = nn.functional.pad(self.gram, (0, 1, 0, 1))
        self.gram[-1] = self.gram[:, -1] = self.rows @ gram_row
        self.offsets = nn.functional.pad(self.offsets, (0, 1), value=offset)
        self.alpha = nn.functional.pad(self.alpha, (0, 1))
        self.idle = nn.functional.pad(self.idle, (0, 1))

    def solution(self, width: int) -> Tensor:
        """The dual's weights, `alpha @ rows`, at least `width` wide."""
        weights = self.alpha @ self.rows
        if self.columns is None:
            return padded(weights, width)
        return weights.new_zeros(width).index_copy_(0, self.columns, weights)

    def prune(self, patience: int) -> Tensor:
        """Drops the constraints inactive for so many calls, and says which stay (6.5.3.2)."""
        self.idle = (self.idle + 1) * (self.alpha == 0)
        kept = self.idle <= patience
        kept[0] = True
        if not kept.all():
            self.offsets = self.offsets[kept]
            self.alpha = self.alpha[kept]
            self.idle = self.idle[kept]
            self.rows = self.rows[kept]
            self.gram = self.gram[kept][:, kept].contiguous()
        return kept
