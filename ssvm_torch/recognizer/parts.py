"""Builds modules from their specifications: a class's path under `_target_`, and its arguments."""

import contextlib
import functools
import importlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import nn

from ssvm_torch.errors import InputError
from ssvm_torch.features.calling import describe_error
from ssvm_torch.features.framing import as_front_end
from ssvm_torch.recognizer import snapshots
from ssvm_torch.schema import FrozenDict, plain

_PACKAGES = [f"ssvm_torch.{name}" for name in ("features", "scorers", "adaptation", "passes")]
_TRUST = "If you trust the model's source, pass --trusted, or trusted=True in Python"
_STARRED = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
_RESERVED = ("_target_", "_args_", "_partial_", "_recursive_", "_convert_")  # as in Hydra


def _is_own(target: str) -> bool:
    """Whether one of the packages of parts exports the class. Only that package is imported.

    The path may be that of the package, or of the module that defines the class.
    """
    module, _, name = target.replace(":", ".").rpartition(".")
    package = ".".join(module.split(".")[:2])
    if (
        package not in _PACKAGES
        or name not in (exports := importlib.import_module(package)).__all__
    ):
        return False
    return module in (package, getattr(exports, name).__module__)


def targets(spec: Any) -> Iterator[Any]:
    """Every `_target_` in some settings."""
    if isinstance(spec, Mapping):
        yield from [spec["_target_"]] if "_target_" in spec else []
        spec = list(spec.values())
    for inner in spec if isinstance(spec, list | tuple) else ():
        yield from targets(inner)


def all_built_in(spec: Any) -> bool:
    """Whether every `_target_` in some settings names a class of this package."""
    return all(isinstance(target, str) and _is_own(target) for target in targets(spec))


def resolve(key: str, spec: Any, trusted: bool) -> Callable[..., Any]:
    """The class or function that `spec` names. Unless `trusted`, it must be this package's."""
    if not isinstance(spec, Mapping) or not isinstance(target := spec.get("_target_"), str):
        raise InputError(f"{key} must give the path of a class under _target_")
    if not trusted and not _is_own(target):
        raise InputError(f"{key} is {target}, which is not part of ssvm_torch. {_TRUST}")
    try:
        return snapshots.find(target)
    except Exception as error:
        hint = "; is its folder on PYTHONPATH?" if isinstance(error, ModuleNotFoundError) else ""
        raise InputError(f"{key}: cannot build {target}: {describe_error(error)}{hint}") from None


def names_subclass(key: str, spec: Any, base: type) -> bool:
    """Whether the settings of a run, which are trusted, name `base` or a class derived from it."""
    found = resolve(key, spec, trusted=True)
    return isinstance(found, type) and issubclass(found, base)


def build(key: str, spec: Any, trusted: bool, **sizes: Any) -> Any:
    """`key` names the part in errors. Of the `sizes`, a class gets those that it has arguments for.

    Unless `trusted`, nothing is imported and only this package's modules are built. The part
    called "features" is made a `FrontEnd`, and frozen since its output is cached.
    """
    if isinstance(spec, FrozenDict):  # only a model's own copy of its settings is completed
        spec = plain(spec)
    part = _instantiate(key, spec, trusted, sizes)
    if not isinstance(part, nn.Module):
        raise InputError(f"{key}: {spec['_target_']} is not a torch.nn.Module")
    return as_front_end(part).requires_grad_(False) if key == "features" else part


def _instantiate(key: str, spec: Any, trusted: bool, sizes: dict[str, Any]) -> Any:
    make = resolve(key, spec, trusted)
    if snapshots.STATE in spec:
        return _restored(key, make, spec, trusted)

    def argument(path: str, value: Any) -> Any:
        if not spec.get("_recursive_", True):
            return value
        if isinstance(value, Mapping) and "_target_" in value:
            offered = {name: size for name, size in sizes.items() if name not in value}
            return _instantiate(path, value, trusted, {} if "_args_" in value else offered)
        if isinstance(value, Mapping):
            return {name: argument(f"{path}.{name}", x) for name, x in value.items()}
        if isinstance(value, list):
            return [argument(f"{path}.{i}", x) for i, x in enumerate(value)]
        return value

    positional = argument(f"{key}._args_", spec.get("_args_", []))
    named = {
        name: argument(f"{key}.{name}", x) for name, x in spec.items() if name not in _RESERVED
    }
    wanted = _parameters(make)
    given = {name: x for name, x in (sizes | {"trusted": trusted}).items() if name in wanted}
    try:
        if spec.get("_partial_"):
            return functools.partial(make, *positional, **given, **named)
        part = make(*positional, **given, **named)
    except Exception as error:
        if spec.get("_recursive_", True) and len(list(targets(spec))) > 1:
            with contextlib.suppress(InputError):  # a class may build its inner parts itself
                return _instantiate(key, {**spec, "_recursive_": False}, trusted, sizes)
        reason = error if _is_own(spec["_target_"]) else describe_error(error)
        extra, missing = _mismatched(make, positional, named | given)
        if extra:
            reason = f"{reason}. If another config has left it there, add '~{key}.{extra[0]}'"
        elif sizes and missing:
            reason = (
                f"{reason}. It gets its settings, and those of {', '.join(sizes)} that it names"
            )
        raise InputError(f"{key}: cannot build {spec['_target_']}: {reason}") from None
    if isinstance(spec, dict):  # what the part has looked up, so that a saved model need not
        spec.update(getattr(part, "completed_settings", {}))
    return part


def _restored(key: str, cls: Any, spec: Any, trusted: bool) -> nn.Module:
    if not trusted:
        raise InputError(f"{key} is stored as its attributes, which can name any code. {_TRUST}")
    try:
        return snapshots.restore(
            cls, spec[snapshots.STATE], lambda inner: _instantiate(key, inner, trusted, {})
        )
    except InputError:
        raise
    except Exception as error:
        reason = describe_error(error)
        raise InputError(f"{key}: cannot restore {spec['_target_']}: {reason}") from None


def _parameters(make: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """A class that takes both *args and **kwargs has its base's in their place."""
    try:
        own = inspect.signature(make).parameters
    except (ValueError, TypeError):  # a built-in function, or nothing that can be called
        return {}
    named = {name: x for name, x in own.items() if x.kind not in _STARRED}
    if len(own) - len(named) == 2 and isinstance(make, type) and make.__base__ is not None:
        return {**_parameters(make.__base__), **named}
    return own


def _mismatched(
    make: Callable[..., Any], positional: list[Any], named: dict[str, Any]
) -> tuple[list[str], list[str]]:
    """The names of the arguments that it does not take, and of those that it needs besides."""
    parameters = list(_parameters(make).values())
    takes_any = not parameters or any(x.kind == x.VAR_KEYWORD for x in parameters)
    extra = [] if takes_any else [x for x in named if x not in _parameters(make)]
    needed = (x for x in parameters[len(positional) :] if x.default is x.empty)
    return extra, [x.name for x in needed if x.kind not in _STARRED and x.name not in named]
