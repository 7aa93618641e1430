"""Chains and semi-Markov models (Zhang 2014, 4.3 and 6.3.2). A chain is the case D = 1."""

import math
from typing import Self

import torch
from torch import Tensor

from ssvm_torch.ops.dispatch import PLAIN
from ssvm_torch.spaces.checks import (
    Lengths,
    are_usual_emissions,
    check_indices,
    check_scores,
    check_shape,
    check_tensor,
)
from ssvm_torch.spaces.space import Space


class Chain(Space):
    """All labellings of the frames, scored by a first-order model. Searches are O(T C^2).

        score(y) = start[y_0] + sum_t (emissions[t, y_t] + transitions[y_t-1, y_t]) + end[y_last]

    A path's `starts` are the frames at which its label changes.

    Args:
        emissions: [B, T, C], the score of each of C labels at each of T frames.
        transitions: [C, C], the score of one label after another, indexed [from, to].
            [B, C, C] gives each sequence its own, and [B, T - 1, C, C] each position: the step
            into frame t is scored by matrix t - 1, also where a mask skips the frames before t.
        lengths: [B], the frames of each sequence. By default, T. Nothing past a length is read.
        start: [C], the score of each label as the first. By default, 0.
        end: [C], the same for the last.
        mask: [B, T], bool or integers 0 and 1. A false frame is skipped, as if it were cut out:
            a transition joins the kept frames on either side. It gets the label -1 and marginals
            of 0, and neither its scores nor its reference label are read.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> emissions = torch.tensor([[[2.0, 0.0], [0.0, 1.0], [2.0, 0.0]]])
        >>> ssvm.Chain(emissions, torch.zeros(2, 2)).viterbi().labels
        tensor([[0, 1, 0]])
        >>> ssvm.Chain(emissions, torch.eye(2)).viterbi().labels  # staying is rewarded
        tensor([[0, 0, 0]])
        >>> mask = torch.tensor([[True, False, True]])
        >>> ssvm.Chain(emissions, torch.zeros(2, 2), mask=mask).viterbi().labels
        tensor([[ 0, -1,  0]])
    """

    def __init__(
        self,
        emissions: Tensor,
        transitions: Tensor,
        lengths: Lengths = None,
        start: Tensor | None = None,
        end: Tensor | None = None,
        *,
        mask: Tensor | None = None,
    ) -> None:
        given = emissions, transitions, start, end
        super().__init__(_usual_scores(*given) or _chain_scores(*given), lengths)
        if mask is not None:
            self._parts["mask"] = _check_mask(mask, self._sizes, emissions)

    def transition_marginals(self) -> Tensor:
        """Finds how likely each pair of labels is at each step.

        Returns:
            [B, T - 1, C, C], differentiable. [b, t - 1, i, j] is the posterior of label j at frame
            t and label i at the kept frame before it. It is 0 where frame t is skipped, is the
            first that is kept, or lies past the length.

        Example:
            >>> import torch
            >>> import ssvm_torch as ssvm
            >>> ssvm.Chain(torch.zeros(1, 2, 2), torch.zeros(2, 2)).transition_marginals()
            tensor([[[[0.2500, 0.2500],
                      [0.2500, 0.2500]]]])
        """
        space = self
        if "steps" not in self._given:
            space = self._plus({"steps": self._emissions.new_zeros(_steps_shape(self._emissions))})
        total, marginals = space._marginal_of("steps")
        undefined = total.isnan()[:, None] & (self._inside() & (self._ranks() > 0))[:, 1:]
        return marginals.masked_fill(undefined[..., None, None], math.nan)

    def _inside(self) -> Tensor:
        inside = super()._inside()
        mask = self._structure.get("mask")
        return inside if mask is None else inside & (mask != 0)


