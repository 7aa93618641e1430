"""The processes of a run. With a single one, every function here is trivial."""

import atexit
import datetime
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

X = TypeVar("X")


def join() -> None:
    """Connects the processes that torchrun has started. Lightning then uses the same group."""
    if dist.is_torchelastic_launched() and int(os.environ["WORLD_SIZE"]) > 1 and count() == 1:
        backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
        # The others wait while the first computes the features of a whole corpus.
        dist.init_process_group(backend, timeout=datetime.timedelta(days=1))
        atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
        if rank():
            logging.getLogger("ssvm_torch").setLevel(logging.ERROR)


def count() -> int:
    return dist.get_world_size() if dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if dist.is_initialized() else 0


def gather(value: X) -> list[X]:
    """Every process's value, in order."""
    values: list[Any] = [value] * count()
    if count() > 1:
        dist.all_gather_object(values, value)
    return values


def from_first(value: X) -> X:
    values = [value]
    if count() > 1:
        dist.broadcast_object_list(values)
    return values[0]


def merged(part: dict[int, X]) -> dict[int, X]:
    return {key: value for each in gather(part) for key, value in each.items()}


def add_up(x: Tensor) -> Tensor:
    """Replaces x by its sum over the processes."""
    if count() > 1:
        dist.all_reduce(x)
    return x


@contextmanager
def first_goes_first() -> Iterator[None]:
    """The others enter when the first has left, and so find what it has written."""
    if rank():
        gather(None)
    yield
    if not rank():
        gather(None)
