"""An operator's arguments as one flat list of tensors, which is all that autograd can follow."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor


class Shape(NamedTuple):
    """For each argument, its index or slice among the tensors, or None and its constant value."""

    places: list[int | slice | None]
    constants: list[Any]


def flatten(arguments: Sequence[Any]) -> tuple[Shape, list[Tensor]]:
    places: list[int | slice | None] = []
    constants: list[Any] = []
    tensors: list[Tensor] = []
    for x in arguments:
        if isinstance(x, (list, tuple)):
            places.append(slice(len(tensors), len(tensors) + len(x)))
            tensors += x
        elif isinstance(x, Tensor):
            places.append(len(tensors))
            tensors.append(x)
        else:
            places.append(None)
        constants.append(x if places[-1] is None else None)
    return Shape(places, constants), tensors


def unflatten(shape: Shape, values: Sequence[Any]) -> list[Any]:
    """The arguments, with one of `values` in place of each tensor."""
    values = list(values)
    return [x if place is None else values[place] for place, x in zip(*shape, strict=True)]
