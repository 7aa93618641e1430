"""Keeps a second run, or a second sweep, out of a folder. This module imports no torch."""

import contextlib
import fcntl
import logging
import os
from collections.abc import Iterator
from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.files import naming_errors

log = logging.getLogger(__name__)

_FILE = ".lock"  # a file, since NFS cannot lock a folder


_held: set[int] = set()


def _let_go() -> None:
    """A loader's workers outlive a killed run by some seconds, and must not keep its lock."""
    while _held:
        os.close(_held.pop())


os.register_at_fork(after_in_child=_let_go)


class Taken(InputError):
    """The folder is another run's."""


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Makes the folder, and takes it away again if it stays empty. A kill ends the lock too."""
    made = [x for x in (folder, *folder.parents) if not x.exists()]
    try:
        handle = _acquire(folder)
        try:
            _held.add(handle)
            yield
        finally:
            if handle in _held:
                _held.remove(handle)
                (folder / _FILE).unlink(missing_ok=True)
                os.close(handle)
    finally:
        with contextlib.suppress(OSError):  # at the first that is not empty
            for path in made:
                path.rmdir()


@contextlib.contextmanager
def locked_sweep(folder: Path, resume: bool) -> Iterator[None]:
    """The folder that holds a sweep's runs, each of which locks its own too."""
    with locked(folder), naming_errors(folder):  # Hydra writes its record there
        if (folder / "multirun.yaml").exists() and not resume:
            raise Taken(f"run_dir: {folder} holds an earlier sweep; choose another folder")
        yield


def _acquire(folder: Path) -> int:
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            handle = os.open(folder / _FILE, os.O_RDWR | os.O_CREAT, 0o666)
        except FileNotFoundError:
            if folder.exists():
                raise
            continue  # a run that was refused has just taken the folder away
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(handle)
            raise Taken(f"run_dir: another run is still working in {folder}") from None
        except OSError as error:
            log.warning("%s cannot be locked, so keep other runs out: %s", folder, error.strerror)
            return handle
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(handle), os.stat(folder / _FILE)):
                return handle
        os.close(handle)  # its last holder has deleted this file, so it keeps nobody out
