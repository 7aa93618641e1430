"""Turns plain settings into frozen, typed values, and back.

A class of settings is a frozen dataclass without defaults, since those stand in the config files.
A field's annotation says all that it may hold, as in `Annotated[float, Range(0, 1)] | None`. In
place of a `Range`, a function of the key and the plain value may read the field.
"""

import contextlib
import dataclasses
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from types import NoneType, UnionType
from typing import Annotated, Any, Generic, Literal, TypeVar, Union, get_args, get_origin

from ssvm_torch.errors import InputError

Value = TypeVar("Value")

# An interpolation, such as ${oc.env:SEED}, gives text whatever the type of its key.
_TRUTHS = dict.fromkeys(("true", "yes", "y", "on", "1"), True)
_TRUTHS |= dict.fromkeys(("false", "no", "n", "off", "0"), False)


class FrozenDict(Mapping[str, Value], Generic[Value]):
    """A mapping that cannot be changed at any depth. Lists within it become tuples."""

    def __init__(self, items: Mapping[str, Any] | None = None) -> None:
        self._items = {key: _frozen(value) for key, value in (items or {}).items()}

    def __getitem__(self, key: str) -> Value:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and plain(self) == plain(other)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return f"FrozenDict({self._items})"

    def __or__(self, other: Mapping[str, Any]) -> "FrozenDict[Value]":
        return FrozenDict({**self, **other})

    def without(self, *keys: str) -> "FrozenDict[Value]":
        return FrozenDict({key: value for key, value in self.items() if key not in keys})


Spec = FrozenDict[Any]  # of a part: a class's path under `_target_`, and its arguments


def _frozen(value: Any) -> Any:
    if isinstance(value, Mapping):
        return FrozenDict(value)
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def plain(value: Any) -> Any:
    """A copy of any settings as dicts and lists, which JSON, YAML and Hydra take."""
    if dataclasses.is_dataclass(value):
        return plain(vars(value))
    if isinstance(value, Mapping):
        return {key: plain(inner) for key, inner in value.items()}
    return [plain(inner) for inner in value] if isinstance(value, list | tuple) else value


def leaves(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values of nested mappings under dotted keys, as the command line names them."""
    found: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, Mapping) and value:
            found |= leaves(value, f"{prefix}{key}.")
        else:
            found[f"{prefix}{key}"] = value
    return found


@dataclasses.dataclass(frozen=True)
class Range:
    """The finite numbers from `low` to `high`. If `open`, `low` itself is not one of them."""

    low: float
    high: float = math.inf
    open: bool = False

    def check(self, key: str, value: float) -> None:
        high_enough = value > self.low if self.open else value >= self.low
        if high_enough and value <= self.high and math.isfinite(value):
            return
        bounds = f"above {self.low}" if self.open else f"at least {self.low}"
        if self.high < math.inf:
            bounds += f" and at most {self.high}"
        raise InputError(f"{key} must be {bounds}, not {value}")


Count = Annotated[int, Range(0)]
PositiveCount = Annotated[int, Range(1)]
NonNegative = Annotated[float, Range(0)]
Positive = Annotated[float, Range(0, open=True)]
Share = Annotated[float, Range(0, 1)]


def read(kind: Any, key: str, value: Any) -> Any:
    """The plain `value` as the type `kind`. An `InputError` names the `key` that is wrong."""
    origin, inner = get_origin(kind) or kind, get_args(kind)
    if origin is Annotated:
        if not isinstance(inner[1], Range):
            return inner[1](key, value)
        number = read(inner[0], key, value)
        inner[1].check(key, number)
        return number
    if origin in (Union, UnionType):
        (other,) = (x for x in inner if x is not NoneType)
        return None if value is None else read(other, key, value)
    if origin is Literal:
        if value not in inner:
            raise InputError(f"{key} must be one of {', '.join(inner)}, not {value!r}")
        return value
    if origin is tuple:
        if not isinstance(value, list | tuple):
            raise InputError(f"{key} must be a list, such as [a,b], not {value!r}")
        return tuple(read(inner[0], key, x) for x in value)
    if origin is FrozenDict:
        items = as_mapping(key, value).items()
        if inner[0] is Any:  # the arguments of a class, whose inner keys may be numbers
            return FrozenDict(value)
        return FrozenDict({str(name): read(inner[0], f"{key}.{name}", x) for name, x in items})
    if dataclasses.is_dataclass(kind):
        return _read_fields(kind, key, as_mapping(key, value))
    return _frozen(value) if kind is Any else _read_scalar(kind, key, value)


def as_mapping(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a mapping, such as {{name:value}}, not {value!r}")
    return dict(value)


def field_types(kind: Any) -> dict[str, Any]:
    return {field.name: field.type for field in dataclasses.fields(kind)}


def check_keys(key: str, given: Iterable[str], known: Collection[str], owner: str) -> None:
    for name in given:
        if name not in known:
            path = f"{key}.{name}" if key else name
            raise InputError(f"{path}: {owner} takes these settings: {' '.join(known)}")


def _read_fields(kind: Any, key: str, given: dict[str, Any]) -> Any:
    types = field_types(kind)
    check_keys(key, given, types, key or "a run")
    prefix = f"{key}." if key else ""
    for name in types:
        if name not in given:
            raise InputError(f"{prefix}{name} is missing")
    return kind(**{name: read(types[name], prefix + name, given[name]) for name in types})


def _read_scalar(kind: type, key: str, value: Any) -> Any:
    if kind is bool and str(value).lower() in _TRUTHS:
        return _TRUTHS[str(value).lower()]
    sources = {str: (str, int, float, bool), int: (str, int), float: (str, int, float), bool: ()}
    if type(value) in sources[kind] or (kind is float and isinstance(value, float)):
        with contextlib.suppress(ValueError, OverflowError):
            return kind(value)
    wanted = {str: "text", int: "a whole number", float: "a number", bool: "true or false"}
    raise InputError(f"{key} must be {wanted[kind]}, not {value!r}")
