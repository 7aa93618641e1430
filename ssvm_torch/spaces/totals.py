"""The numbers from which a loss is made, for any space.

The library's own spaces give them in float64, so that the difference of two large totals keeps its
precision. A user's space is asked through the methods of `SearchSpace`.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.spaces.costs import Cost, cost_terms
from ssvm_torch.spaces.protocol import is_native
from ssvm_torch.spaces.references import Reference
from ssvm_torch.spaces.space import Space


def best_score(space: Any) -> Tensor:
    """[B], the score of the best path."""
    if is_native(space):
        return space._max()
    return _totals(space, "viterbi().score", getattr(space.viterbi(), "score", None))


def log_total(space: Any) -> Tensor:
    """[B], log Z."""
    if is_native(space):
        return space._log_sum()
    return _totals(space, "log_partition()", space.log_partition())


def _totals(space: Any, question: str, answer: Any) -> Tensor:
    if not isinstance(answer, Tensor) or answer.dim() != 1:
        found = list(answer.shape) if isinstance(answer, Tensor) else type(answer).__name__
        raise TypeError(f"{type(space).__name__}.{question} must be a tensor [B], not {found}")
    return answer


def augmented(space: Any, reference: Reference, margin: float, cost: Cost = None) -> Any:
    """`space.augment`, which a user's space need not give an argument for `cost`."""
    if cost is not None:
        return space.augment(reference, margin, cost)
    return space.augment(reference, margin) if margin else space


def fused_loss(space: Any, reference: Reference, margin: float, maximise: bool) -> Tensor | None:
    """[B], the hinge or softmax-margin loss under the Hamming cost, if one call can give it."""
    return space._gap(reference, margin, maximise) if is_native(space) else None


def counts_frames(space: Any) -> bool:
    """Whether the default cost is known to be the number of wrong frames."""
    return is_native(space) and space._own_cost is None


def in_score_dtype(space: Any, x: Tensor) -> Tensor:
    return x.to(space._emissions.dtype) if is_native(space) else x


def in_float64(space: Any) -> Any:
    return space._double() if is_native(space) else space


def expected_cost(space: Space, reference: Reference, cost: Cost) -> tuple[Tensor, Tensor]:
    """log Z, and the expected cost of a path. Both [B]."""
    return space._expect(cost_terms(space, reference, cost))


def frame_hinges(space: Space, reference: Reference, margin: float) -> Tensor:
    """[B], the sum over frames and wrong labels of the emissions' shortfalls from the margin."""
    labels = torch.where(space._inside(), space._timed(reference)[0], -1)
    if labels.numel() and labels.max() >= space._sizes["C"]:
        raise ValueError(
            f"reference holds {labels.max()}, but there are {space._sizes['C']} labels"
        )
    if "segments" in space._scores:
        raise ValueError("space has segment scores, but a frame margin needs frame scores")
    emissions = torch.where(labels[..., None] >= 0, space._emissions, 0)
    own = emissions.gather(2, labels.clamp_min(0)[..., None])
    impossible = own.isneginf().any(1)[:, 0]
    shortfalls = torch.where(space._mismatches(labels), margin + emissions - own, 0).relu()
    return torch.where(impossible, math.inf, shortfalls.sum((1, 2)))
