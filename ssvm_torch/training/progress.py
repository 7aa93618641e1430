"""The long stages of a run outside Lightning's loop: their checkpoints, bars and curves.

A stage's result is kept in the run folder until the run has finished. Outside `recording`, as in a
program that calls EM itself, nothing is kept or drawn.
"""

import contextlib
import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import torch
from tqdm import tqdm

from ssvm_torch import ranks
from ssvm_torch.corpora.cache import digest
from ssvm_torch.training.events import Writer
from ssvm_torch.training.tensor_files import Damaged, read_tensors, write_tensors

log = logging.getLogger(__name__)

X = TypeVar("X")

_VERSION = 3  # of what the stages compute; another release's results are computed again


@dataclass
class _Record:
    folder: Path
    identity: Any
    curves: Writer | None
    steps: Counter[str] = field(default_factory=Counter)


_record: ContextVar[_Record | None] = ContextVar("record", default=None)


@contextlib.contextmanager
def recording(folder: Path, identity: Any, curves: Path | None) -> Iterator[None]:
    """`identity` is plain data that holds all that the stages depend on. Only rank 0's counts."""
    token = _record.set(_Record(folder, identity, Writer(curves) if curves else None))
    try:
        yield
    finally:
        _record.reset(token)


def stage(name: str, compute: Callable[[], X], depends_on: Any = None) -> X:
    """The result of `compute`, which must be tensors and plain data, or that of an earlier try.

    So the caller must take all that the stage changes from the result. The random generator is
    left as the stage left it. Every process must make the same calls.
    """
    if (record := _record.get()) is None:
        return compute()
    path = record.folder / f"{digest([_VERSION, record.identity, name, depends_on])}.pt"
    if (saved := ranks.from_first(None if ranks.rank() else _read(path))) is not None:
        log.info("Keeping the finished stage: %s", name)
        torch.set_rng_state(saved["random"])
        return saved["result"]
    result = compute()
    if ranks.rank() == 0:
        write_tensors(path, {"result": result, "random": torch.get_rng_state()})
    return result


def _read(path: Path) -> dict[str, Any] | None:
    try:
        return read_tensors(path, ("result", "random")) if path.exists() else None
    except Damaged:
        log.warning("%s is damaged, so its stage is done again", path)
        return None


def draw(curve: str, value: float) -> None:
    """Adds a point to a curve in TensorBoard."""
    if (record := _record.get()) is None or record.curves is None or ranks.rank():
        return
    record.steps[curve] += 1
    record.curves.add_scalar(curve, value, record.steps[curve])
    record.curves.flush()


def bar(items: Iterable[X], label: str, total: int | None = None) -> "tqdm[X]":
    """Shows the progress and the time left, on a terminal."""
    hidden = ranks.rank() > 0 or None
    return tqdm(items, label, total, leave=False, file=sys.stderr, disable=hidden)
