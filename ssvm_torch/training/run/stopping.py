"""SIGTERM, with which a job scheduler asks a run to stop.

A run stops at once, and writes no checkpoint then: it could be in the middle of a step, and
its last one is at most `trainer.checkpoint_minutes` old. This module imports no torch.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

STATUS = 128 + signal.SIGTERM
_GRACE_SECONDS = 25  # SLURM sends SIGKILL after 30


class Terminated(SystemExit):
    """SIGTERM has arrived. `advice` says how to go on."""

    def __init__(self) -> None:
        super().__init__(STATUS)
        self.advice = "give the same command with resume=true to go on"


def on_main_thread() -> bool:
    """No other thread can set a signal's handler."""
    return threading.current_thread() is threading.main_thread()


@contextmanager
def on_sigterm() -> Iterator[None]:
    """Within this, the first SIGTERM raises `Terminated`, and later ones let the cleanup finish."""
    if not on_main_thread():
        yield
        return
    # Python drops an exception that is raised in a finaliser, and a cleanup may wait for a peer.
    deadline = threading.Timer(_GRACE_SECONDS, os._exit, [STATUS])
    deadline.daemon = True

    def stop(*_: Any) -> None:
        if deadline.ident is None:
            deadline.start()
            # A loader's workers get the signal too, and torch would report their end as a fault.
            signal.signal(signal.SIGCHLD, lambda *_: None)
            raise Terminated

    try:
        with keeping_handlers():
            signal.signal(signal.SIGTERM, stop)
            yield
    except Exception:
        if deadline.ident is None:
            raise
        raise Terminated from None  # a library has wrapped it, or a peer has left first
    finally:
        deadline.cancel()


@contextmanager
def postponed() -> Iterator[None]:
    """SIGTERM waits until the end of this, since an import cannot be broken off safely."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def keeping_handlers() -> Iterator[None]:
    """Puts back the handlers of the signals that end a process."""
    if not on_main_thread():
        yield
        return
    numbers = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT)
    before = {number: signal.getsignal(number) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            if handler is not None and signal.getsignal(number) is not handler:
                signal.signal(number, handler)
