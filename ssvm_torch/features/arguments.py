"""Lets a module of this package say how it was made, so that a model folder can make it again."""

import functools
import inspect
from typing import Any, TypeVar

from torch import nn

_Class = TypeVar("_Class", bound=type[nn.Module])

_PLACEMENT = ("self", "device", "dtype")  # a model folder does not keep these


def keeps_arguments(cls: _Class) -> _Class:
    """A class decorator. An instance's `arguments_of` are then those that its constructor got."""
    construct = cls.__init__
    signature = inspect.signature(construct)

    @functools.wraps(construct)
    def construct_and_keep(self: Any, *args: Any, **kwargs: Any) -> None:
        construct(self, *args, **kwargs)
        if type(self) is not cls:
            return
        given: dict[str, Any] = {}
        for name, value in signature.bind(self, *args, **kwargs).arguments.items():
            several = signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
            given.update(value if several else {name: value})
        vars(self)["_arguments"] = {name: x for name, x in given.items() if name not in _PLACEMENT}

    cls.__init__ = construct_and_keep  # type: ignore[method-assign]
    return cls


def arguments_of(module: nn.Module) -> dict[str, Any] | None:
    """By name. None for a module whose class does not keep them."""
    return vars(module).get("_arguments")
