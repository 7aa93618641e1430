"""Describes a front end as plain data that changes when its code, settings or weights do.

The description covers every attribute of the module and of the objects that it holds. For their
classes it covers the source files. For code that is not installed, it also covers the methods as
they were loaded and the globals that they name, since a notebook has no file.
"""

import functools
import inspect
import sys
import types
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ssvm_torch import torch_private

_LIBRARIES = {"ssvm_torch", "torch", "numpy", *sys.stdlib_module_names} - {"__main__"}
_BOOKKEEPING = torch_private.module_bookkeeping()


def checksum(tensor: Tensor) -> int:
    flat = tensor.detach().to_dense().cpu().contiguous().flatten()
    return zlib.crc32(flat.view(torch.uint8).numpy().data) if len(flat) else 0


def fingerprint(front_end: nn.Module) -> Any:
    """Data for `json.dumps`, which is the same in every process that builds the same module."""
    return _describe(front_end, {})


def _describe(value: Any, seen: dict[int, Any]) -> Any:
    """`seen` ends cycles. It holds the objects, so that no other can take the id of one."""
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, Tensor):
        return [list(value.shape), str(value.dtype), checksum(value)]
    if isinstance(value, np.ndarray) and value.dtype != object:
        return [value.shape, str(value.dtype), zlib.crc32(value.tobytes())]
    if isinstance(value, (set, frozenset)):
        return sorted(str(_describe(x, dict(seen))) for x in value)
    if isinstance(value, tuple):
        return [_describe(x, seen) for x in value]
    if id(value) in seen:
        return ["as before", list(seen).index(id(value))]
    seen[id(value)] = value
    return [_describe(x, seen) for x in _contents(value)]


def _contents(value: Any) -> list[Any]:
    """What an object's behaviour depends on."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, (list, np.ndarray)):
        return list(value)
    if isinstance(value, types.ModuleType):
        return [value.__name__, _source(value.__name__)]
    if isinstance(value, types.CodeType):
        return [value.co_code.hex(), value.co_names, value.co_consts]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, (staticmethod, classmethod)):
        return [value.__func__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, (type, types.FunctionType)):
        return [value.__module__, value.__qualname__, _source(value.__module__), *_code(value)]
    if isinstance(value, nn.Module) or not _is_library(type(value).__module__):
        names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
        return [
            type(value),
            *((x, getattr(value, x, None)) for x in names if x not in _BOOKKEEPING),
        ]
    text = repr(value)
    return [type(value), text.partition(" at 0x")[0], getattr(value, "__wrapped__", None)]


def _code(value: type | types.FunctionType) -> list[Any]:
    file = _file(value.__module__)
    installed = file is not None and {"site-packages", "dist-packages"} & set(file.parts)
    if hasattr(value, "__wrapped__") and not isinstance(value, type):  # a decorator's wrapper
        return [inspect.unwrap(value)]
    if installed or _is_library(value.__module__):
        return []
    if isinstance(value, type):
        members = vars(value).items()
        dunder = [(name, x) for name, x in members if name.startswith("__")]
        methods = [(name, x) for name, x in dunder if isinstance(x, types.FunctionType)]
        return [value.__bases__, *methods, *(x for x in members if not x[0].startswith("__"))]
    named = [(x, value.__globals__[x]) for x in _names(value.__code__) if x in value.__globals__]
    cells = value.__closure__ or ()
    enclosed = tuple(x.cell_contents for x in cells if not repr(x).endswith(": empty>"))
    return [value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, *named]


def _names(code: types.CodeType) -> list[str]:
    inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return [*code.co_names, *(name for x in inner for name in _names(x))]


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _file(module: str) -> Path | None:
    name = getattr(sys.modules.get(module), "__file__", None)
    return Path(name) if name and Path(name).is_file() else None


def _source(module: str) -> int | None:
    """The script that is run is left out, or each edit of it would compute all features anew."""
    file = None if _is_library(module) or module == "__main__" else _file(module)
    return None if file is None else zlib.crc32(file.read_bytes())
