"""Keeps the kernels working in the child of a fork, which has only the thread that forked.

GNU OpenMP keeps its threads between calls, and in a child it would wait for them for ever. So they
are ended just before a fork, and each process starts new ones when it next needs them. They are
torch's threads too, so torch's own operations work in the child as well.
"""

import ctypes
import os
import threading

import torch

_PAUSE_SOFT = 1  # OpenMP 5.0's omp_pause_soft, which keeps the settings
_pause = getattr(ctypes.CDLL(None), "omp_pause_resource_all", None)  # in torch's OpenMP
_forking_thread = threading.local()


def end_threads_at_forks() -> None:
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def _before_fork() -> None:
    # A process on one thread may itself be a child that has lost OpenMP's threads, such as a
    # DataLoader's worker. Ending those would hang, and its own child has no use for them.
    if torch.get_num_threads() == 1:
        _forking_thread.leaves_threads = False
    else:
        _forking_thread.leaves_threads = _pause is None or _pause(_PAUSE_SOFT) != 0


def _in_child() -> None:
    if _forking_thread.leaves_threads:  # an older OpenMP could not end them
        torch.set_num_threads(1)
