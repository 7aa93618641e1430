"""Keeps the package working in the child of a fork, which has only the thread that forked.

GNU OpenMP keeps its threads between calls, and in a child it would wait for them for ever. So they
are ended just before a fork, and each process starts new ones when it next needs them. They are
torch's threads too, so torch's own operations work in the child as well.
"""

import ctypes
import functools
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import torch

_Value = TypeVar("_Value")

_PAUSE_SOFT = 1  # OpenMP 5.0's omp_pause_soft, which keeps the settings
_pause_openmp = getattr(ctypes.CDLL(None), "omp_pause_resource_all", None)
_forking_thread = threading.local()
_locks: "weakref.WeakSet[Lock]" = weakref.WeakSet()


class Lock:
    """A reentrant lock for `with`. If another thread holds it at a fork, the child's is free."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        _locks.add(self)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: Any) -> None:
        self._lock.release()

    def _free_in_child(self) -> None:
        if self._lock.acquire(blocking=False):
            self._lock.release()
        else:
            self._lock = threading.RLock()


class cached_property(functools.cached_property[_Value]):
    """That of functools, whose lock on Python 3.11 a child could otherwise wait for."""

    def __init__(self, function: Callable[[Any], _Value]) -> None:
        super().__init__(function)
        self.lock = Lock()


def _before_fork() -> None:
    # A process on one thread may itself be a child that has lost OpenMP's threads, such as a
    # DataLoader's worker. Ending those would hang, and its own child has no use for them.
    if torch.get_num_threads() == 1:
        _forking_thread.leaves_threads = False
    else:
        _forking_thread.leaves_threads = _pause_openmp is None or _pause_openmp(_PAUSE_SOFT) != 0


def _in_child() -> None:
    if _forking_thread.leaves_threads:  # an older OpenMP could not end them
        torch.set_num_threads(1)
    for lock in _locks:
        lock._free_in_child()


os.register_at_fork(before=_before_fork, after_in_child=_in_child)
