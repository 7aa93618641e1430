"""Costs of a path against a reference. All but `EditCost` are sums that a search can add."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.spaces import checks
from ssvm_torch.spaces.references import Reference, Segmentation, label_changes

Terms = dict[str, Tensor]  # tensors named and shaped as a space's scores
_Space = Any  # a `Space`, whose module imports this one


@dataclass(frozen=True)
class OverlapCost:
    """An approximate edit distance, charged a segment at a time (Zhang 2014, eq. 6.47).

    Let `correct` be the largest share of one reference segment of the same label that a segment
    covers, and `total` the sum of the shares that it covers of all reference segments but
    silence. The segment costs `1 - correct + max(total - 1, 0)`, or `total` if it is silence.
    One that touches an unknown frame is free.

    The equation's deletion term, `max(1 - total, 0)`, is left out: it would charge a short
    segment twice, and the thesis's own worked example (figure 6.14) does without it.

    Attributes:
        silence: The labels that are not counted as words or phones.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> space = ssvm.SemiMarkov(torch.zeros(1, 4, 4, 2), torch.zeros(2, 2))
        >>> labels = torch.tensor([[0, 0, 1, 1]])
        >>> ssvm.hinge_loss(space, labels, cost=ssvm.OverlapCost()).item()
        4.0
    """

    silence: Sequence[int] = ()

    def _terms(self, space: _Space, reference: Segmentation) -> Terms:
        if "times" in space._parts:
            first, end, label = space.spans()
            longest = int((end - first).max()) if first.numel() else 1
            costs = self._spans(space, reference, first, longest, label[..., None])[..., 0]
            return {"weights": costs.gather(2, (end - first - 1)[..., None])[..., 0]}
        if "D" not in space._sizes:
            raise ValueError("cost is an OverlapCost, which needs a SemiMarkov or a Lattice")
        sizes = space._sizes
        begins = torch.arange(sizes["T"], device=space.lengths.device).expand(sizes["B"], -1)
        labels = torch.arange(sizes["C"], device=begins.device).view(1, 1, -1)
        return {"segments": self._spans(space, reference, begins, sizes["D"], labels)}

    def _spans(
        self, space: _Space, reference: Segmentation, begins: Tensor, longest: int, labels: Tensor
    ) -> Tensor:
        """[B, N, longest, K]: the cost of `labels` [B, N, K] from `begins` [B, N], by duration."""
        inside = space._inside()
        dtype = space._emissions.dtype
        index = (reference.starts & inside).cumsum(1).clamp_min(1) - 1
        size = torch.zeros_like(index).scatter_add(1, index, inside.long()).gather(1, index)
        steps = torch.arange(longest, device=begins.device)
        frames = (begins[..., None] + steps).clamp_max(inside.shape[1] - 1)

        def along(x: Tensor) -> Tensor:
            return x.gather(1, frames.flatten(1)).view_as(frames)

        met = along(reference.labels)
        share = along(1 / size.clamp_min(1).to(dtype))
        covered = torch.minimum(along(_since_start(reference.starts)), steps).add(1) * share
        total = (share * ~self._is_silence(met)).cumsum(2)[..., None]
        correct = (covered[..., None] * (met[..., None] == labels[:, :, None])).cummax(2).values
        spoken = (1 - correct).clamp_min(0) + (total - 1).clamp_min(0)
        cost = torch.where(self._is_silence(labels)[:, :, None], total, spoken)
        return cost * ((met < 0).cumsum(2) == 0)[..., None]

    def _is_silence(self, labels: Tensor) -> Tensor:
        """A label at a time, since a tensor of them would have to be copied to a GPU."""
        found = torch.zeros_like(labels, dtype=torch.bool)
        for label in self.silence:
            found = found | (labels == label)
        return found


@dataclass(frozen=True)
class BoundaryCost:
    """How far the boundaries lie from the reference's, in frames beyond `tolerance`, summed.

    On a space restricted to a transcript, each boundary is compared with its counterpart, which
    makes this the cost for training an aligner. On a free `SemiMarkov`, each is compared with
    the nearest boundary of the reference.

    Attributes:
        tolerance: The distance in frames that is free.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> chain = ssvm.Chain(torch.zeros(1, 6, 2), torch.zeros(2, 2))
        >>> alignments = chain.restrict(ssvm.Transcript(torch.tensor([[0, 1]])))
        >>> labels = torch.tensor([[0, 0, 1, 1, 1, 1]])
        >>> ssvm.hinge_loss(alignments, labels, cost=ssvm.BoundaryCost(tolerance=1)).item()
        2.0
    """

    tolerance: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.tolerance, int) or self.tolerance < 0:
            raise ValueError(f"tolerance must be a whole number of frames, not {self.tolerance!r}")

    def _terms(self, space: _Space, reference: Segmentation) -> Terms:
        if space._search == "segments" and "transcript" in space._parts:
            return {"positions": self._by_position(space, reference)}
        if "D" not in space._sizes:
            raise ValueError(
                "cost is a BoundaryCost, which needs a SemiMarkov space or "
                "chain.restrict(transcript)"
            )
        starts = reference.starts & space._inside()
        width = reference.starts.shape[1]
        until = _since_start(starts.flip(1), before=width).flip(1)
        distance = (torch.minimum(_since_start(starts), until) - self.tolerance).clamp_min(0)
        return {
            "onset": (distance * (reference.labels >= 0))[..., None].expand_as(space._emissions)
        }

    def _by_position(self, space: _Space, reference: Segmentation) -> Tensor:
        # Both paths climb the transcript, so the distances between their boundaries add up to
        # the area between the two staircases: a sum over frames.
        agreeing = space.restrict(reference if space._segmental else reference.labels)
        place = agreeing._codes() >> 1
        frames = space._ranks()
        late = place.gather(1, torch.minimum(frames + self.tolerance, frames[:, -1:]))[..., None]
        early = place.gather(1, (frames - self.tolerance).clamp_min(0))[..., None]
        places = torch.arange(space._structure["transcript"].shape[1], device=place.device)
        area = (places - late).clamp_min(0) + (early - places).clamp_min(0)
        return area * (reference.labels >= 0)[..., None]


@dataclass(frozen=True)
class EditCost:
    """The edit distance of a label sequence from the transcript, on a `Ctc` or `TransducerSearch`.

    `hinge_loss`, `softmax_margin_loss` and `mbr_loss` take it. They then compare whole sequences in
    place of paths: the transcript, and the `nbest` most probable ones. Each scores the sum over its
    alignments, so a network that always spells the transcript has no loss, whatever its timing.
    A `Ctc`'s rivals are found on the CPU.

    Attributes:
        nbest: How many sequences to find. The transcript is added if it is not one of them.
        separator: The label between words, to count errors in words. None counts them in labels.
        decoder: A `CtcDecoder` of the same tokens and blank, which then finds the rivals. Its
            language model's score and word bonus are added to each sequence's score, in place of
            that of the space's own `rivals`.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> space = ssvm.Ctc(torch.tensor([[[0.0, 0.75, 0.25]]]).log())
        >>> ssvm.mbr_loss(space, ssvm.Transcript(torch.tensor([[1]])), cost=ssvm.EditCost())
        tensor(0.2500)
    """

    nbest: int = 8
    separator: int | None = None
    decoder: Any = None

    def __post_init__(self) -> None:
        checks.check_count("nbest", self.nbest)
        if self.separator is not None and (type(self.separator) is not int or self.separator < 0):
            raise ValueError(f"separator must be a label or None, not {self.separator!r}")
        if self.decoder is not None and not callable(self.decoder):
            raise TypeError(f"decoder must be a CtcDecoder, not {type(self.decoder).__name__}")


def _since_start(starts: Tensor, before: int = 0) -> Tensor:
    """Frames since the last start; with none so far, since `before` frames ahead of frame 0."""
    frames = torch.arange(starts.shape[1], device=starts.device)
    return frames - torch.where(starts, frames, -before).cummax(1).values


Cost = Tensor | OverlapCost | BoundaryCost | EditCost | None
Margin = float | Tensor


def is_zero(margin: Margin) -> bool:
    return not isinstance(margin, Tensor) and margin == 0


def fits_kernel(margin: Margin) -> bool:
    """Whether a kernel can add the margin itself. A compiler would take it for a constant."""
    number = type(margin) is float or not isinstance(margin, Tensor)  # the first is quicker to ask
    return number and (not torch.compiler.is_compiling() or margin == 0)  # type: ignore[return-value]


def is_label_sets(reference: Any) -> bool:
    """Whether a reference gives the labels that each frame allows, as bools [B, T, C]."""
    return isinstance(reference, Tensor) and reference.dtype == torch.bool and reference.dim() == 3


def _least_cost(excluded: Tensor, confusion: Tensor | None) -> Tensor:
    """[B, T, C]: each label's cost against the nearest one in its frame's set."""
    if confusion is None:
        return excluded
    least = confusion.amax(0).expand(excluded.shape)
    for label, row in enumerate(confusion):
        least = torch.where(excluded[..., label, None] | (least <= row), least, row)
    return least


def cost_terms(space: _Space, reference: Reference, cost: Cost) -> Terms:
    """The cost as tensors to add to the space's scores."""
    if cost is None and space._own_cost is not None:
        return space._own_cost
    if isinstance(cost, Tensor):
        segmental = cost.dim() == 4 and "D" in space._sizes
        axes = "CC" if cost.dim() == 2 else "BTDC" if segmental else "BTC"
        checks.check_shape("cost", cost, axes, space._sizes)
        if cost.device != space.lengths.device:
            raise ValueError(f"cost is on device {cost.device}, not {space.lengths.device}")
        cost = cost.to(space._emissions.dtype)
        if axes != "CC":
            return {"segments" if segmental else "emissions": cost}
    elif isinstance(cost, EditCost):
        raise TypeError(
            "cost is an EditCost, which no search can add to a path; "
            "give it to hinge_loss, softmax_margin_loss or mbr_loss"
        )
    elif not isinstance(cost, (OverlapCost, BoundaryCost, type(None))):
        raise TypeError(
            f"cost must be a tensor, an OverlapCost or a BoundaryCost, not {type(cost).__name__}"
        )
    if is_label_sets(reference) and not isinstance(cost, (OverlapCost, BoundaryCost)):
        least = _least_cost(space._excluded(reference), cost)
        return {"emissions": least.to(space._emissions.dtype)}
    labels, starts = space._timed(reference)
    if cost is None:
        # As `_mismatches`, without comparing every label.
        known = (labels >= 0)[..., None].to(space._emissions.dtype).expand_as(space._emissions)
        right = labels.clamp(0, space._sizes["C"] - 1)[..., None]
        terms = {"emissions": known.scatter(2, right, 0.0)}
    elif isinstance(cost, Tensor):
        terms = {"emissions": cost[labels.clamp(0, len(cost) - 1)] * (labels >= 0)[..., None]}
    else:
        if starts is None:
            starts = label_changes(labels)
        starts = starts | (torch.arange(labels.shape[1], device=labels.device) == 0)
        terms = cost._terms(space, Segmentation(labels, starts))
    return {name: x.to(space._emissions.dtype) for name, x in terms.items()}
