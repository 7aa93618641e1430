"""Calls a user's network: with lengths if it takes them, on trial, and with errors reported."""

import inspect
import os
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from ssvm_torch import forking, torch_private
from ssvm_torch.errors import InputError

# An optional second argument with one of these in its name is something else than lengths.
_NOT_LENGTHS = ("mask", "hx", "h0", "hidden", "state")

_Way = Literal["name", "position", "none"]
# How each takes its lengths, since reading a signature costs more than a small network's call.
_FUNCTION_WAYS: WeakKeyDictionary[Any, _Way] = WeakKeyDictionary()
_METHOD_WAYS: WeakKeyDictionary[Any, _Way] = WeakKeyDictionary()  # by the method's function


def with_lengths(network: Callable[..., Any], inputs: Any, lengths: Tensor | None) -> Any:
    """`network(inputs, lengths)`, or `network(inputs)` if it has no argument for them."""
    inner = torch_private.uncompiled(network)
    way = _remembered_way(inner.forward if isinstance(inner, nn.Module) else inner)
    if way == "name":
        return network(inputs, lengths=lengths)
    return network(inputs, lengths) if way == "position" else network(inputs)


def _remembered_way(function: Callable[..., Any]) -> _Way:
    key = function.__func__ if inspect.ismethod(function) else function
    if not inspect.isfunction(key) or torch.compiler.is_compiling():
        return _way_of_lengths(function)
    ways = _FUNCTION_WAYS if key is function else _METHOD_WAYS
    if key not in ways:
        ways[key] = _way_of_lengths(function)
    return ways[key]


def _way_of_lengths(function: Callable[..., Any]) -> _Way:
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except ValueError:  # a built-in function
        return "none"
    if any(x.name == "lengths" and x.kind != x.POSITIONAL_ONLY for x in arguments):
        return "name"
    if any(x.kind == x.VAR_POSITIONAL for x in arguments[:2]):
        return "position"
    if len(arguments) < 2 or (second := arguments[1]).kind >= second.KEYWORD_ONLY:
        return "none"
    other = second.default is not second.empty and any(x in second.name for x in _NOT_LENGTHS)
    return "none" if other else "position"


def is_built_in(part: Any) -> bool:
    """Whether the object's own class, and not only a base class, is from this package."""
    return type(part).__module__.startswith("ssvm_torch.")


def class_path(part: Any) -> str:
    return f"{type(part).__module__}.{type(part).__qualname__}"


def describe_value(value: Any) -> str:
    """What a part has returned, for a message."""
    if isinstance(value, Tensor):
        return f"{str(value.dtype).removeprefix('torch.')} {list(value.shape)}"
    if isinstance(value, (tuple, list)):
        return f"a {type(value).__name__} of ({', '.join(map(describe_value, value[:4]))})"
    return "None" if value is None else f"a {type(value).__name__}"


def describe_error(error: Exception) -> str:
    """An exception on one line, with the last place in the user's code that it came through."""
    libraries = (Path(torch.__file__).parent, Path(__file__).parents[1], Path(os.__file__).parent)
    places = [
        f" ({frame.filename}, line {frame.lineno})"
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename[0] != "<" and not any(map(Path(frame.filename).is_relative_to, libraries))
    ]
    return f"{type(error).__name__}: {' '.join(str(error).split())}{''.join(places[-1:])}"


@contextmanager
def reporting(broken: Callable[[str], InputError]) -> Iterator[None]:
    """Raises `broken(problem)` in place of an exception from the user's code."""
    try:
        yield
    except (InputError, MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:
        raise broken(f"raised {describe_error(error)}") from error


@dataclass
class _Modes:
    """Whether each submodule was in training mode, and how many blocks are keeping it out of it."""

    training: list[tuple[nn.Module, bool]]
    blocks: int = 0


_MODES: dict[int, _Modes] = {}  # by the id of a module that is within `inference`
_MODES_LOCK = forking.Lock()


@contextmanager
def inference(module: nn.Module) -> Iterator[None]:
    """Eval mode without gradients. Afterwards each submodule is back in its own mode.

    The blocks of several threads may overlap. The modes come back when the last one ends.
    """
    with _MODES_LOCK:
        if (modes := _MODES.get(id(module))) is None:
            modes = _MODES[id(module)] = _Modes([(x, x.training) for x in module.modules()])
        modes.blocks += 1
    try:
        if any(x.training for x in module.modules()):
            module.eval()
        with torch.no_grad():
            yield
    finally:
        with _MODES_LOCK:
            modes.blocks -= 1
            if not modes.blocks:
                del _MODES[id(module)]
                for x, training in modes.training:  # each parent comes before its children
                    if x.training != training:
                        x.train(training)


@contextmanager
def probing(module: nn.Module) -> Iterator[None]:
    """For a trial call, which must change neither the module's buffers nor the random state."""
    kept = [(x, x.clone()) for x in module.buffers() if not nn.parameter.is_lazy(x)]
    with torch.random.fork_rng(devices=[]), inference(module):
        yield
        for x, before in kept:
            if x.shape == before.shape and not torch.equal(x, before):
                x.copy_(before)
