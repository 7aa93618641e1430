"""Loads the extension modules and picks the widest instruction set that the processor runs."""

import functools
import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from ssvm_torch.ops import openmp


def _load(name: str) -> ModuleType:
    try:
        return importlib.import_module(f"ssvm_torch.ops._{name}")
    except ModuleNotFoundError as error:
        raise ImportError(
            "the compiled kernels of ssvm_torch are missing: in a source checkout, "
            "run `pip install -e .` first"
        ) from error


core = _load("core")
openmp.end_threads_at_forks()
INSTRUCTION_SETS: tuple[str, ...] = tuple(core.instruction_sets())
_chosen = os.environ.get("SSVM_INSTRUCTION_SET") or INSTRUCTION_SETS[0]


def instruction_set() -> str:
    return _chosen


@contextmanager
def using(name: str) -> Iterator[None]:
    """Runs the enclosed searches on another instruction set, to compare it with the rest."""
    global _chosen
    before = _chosen
    _chosen = name
    try:
        yield
    finally:
        _chosen = before


@functools.cache
def _vector_module(name: str) -> ModuleType:
    if name not in INSTRUCTION_SETS:
        raise ValueError(
            f"SSVM_INSTRUCTION_SET is {name!r}; this processor runs {', '.join(INSTRUCTION_SETS)}"
        )
    return _load(name)


def kernel(search: str) -> Callable[..., Any]:
    return getattr(_vector_module(_chosen), search)
