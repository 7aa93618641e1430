"""Paths through a search space, and the references that pick some of them out."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ssvm_torch.spaces.checks import Lengths


class _Tensors:
    """A dataclass of tensors that moves between devices as one tensor does.

    It is not frozen, since Lightning's precision plugins rebuild a batch field by field.
    """

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Moves the tensors to a device. A dtype changes only a path's `score`.

        Args:
            *args: A device, a dtype or both, as for `torch.Tensor.to`.
            **kwargs: The same by name, and `non_blocking`.

        Returns:
            A copy that holds the moved tensors.
        """
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
        return self._map(
            lambda x: x.to(device, dtype if x.is_floating_point() else None, non_blocking)
        )

    def pin_memory(self) -> Self:
        """Lets a `DataLoader` with `pin_memory=True` pin the tensors.

        Returns:
            A copy that holds the pinned tensors.
        """
        return self._map(Tensor.pin_memory)

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        changed = {name: function(x) for name, x in vars(self).items() if isinstance(x, Tensor)}
        return dataclasses.replace(self, **changed)  # type: ignore[type-var]


@dataclass(eq=False)
class Segmentation(_Tensors):
    """Labels with their boundaries.

    Attributes:
        labels: [B, T] integers. A negative one allows any label, between the given boundaries.
        starts: [B, T] bool, true at the first frame of each segment. Frame 0 always starts one.
            A space without segments, such as `Chain`, looks at the labels alone.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> space = ssvm.SemiMarkov(torch.zeros(1, 3, 3, 2), torch.zeros(2, 2))
        >>> two = ssvm.Segmentation(torch.tensor([[1, 1, 1]]), torch.tensor([[True, False, True]]))
        >>> space.restrict(two).log_partition().exp()  # one path agrees
        tensor([1.])
    """

    labels: Tensor
    starts: Tensor


@dataclass(eq=False)
class Path(Segmentation):
    """What a search finds. It serves as a reference too.

    `nbest` and `sample` put an axis of n after B.

    Attributes:
        labels: [B, T]; -1 past a sequence's length, and wherever the score is not finite.
        starts: [B, T] bool, true at the first frame of each segment, or of each run of one label.
        score: [B], differentiable in the space's scores.
        arcs: On a `Graph` or `Lattice`, [B, T], the row of the arc that covers each frame; -1 where
            `labels` is.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> path = ssvm.Chain(torch.eye(2)[None, [1, 1, 0]], torch.zeros(2, 2)).viterbi()
        >>> path.labels[path.starts], path.score
        (tensor([1, 0]), tensor([3.]))
    """

    score: Tensor
    arcs: Tensor | None = None


@dataclass(eq=False)
class Transcript(_Tensors):
    """Labels without times: every path that spells them.

    On a `Chain`, each label takes a run of one or more frames, so a doubled label takes at least
    two. On a `SemiMarkov`, each takes exactly one segment, unless `split` says otherwise.
    Where the arcs of a `Graph` or `Lattice` have outputs, a transcript spells those instead.

    Attributes:
        labels: [B, U] integers.
        lengths: [B], how many of them each sequence has. By default, all.
        split: Whether a label may take several segments in a row, as a pause longer than the
            longest segment must. One bool, or [B, U] of them.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> space = ssvm.Chain(torch.eye(3)[None, [2, 2, 1, 0]], torch.zeros(3, 3))
        >>> space.restrict(ssvm.Transcript(torch.tensor([[2, 1]]))).viterbi().labels
        tensor([[2, 2, 1, 1]])
    """

    labels: Tensor
    lengths: Lengths = None
    split: bool | Tensor = False


Reference = Tensor | Segmentation | Transcript


def label_changes(labels: Tensor) -> Tensor:
    """True at the first frame, and where a label differs from the one before."""
    first = torch.ones_like(labels[..., :1], dtype=torch.bool)
    return torch.cat([first, labels[..., 1:] != labels[..., :-1]], dim=-1)
