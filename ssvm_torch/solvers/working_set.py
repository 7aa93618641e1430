"""A cutting-plane solver's constraints, with their dual variables (Zhang 2014, chapter 6)."""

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
    rows: Tensor  # [N, W]
    gram: Tensor  # [N, N], the rows' inner products

    @classmethod
    def empty(cls, C: float, width: int, dtype: torch.dtype) -> Self:
        zero = torch.zeros(1, dtype=torch.float64)
        rows = torch.zeros(1, width, dtype=dtype)
        return cls(zero, zero + C, zero.long(), rows, zero[None].clone())

    def add(self, row: Tensor, gram_row: Tensor, offset: float) -> None:
        """`gram_row` is `Weights.times_gram(row)`, which without a kernel is `row` itself."""
        self.rows = torch.cat([padded(self.rows, len(row)), row[None].to(self.rows.dtype)])
        self.gram = nn.functional.pad(self.gram, (0, 1, 0, 1))
        self.gram[-1] = self.gram[:, -1] = self.rows.double() @ gram_row
        self.offsets = nn.functional.pad(self.offsets, (0, 1), value=offset)
        self.alpha = nn.functional.pad(self.alpha, (0, 1))
        self.idle = nn.functional.pad(self.idle, (0, 1))

    def prune(self, patience: int) -> Tensor:
        """Drops the constraints inactive for so many calls, and says which stay (6.5.3.2)."""
        self.idle = (self.idle + 1) * (self.alpha == 0)
        kept = self.idle <= patience
        kept[0] = True
        if not kept.all():
            self.keep(kept)
        return kept

    def keep(self, kept: Tensor) -> None:
        self.offsets, self.alpha, self.idle = self.offsets[kept], self.alpha[kept], self.idle[kept]
        self.rows, self.gram = self.rows[kept], self.gram[kept][:, kept].contiguous()
