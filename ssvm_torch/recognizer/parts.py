"""Builds modules from their specifications: a class's path under `_target_`, and its arguments."""

import importlib
import inspect
import pkgutil
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ssvm_torch.errors import InputError

_PACKAGES = [f"ssvm_torch.{name}" for name in ("features", "scorers", "adaptation", "passes")]


def _is_own(target: str) -> bool:
    """Whether one of the packages of parts exports the class. Only that package is imported."""
    package, _, name = target.rpartition(".")
    return package in _PACKAGES and name in importlib.import_module(package).__all__


def build(key: str, spec: Any, trusted: bool, **sizes: Any) -> Any:
    """`key` names the part in errors. Of the `sizes`, a class gets those that it has arguments for.

    Unless `trusted`, nothing is imported and only this package's modules are built.
    A list of feature maps is built as one that applies them in turn.
    """
    if isinstance(spec, list) and spec and "input_size" in sizes and "num_labels" not in sizes:
        return _Pipeline(key, spec, trusted, sizes)
    sizes["trusted"] = trusted
    if not isinstance(spec, Mapping) or not isinstance(target := spec.get("_target_"), str):
        raise InputError(f"{key} must give the path of a class under _target_")
    if not trusted and not _is_own(target):
        raise InputError(
            f"{key} is {target}, which is not part of ssvm_torch. If you trust the model's "
            "source, pass --trusted, or trusted=True in Python"
        )
    arguments = {name: value for name, value in spec.items() if name != "_target_"}
    try:
        make = pkgutil.resolve_name(target)
        wanted = inspect.signature(make).parameters
        part = make(**{name: size for name, size in sizes.items() if name in wanted}, **arguments)
    except (ImportError, AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{key}: cannot build {target}: {error}") from None
    if not isinstance(part, nn.Module):
        raise InputError(f"{key}: {target} is not a torch.nn.Module")
    if isinstance(spec, dict):  # what the part has looked up, so that a saved model need not
        spec.update(getattr(part, "completed_settings", {}))
    return part


class _Pipeline(nn.ModuleList):
    def __init__(self, key: str, specs: list[Any], trusted: bool, sizes: dict[str, Any]) -> None:
        super().__init__()
        self.output_size = sizes["input_size"]
        for i, spec in enumerate(specs):
            self.append(
                build(f"{key}.{i}", spec, trusted, **sizes | {"input_size": self.output_size})
            )
            self.output_size = self[-1].output_size
        if all(hasattr(part, "context") for part in self):
            self.context = sum(part.context for part in self)  # type: ignore[misc]

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        for part in self:
            x = part(x, lengths)
        return x
