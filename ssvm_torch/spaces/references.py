"""Paths through a search space, and the references that pick some of them out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ssvm_torch.spaces.checks import Lengths


@dataclass(frozen=True, eq=False)
class Segmentation:
    """Labels with their boundaries.

    Attributes:
        labels: [B, T] integers. A negative one allows any label, between the given boundaries.
        starts: [B, T] bool, true at the first frame of each segment. Frame 0 always starts one.
            A space without segments, such as `Chain`, looks at the labels alone.
    """

    labels: Tensor
    starts: Tensor


@dataclass(frozen=True, eq=False)
class Path(Segmentation):
    """What a search finds. It serves as a reference too.

    `labels` is -1 and `starts` false past a sequence's length, and wherever `score` [B] is not
    finite. `nbest` and `sample` put an axis of n after B. On a `Graph` or `Lattice`, `arcs` gives
    the row of the arc that covers each frame, and is -1 where `labels` is.
    """

    score: Tensor
    arcs: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Transcript:
    """Labels without times: every path that spells them.

    On a `Chain`, each label takes a run of one or more frames, so a doubled label takes at least
    two. On a `SemiMarkov`, each takes exactly one segment, unless `split` says otherwise.
    Where the arcs of a `Graph` or `Lattice` have outputs, a transcript spells those instead.

    Attributes:
        labels: [B, U] integers.
        lengths: [B], how many of them each sequence has. By default, all.
        split: Whether a label may take several segments in a row, as a pause longer than the
            longest segment must. One bool, or [B, U] of them.
    """

    labels: Tensor
    lengths: Lengths = None
    split: bool | Tensor = False


Reference = Tensor | Segmentation | Transcript


def label_changes(labels: Tensor) -> Tensor:
    """True at the first frame, and where a label differs from the one before."""
    first = torch.ones_like(labels[..., :1], dtype=torch.bool)
    return torch.cat([first, labels[..., 1:] != labels[..., :-1]], dim=-1)
