"""The numbers from which a loss is made, for any space.

The library's own spaces give them in float64, so that the difference of two large totals keeps its
precision. A user's space is asked through the methods of `SearchSpace`.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.spaces.checks import by_sequence, readable
from ssvm_torch.spaces.costs import Cost, Margin, fits_kernel, is_label_sets, is_zero
from ssvm_torch.spaces.distributions import expected_sum
from ssvm_torch.spaces.protocol import is_native
from ssvm_torch.spaces.references import Reference, Transcript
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


def reference_score(space: Space, reference: Reference) -> Tensor:
    """[B], without a gradient: a number that is finite just where the reference has a path."""
    with torch.no_grad():
        own = space.restrict(reference)
        # A sum over frame labels needs no search if they leave one path.
        framed = isinstance(reference, Tensor) and not is_label_sets(reference)
        return own._log_sum() if framed and not space._segmental else own._max()


def _totals(space: Any, question: str, answer: Any) -> Tensor:
    if not isinstance(answer, Tensor) or answer.dim() != 1:
        found = list(answer.shape) if isinstance(answer, Tensor) else type(answer).__name__
        raise TypeError(f"{type(space).__name__}.{question} must be a tensor [B], not {found}")
    return answer


def augmented(space: Any, reference: Reference, margin: Margin, cost: Cost = None) -> Any:
    """`space.augment`, which a user's space need not give an argument for `cost`."""
    if cost is not None:
        return space.augment(reference, margin, cost)
    return space if is_zero(margin) else space.augment(reference, margin)


def fused_loss(
    space: Any, reference: Reference, margin: Margin, maximise: bool, reduction: str
) -> Tensor | None:
    """The hinge or softmax-margin loss under the Hamming cost, if one call can give it.

    It is [B], or one number if that call has also taken the "mean" or "sum" of `reduction`.
    """
    if not is_native(space):
        return None
    if fits_kernel(margin):
        return space._gap(reference, float(margin), maximise, reduction)
    if isinstance(reference, Transcript) or not counts_frames(space):
        return None
    # The reference's own paths cost 0.
    return space.augment(reference, margin)._gap(reference, 0.0, maximise, reduction)


def kept_frames(space: Any) -> Tensor:
    """[B, T], true at the frames that lie within a length and are not masked."""
    return space._counted() if is_native(space) else space.viterbi().labels >= 0


def counts_frames(space: Any) -> bool:
    """Whether the default cost is known to be the number of wrong frames."""
    return is_native(space) and space._own_cost is None


def in_score_dtype(space: Any, x: Tensor) -> Tensor:
    return x.to(space._emissions.dtype) if is_native(space) else x


def in_float64(space: Any) -> Any:
    return space._double() if is_native(space) else space


def expected_cost(space: Space, reference: Reference, cost: Cost) -> tuple[Tensor, Tensor]:
    """log Z, and the expected cost of a path. Both [B]."""
    return expected_sum(space, space._cost_terms(reference, cost))


def frame_hinges(space: Space, reference: Reference, margin: Margin) -> Tensor:
    """[B], the sum over frames and wrong labels of the emissions' shortfalls from the margin."""
    if not space._framed:
        raise ValueError(
            f"space is a {type(space).__name__}, but a frame margin needs frame scores"
        )
    if "segments" in space._given:
        raise ValueError("space has segment scores, but a frame margin needs frame scores")
    inside = space._inside()
    spelt = torch.zeros_like(space.lengths)
    if isinstance(reference, Transcript):
        with torch.no_grad():
            reference = space.restrict(reference).viterbi()
        spelt = torch.where(reference.score.isfinite(), 0, reference.score.abs())  # inf or NaN
    if is_label_sets(reference):
        wrong = space._excluded(reference)
        known = inside & wrong.any(2)
    else:
        labels = torch.where(inside, space._timed(reference)[0], -1)
        size = space._sizes["C"]
        if readable(labels) and labels.numel() and labels.max() >= size:
            raise ValueError(f"reference holds {labels.max()}, but there are {size} labels")
        wrong = space._mismatches(labels)
        known = labels >= 0
    wrong = wrong & known[..., None]
    emissions = torch.where(known[..., None], space._emissions, 0)
    own = emissions.masked_fill(wrong, -math.inf).amax(2, keepdim=True)
    shortfalls = torch.where(wrong, by_sequence("margin", margin, own) + emissions - own, 0).relu()
    return torch.where(own.isneginf().any(1)[:, 0], math.inf, shortfalls.sum((1, 2)) + spelt)
