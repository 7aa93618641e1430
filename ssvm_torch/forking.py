"""Locks that work in the child of a fork, which has only the thread that forked."""

import functools
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

_Value = TypeVar("_Value")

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


def _free_locks() -> None:
    for lock in _locks:
        lock._free_in_child()


os.register_at_fork(after_in_child=_free_locks)
