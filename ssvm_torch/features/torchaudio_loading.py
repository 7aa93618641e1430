"""Imports torchaudio, with or without its binary.

That binary fits only some builds of torch. All that this package takes from torchaudio is written
in Python, and gives the same numbers without it.
"""

import contextlib
import functools
import importlib
import sys
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

import torch

from ssvm_torch import forking
from ssvm_torch.errors import InputError

_FAILURES = ImportError, OSError, RuntimeError, AttributeError
# What torchaudio asks to learn whether it has a binary. Older versions ask the second alone.
_QUESTIONS = {
    "torchaudio._extension.utils": "_load_lib",
    "torchaudio._internal.module_utils": "is_module_available",
}
_LOCK = forking.Lock()


@functools.cache
def import_torchaudio() -> ModuleType:
    with _LOCK:
        try:
            return importlib.import_module("torchaudio")
        except _FAILURES as error:
            problem = error
        with contextlib.suppress(*_FAILURES), _without_binary():
            return importlib.import_module("torchaudio")
    raise InputError(
        f"torchaudio does not load beside torch {torch.__version__} ({problem}); "
        "install a matching pair with `pip install --upgrade torch torchaudio`"
    )


@contextlib.contextmanager
def _without_binary() -> Iterator[None]:
    for name in [x for x in sys.modules if x.startswith("torchaudio.")]:
        del sys.modules[name]  # what the failed import has left
    finder = _Finder()
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in _QUESTIONS else None
        if spec is not None and spec.origin is not None:
            spec.loader = _Loader(name, spec.origin)
        return spec


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        question = _QUESTIONS[self.name]
        ask = vars(module).get(question)
        if ask is not None:
            vars(module)[question] = lambda *names: "torchaudio" not in names[0] and ask(*names)
