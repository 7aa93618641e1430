"""The native ascent on a structured SVM's dual. All tensors are on the CPU, and contiguous."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.ops import native


def ascend(gram: Tensor, offsets: Tensor, alpha: Tensor, tolerance: float) -> None:
    """Raises `offsets @ alpha - alpha @ gram @ alpha / 2` over the alpha >= 0 of the same sum."""
    gradient = offsets - gram @ alpha
    native.core.ascend(gram.numpy(), gradient.numpy(), alpha.numpy(), tolerance, 200 * len(alpha))


class Blocks:
    """For each of E examples, its constraints `weights @ row >= offset - slack`, N in all.

    A row is stored as its nonzero values and their columns, or whole where that is smaller.
    `weights` is always [width] float64, the sum of alpha times row over all constraints.

    Args:
        width: The number of weights.
        state: What `state()` gives. Checkpoints hold it. `counts` [E] are each example's
            constraints, of which the first is all zeros. `offsets`, `alpha`, `idle` and `sizes`
            are [N]. `values` holds the rows end to end, `sizes` of each, and `columns` has the
            columns of those whose size is not `width`.
    """

    _FIELDS = ("counts", "offsets", "alpha", "idle", "sizes", "columns", "values")

    def __init__(self, width: int, state: dict[str, Tensor]) -> None:
        wide = state["values"].dtype == torch.float64
        kind = native.core.DoubleBlocks if wide else native.core.FloatBlocks
        self.width = width
        self._native = kind(width, *(state[x].numpy() for x in self._FIELDS))

    @classmethod
    def empty(cls, count: int, width: int, C: float, dtype: torch.dtype) -> Self:
        zeros = torch.zeros(count, dtype=torch.int64)
        values = torch.zeros(0, dtype=torch.promote_types(dtype, torch.float32))
        parts = zeros + 1, zeros.double(), zeros.double() + C, zeros, zeros, zeros[:0].int(), values
        return cls(width, dict(zip(cls._FIELDS, parts, strict=True)))

    def state(self) -> dict[str, Tensor]:
        return dict(zip(self._FIELDS, map(torch.from_numpy, self._native.save()), strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.width, self.state())

    def slacks(self, weights: Tensor) -> Tensor:
        """[E], each example's largest violation."""
        return torch.from_numpy(self._native.slacks(weights.numpy()))

    def cut(
        self,
        examples: Sequence[int],
        losses: Tensor,
        entries: Sequence[Tensor],
        weights: Tensor,
        least: float,
    ) -> None:
        """Adds a constraint to each example whose loss exceeds its slack by more than `least`.

        `entries` are the new rows: places in `examples`, columns and values. Repeats add up.
        """
        arrays = (x.contiguous().numpy() for x in (losses, *entries, weights))
        self._native.cut(_indices(examples), *arrays, least)

    def ascend(self, examples: Sequence[int], weights: Tensor, tolerance: float) -> float:
        """Raises the dual an example at a time, moving `weights`. Returns the sum of old gaps."""
        return self._native.ascend(_indices(examples), weights.numpy(), tolerance)

    def columns(self, examples: Sequence[int]) -> Tensor:
        """The weights that these examples' constraints touch, with repeats."""
        return torch.from_numpy(self._native.columns(_indices(examples)))

    def prune(self, patience: int) -> None:
        """Drops the constraints that have been inactive for so many calls (Zhang 2014, 6.5.3.2)."""
        self._native.prune(patience)

    def merge(self, most: int) -> None:
        """Merges an example's constraints of least alpha until it has `most`, and the zero one."""
        self._native.merge(most)

    def gain(self) -> float:
        """The sum of alpha times offset."""
        return self._native.gain()


def _indices(examples: Sequence[int]) -> np.ndarray:
    return np.asarray(examples, np.int64)