class SemiMarkov(Space):
    """All ways to cut the frames into labelled segments of 1 to D frames.

    Transitions are scored between segments, also between two of one label. Searches are
    O(T (D C + C^2)).

    Args:
        segments: [B, T, D, C]. [b, t, d, c] scores label c on frames t to t + d, inclusive.
            Cells that reach past a sequence's length are not read.
        transitions: [C, C], the score of one segment's label after another's, indexed [from, to].
            [B, C, C] gives each sequence its own.
        lengths: [B], the frames of each sequence. By default, T.
        start: [C], the score of each label on the first segment. By default, 0.
        end: [C], the same for the last.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> segments = torch.zeros(1, 4, 3, 2)
        >>> segments[0, 0, 2, 1] = segments[0, 3, 0, 1] = 5.0  # frames 0 to 2, and frame 3
        >>> best = ssvm.SemiMarkov(segments, torch.zeros(2, 2)).viterbi()
        >>> best.labels, best.starts
        (tensor([[1, 1, 1, 1]]), tensor([[ True, False, False,  True]]))
    """

    _segmental = True

    def __init__(
        self,
        segments: Tensor,
        transitions: Tensor,
        lengths: Lengths = None,
        start: Tensor | None = None,
        end: Tensor | None = None,
    ) -> None:
        given = {"segments": (segments, "BTDC")} | _label_scores(transitions, start, end)
        scores, sizes = check_scores(given, ["segments", "transitions"])
        # Frame costs are added to these zeros, and the frame marginals are their gradient.
        scores["emissions"] = scores["segments"].new_zeros([sizes[axis] for axis in "BTC"])
        super().__init__(scores, lengths)

    @classmethod
    def from_frames(
        cls,
        emissions: Tensor,
        durations: Tensor,
        transitions: Tensor,
        lengths: Lengths = None,
        start: Tensor | None = None,
        end: Tensor | None = None,
        *,
        onset: Tensor | None = None,
        offset: Tensor | None = None,
    ) -> Self:
        """The space in which label c on frames t to t + d scores

            emissions[t : t + d + 1, c].sum() + durations[d, c] + onset[t, c] + offset[t + d, c]

        No [B, T, D, C] tensor is made.

        Args:
            emissions: [B, T, C], the score of each label at each frame.
            durations: [D, C]. Row d scores a segment of d + 1 frames.
            transitions: [C, C] or [B, C, C], between segments, indexed [from, to].
            lengths: [B], the frames of each sequence. By default, T.
            start: [C], the score of each label on the first segment. By default, 0.
            end: [C], the same for the last.
            onset: [B, T, C], the score of a segment that begins at a frame. By default, 0.
            offset: [B, T, C], the same for one that ends there.

        Returns:
            The space.
        """
        given = {
            "emissions": (emissions, "BTC"),
            "durations": (durations, "DC"),
            "onset": (onset, "BTC"),
            "offset": (offset, "BTC"),
        } | _label_scores(transitions, start, end)
        scores, _ = check_scores(given, ["emissions", "durations", "transitions"])
        space = cls.__new__(cls)
        Space.__init__(space, scores, lengths)
        return space

    @property
    def _sizes(self) -> dict[str, int]:
        by_duration = self._given["durations" if "durations" in self._given else "segments"]
        return dict(zip("BTCD", (*self._emissions.shape, by_duration.shape[-2]), strict=True))

    def segment_marginals(self) -> Tensor:
        """Finds how likely each segment is.

        Returns:
            [B, T, D, C]. [b, t, d, c] is the posterior of label c on exactly frames t to t + d.
        """
        if "segments" in self._given:
            return self._marginal("segments")
        sizes = self._sizes
        zeros = self._emissions.new_zeros([sizes[axis] for axis in "BTDC"])
        return self._plus({"segments": zeros})._marginal("segments")


def _usual_scores(
    emissions: Tensor, transitions: Tensor, start: Tensor | None, end: Tensor | None
) -> dict[str, Tensor] | None:
    """What `_chain_scores` would give for the commonest arguments, in a fifth of its time."""
    if not are_usual_emissions(emissions):
        return None
    labels = emissions.shape[2]
    scores = {"emissions": emissions}
    for name, x, shape in (
        ("transitions", transitions, (labels, labels)),
        ("start", start, (labels,)),
        ("end", end, (labels,)),
    ):
        if x is None and name != "transitions":
            continue
        if type(x) not in PLAIN or x.dtype is not torch.float32 or not x.is_cpu or x.shape != shape:  # type: ignore[union-attr]
            return None
        scores[name] = x  # type: ignore[assignment]
    return scores


def _chain_scores(
    emissions: Tensor, transitions: Tensor, start: Tensor | None, end: Tensor | None
) -> dict[str, Tensor]:
    given = {"emissions": (emissions, "BTC")} | _label_scores(transitions, start, end)
    by_position = transitions.dim() not in (2, 3)
    if by_position:
        _check_steps(transitions, emissions)
        given["transitions"] = transitions, "BSCC"
    scores, sizes = check_scores(given, ["emissions", "transitions"])
    if by_position:
        # The kernels add `steps` to the transitions, so chains of either form can be combined.
        steps = scores["steps"] = scores["transitions"]
        scores["transitions"] = steps.new_zeros(1, sizes["C"], sizes["C"])
    return scores


def _label_scores(
    transitions: Tensor, start: Tensor | None, end: Tensor | None
) -> dict[str, tuple[Tensor | None, str]]:
    axes = "BCC" if check_tensor("transitions", transitions).dim() == 3 else "CC"
    return {"transitions": (transitions, axes), "start": (start, "C"), "end": (end, "C")}


def _steps_shape(emissions: Tensor) -> tuple[int, int, int, int]:
    batch, frames, labels = emissions.shape
    return batch, max(frames - 1, 0), labels, labels


def _check_steps(transitions: Tensor, emissions: Tensor) -> None:
    check_shape("emissions", check_tensor("emissions", emissions), "BTC", {})
    if transitions.shape != _steps_shape(emissions):
        batch, frames, labels = emissions.shape
        raise ValueError(
            "transitions must have shape [C, C], [B, C, C] or [B, T - 1, C, C] with "
            f"B={batch}, T={frames}, C={labels}, but has {list(transitions.shape)}"
        )


def _check_mask(mask: Tensor, sizes: dict[str, int], like: Tensor) -> Tensor:
    """Returns it as int64. The kernels refuse values other than 0 and 1."""
    if check_tensor("mask", mask).dtype == torch.bool:
        mask = mask.long()
    elif mask.is_floating_point() or mask.is_complex():
        raise TypeError(f"mask must have dtype torch.bool or an integer dtype, not {mask.dtype}")
    return check_indices("mask", mask, "BT", sizes, like)
