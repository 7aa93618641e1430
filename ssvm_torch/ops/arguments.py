"""An operator's arguments as one flat list of tensors, which is all that autograd can follow."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

_CONSTANTS = (str, bool, float, type(None))


class Shape(NamedTuple):
    """Where the tensors stand among the arguments, and what the other arguments are."""

    places: dict[int, int | slice]  # from an argument's place to its place among the tensors
    constants: list[Any]  # the arguments, with None for the tensors


def flatten(arguments: Sequence[Any]) -> tuple[Shape, list[Tensor]]:
    places: dict[int, int | slice] = {}
    constants: list[Any] = list(arguments)
    tensors: list[Tensor] = []
    for i, x in enumerate(arguments):
        if type(x) in _CONSTANTS:  # far quicker than asking whether it is a tensor
            continue
        if isinstance(x, (list, tuple)):
            places[i] = slice(len(tensors), len(tensors) + len(x))
            constants[i] = None
            tensors += x
        elif isinstance(x, Tensor):
            places[i] = len(tensors)
            constants[i] = None
            tensors.append(x)
    return Shape(places, constants), tensors


def unflatten(shape: Shape, values: Sequence[Any]) -> list[Any]:
    """The arguments, with one of `values` in place of each tensor."""
    values = list(values)
    arguments = list(shape.constants)
    for i, place in shape.places.items():
        arguments[i] = values[place]
    return arguments
