"""A module as plain data for config.json, where no config has said how to build it.

A module of this package is its class and its constructor's arguments. Any other is its class and,
under `_state_`, its attributes, so that it is restored whatever its constructor takes. Neither has
the values of weights. In a state, what JSON lacks is an object of one key, such as
`{"tuple": [3, 3]}`.
"""

import contextlib
import inspect
import pkgutil
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch.errors import InputError
from ssvm_torch.features.arguments import arguments_of

STATE = "_state_"

_SEQUENCES: dict[str, Any] = {"tuple": tuple, "set": set, "size": torch.Size}
_MAPPINGS: dict[str, Any] = {"dict": dict, "ordered": OrderedDict}
# What a program has defined by `exec`, or in a notebook's cell that has been run again since.
_UNIMPORTABLE: dict[str, Any] = {}


def snapshot(module: nn.Module, key: str) -> dict[str, Any]:
    """`key` names it in errors. Each tensor of a user's module is put into its state dict."""
    if (arguments := arguments_of(module)) is not None:
        package = ".".join(type(module).__module__.split(".")[:2])
        given = {name: _argument(x, f"{key}.{name}") for name, x in arguments.items()}
        return {"_target_": f"{package}.{type(module).__name__}", **given}
    target = _path(type(module), key)
    _make_tensors_persistent(module)
    plain = vars(nn.Module())
    tensors = [*module.parameters(recurse=False), *module.buffers(recurse=False)]
    places = {id(x): i for i, x in enumerate(tensors)}
    state = {
        name: _encoded(value, f"{key}.{name}", places)
        for name, value in module.__getstate__().items()
        if name not in plain or value != plain[name]
    }
    return {"_target_": target, STATE: state}


def restore(cls: Any, state: dict[str, Any], build: Callable[[Any], nn.Module]) -> nn.Module:
    """The module of a snapshot's `_state_`, with zeros for weights. `build` makes its children."""
    tensors: dict[int, Tensor] = {}

    def decoded(value: Any) -> Any:
        if isinstance(value, list):
            return [decoded(x) for x in value]
        if not isinstance(value, dict):
            return value
        ((kind, inner),) = value.items()
        if kind in _SEQUENCES:
            return _SEQUENCES[kind](decoded(inner))
        if kind in _MAPPINGS:
            return _MAPPINGS[kind](decoded(inner))
        if kind in ("parameter", "buffer"):
            place, shape, dtype = inner
            zeros = torch.zeros(shape, dtype=getattr(torch, dtype))
            return tensors.setdefault(place, nn.Parameter(zeros) if kind == "parameter" else zeros)
        if kind == "object":
            made = object.__new__(find(inner[0]))
            vars(made).update(decoded(inner[1]))
            return made
        return {"module": build, "name": find, "device": torch.device}[kind](inner)

    module = cls.__new__(cls)
    nn.Module.__init__(module)
    module.__setstate__(vars(module) | {name: decoded(x) for name, x in state.items()})
    return module


def _make_tensors_persistent(module: nn.Module) -> None:
    attributes = {name: x for name, x in vars(module).items() if isinstance(x, Tensor)}
    for name, x in (attributes | dict(module.named_buffers(recurse=False))).items():
        delattr(module, name)
        module.register_buffer(name, x.detach())


def _argument(value: Any, key: str) -> Any:
    if isinstance(value, nn.Module):
        return snapshot(value, key)
    if isinstance(value, (list, tuple, range)):
        return [_argument(x, key) for x in value]
    if isinstance(value, dict):
        return {name: _argument(x, f"{key}.{name}") for name, x in value.items()}
    if hasattr(value, "tolist"):  # a tensor, an array or one of numpy's numbers
        return value.tolist()
    if hasattr(value, "__fspath__"):
        return str(value)
    if not isinstance(value, (bool, int, float, str, type(None))):
        raise _unsavable(key, value)
    return value


def _encoded(value: Any, key: str, places: dict[int, int]) -> Any:
    """`places` numbers the module's own tensors by their ids, since it may hold one twice."""
    kinds = {made: kind for kind, made in (_SEQUENCES | _MAPPINGS).items()}
    if type(value) in (bool, int, float, str, type(None)):
        return value
    if type(value) is list:
        return [_encoded(x, key, places) for x in value]
    if type(value) in _SEQUENCES.values():
        return {kinds[type(value)]: _encoded(list(value), key, places)}
    if type(value) in _MAPPINGS.values():
        owner = key.rpartition(".")[0] if key.rpartition(".")[2].startswith("_") else key
        pairs = [
            [_encoded(name, key, places), _encoded(x, f"{owner}.{name}", places)]
            for name, x in value.items()
        ]
        return {kinds[type(value)]: pairs}
    if isinstance(value, Tensor):
        if id(value) not in places:
            raise _unsavable(key, value, "Make it a buffer")
        kind = "parameter" if isinstance(value, nn.Parameter) else "buffer"
        dtype = str(value.dtype).removeprefix("torch.")
        return {kind: [places[id(value)], list(value.shape), dtype]}
    if isinstance(value, nn.Module):
        return {"module": snapshot(value, key)}
    if isinstance(value, torch.dtype):
        return {"name": str(value)}
    if isinstance(value, torch.device):
        return {"device": "cpu"}
    if inspect.isclass(value) or inspect.isfunction(value) or inspect.isbuiltin(value):
        return {"name": _path(value, key)}
    if type(value).__module__ == "numpy" and not value.shape:
        return value.item()
    if _is_plain_object(value):
        return {"object": [_path(type(value), key), _encoded(dict(vars(value)), key, places)]}
    raise _unsavable(key, value)


def _is_plain_object(value: Any) -> bool:
    """Whether its attributes are all that it is, as for a dataclass of settings."""
    return hasattr(value, "__dict__") and type(value).__new__ is object.__new__


def _path(thing: Any, key: str) -> str:
    """The name under which a class or a function is found again."""
    for name in (thing.__qualname__, thing.__name__):  # torch's functions have odd qualified ones
        with contextlib.suppress(ImportError, AttributeError, ValueError):
            if pkgutil.resolve_name(path := f"{thing.__module__}.{name}") is thing:
                return path
    if not all(part.isidentifier() for part in thing.__qualname__.split(".")):
        raise InputError(
            f"{key}: {thing.__qualname__} cannot be imported by its name, so a model folder could "
            "not be loaded. Define it at the top level of a module"
        )
    _UNIMPORTABLE[path := f"{thing.__module__}.{thing.__qualname__}"] = thing
    return path


def find(path: str) -> Any:
    """Imports a class or a function, unless this program has defined it outside any module."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        if path in _UNIMPORTABLE:
            return _UNIMPORTABLE[path]
        raise


def is_local(path: str) -> bool:
    """Whether only this program can `find` it."""
    return path.startswith("__main__.") or path in _UNIMPORTABLE


def _unsavable(
    key: str, value: Any, advice: str = "Remove it, or make it plain data"
) -> InputError:
    return InputError(f"{key}: a model folder cannot hold this {type(value).__name__}. {advice}")
