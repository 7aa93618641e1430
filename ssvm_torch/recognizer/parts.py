"""Builds modules from their specifications: a class's path under `_target_`, and its arguments."""

import inspect
import pkgutil
from collections.abc import Mapping
from typing import Any

from torch import nn

from ssvm_torch import features, scorers
from ssvm_torch.errors import InputError

_OWN = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (features, scorers)
    for name in package.__all__
}


def build(key: str, spec: Any, trusted: bool, **sizes: Any) -> Any:
    """`key` names the part in errors. Of the `sizes`, a class gets those that it has arguments for.

    Unless `trusted`, nothing is imported and only this package's modules are built.
    """
    if not isinstance(spec, Mapping) or not isinstance(target := spec.get("_target_"), str):
        raise InputError(f"{key} must give the path of a class under _target_")
    if target not in _OWN and not trusted:
        raise InputError(
            f"{key} is {target}, which is not part of ssvm_torch. If you trust the model's "
            "source, pass --trusted, or trusted=True in Python"
        )
    arguments = {name: value for name, value in spec.items() if name != "_target_"}
    try:
        make = _OWN.get(target) or pkgutil.resolve_name(target)
        wanted = inspect.signature(make).parameters
        part = make(**{name: size for name, size in sizes.items() if name in wanted}, **arguments)
    except (ImportError, AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{key}: cannot build {target}: {error}") from None
    if not isinstance(part, nn.Module):
        raise InputError(f"{key}: {target} is not a torch.nn.Module")
    return part
