"""Paths through a search space, and the references that pick some of them out."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ssvm_torch import torch_private
from ssvm_torch.spaces.checks import Lengths

_NEEDED: Any = ...  # None will not do: a pytree of a Path may hold it, as vmap's in_dims does


class _Tensors:
    """A dataclass of tensors that moves between devices as one tensor does.

    It is not frozen, since Lightning's precision plugins rebuild a batch field by field.
    Each subclass is a pytree of its tensors, for `torch.func`, `torch.export` and the like.
    """

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Moves the tensors to a device. A dtype changes only a path's `score`.

        Args:
            *args: A device, a dtype or both, as for `torch.Tensor.to`.
            **kwargs: The same by name, and `non_blocking`.

        Returns:
            A copy that holds the moved tensors.
        """
        non_blocking = kwargs.get("non_blocking", any(x is True for x in args))

        def move(x: Tensor) -> Tensor:
            if x.is_floating_point():
                return x.to(*args, **kwargs)
            device = x.new_empty(0).to(*args, **kwargs).device
            return x.to(device, non_blocking=non_blocking)

        return self._map(move)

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


@dataclass(eq=False, init=False)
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

    def __init__(
        self,
        labels: Tensor,
        starts: Tensor = _NEEDED,
        score: Tensor = _NEEDED,
        arcs: Tensor | None = None,
    ) -> None:
        if isinstance(labels, map):  # DataParallel gathers by type(path)(map(f, zip(*paths)))
            labels, starts, score, arcs = labels
        if starts is _NEEDED or score is _NEEDED:
            raise TypeError("a Path needs labels, starts and score")
        self.labels = labels
        self.starts = starts
        self.score = score
        self.arcs = arcs

    def __iter__(self) -> Iterator[Tensor | None]:
        return iter((self.labels, self.starts, self.score, self.arcs))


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
        wildcard: The number in `labels` that stands for speech which they lack, such as -1. It
            takes frames as a label does, whatever they hold. A space that is restricted to such a
            transcript has one label more for it, numbered C. `restrict`, `log_prob` and `cml_loss`
            take it, on a `Ctc`, a `Chain` or a `SemiMarkov`.
        wildcard_cost: A wildcard's frame scores the log-sum of all the labels' scores less this,
            so a real label wins where its probability is above exp(-wildcard_cost).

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
    wildcard: int | None = None
    wildcard_cost: float = 0.5


Reference = Tensor | Segmentation | Transcript
_WILDCARD_FIELDS = ("wildcard", "wildcard_cost")


def label_changes(labels: Tensor) -> Tensor:
    """True at the first frame, and where a label differs from the one before."""
    first = torch.ones_like(labels[..., :1], dtype=torch.bool)
    return torch.cat([first, labels[..., 1:] != labels[..., :-1]], dim=-1)


def shared_wildcard(transcripts: Sequence[Transcript]) -> dict[str, Any]:
    """The fields of the wildcard, for a batch of these. Some of them may have none."""
    found = {(x.wildcard, x.wildcard_cost) for x in transcripts if x.wildcard is not None}
    if len(found) > 1:
        raise ValueError("examples must all have the same wildcard and wildcard_cost")
    return dict(zip(_WILDCARD_FIELDS, found.pop(), strict=True)) if found else {}


def _flatten(x: _Tensors) -> tuple[dict[str, Any], dict[str, Any]]:
    """The leaves, and the fields that are plain settings: None, a bool, a list of lengths, or
    those of a wildcard if there is one."""
    leaves = {}
    settings: dict[str, Any] = {}
    for name in x.__dataclass_fields__:  # type: ignore[attr-defined]
        value = getattr(x, name)
        if name in _WILDCARD_FIELDS:
            settings |= {} if x.wildcard is None else {name: value}  # type: ignore[attr-defined]
        elif name == "lengths" and isinstance(value, (list, tuple)):
            settings[name] = list(value)
        elif value is None or (name == "split" and isinstance(value, bool)):
            settings[name] = value
        else:
            leaves[name] = value
    return leaves, settings


def _stack(examples: Sequence[Any], *, collate_fn_map: Any = None) -> Any:
    """For a DataLoader's default collation, which stacks examples of one size."""
    stacked: dict[str, Any] = {}
    for name in vars(examples[0]):
        values = [getattr(x, name) for x in examples]
        if name in _WILDCARD_FIELDS:
            stacked |= shared_wildcard(examples)
            continue
        if all(x is values[0] for x in values) and isinstance(values[0], bool | None):
            stacked[name] = values[0]
            continue
        if name == "split":
            values = [torch.as_tensor(x.split).expand(x.labels.shape) for x in examples]
        stacked[name] = torch_private.collate(values, collate_fn_map)
    return type(examples[0])(**stacked)


def _register(kind: type) -> None:
    names = [field.name for field in dataclasses.fields(kind)]

    def unflatten(leaves: Iterable[Any], settings: dict[str, Any]) -> Any:
        rest = [name for name in names if name not in settings and name not in _WILDCARD_FIELDS]
        return kind(**dict(zip(rest, leaves, strict=True)), **settings)

    torch_private.register_pytree(kind, f"ssvm_torch.{kind.__name__}", _flatten, unflatten)
    torch_private.register_collation(kind, _stack)
    torch.serialization.add_safe_globals([kind])


for _kind in (Segmentation, Path, Transcript):
    _register(_kind)
