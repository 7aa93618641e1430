"""Runs `ssvm` in a new process that has torch and Lightning imported already, which saves seconds.

The process is forked from a server that has imported those libraries and none of this package.
"""

import functools
import logging
import multiprocessing
import os
import runpy
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

LIBRARIES = [
    "hydra",
    "matplotlib.backends.backend_agg",
    "pytorch_lightning",
    "torch.distributed.launcher",
    "torch.utils.tensorboard",
    "torchaudio",
]


def _run(arguments, variables, folder):
    from torch.distributed import launcher

    for number, name in [(1, "out"), (2, "err")]:
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_APPEND), number)
    os.environ.clear()
    os.environ.update(variables)
    launcher.LaunchConfig = functools.partial(launcher.LaunchConfig, start_method="fork")
    # As a spawned process has none of its parent's.
    os.register_at_fork(after_in_child=logging.getLogger("ssvm_torch").handlers.clear)
    sys.argv = ["ssvm", *arguments]
    runpy.run_module("ssvm_torch", run_name="__main__")


class Command:
    def __init__(self, process, folder):
        self.process, self.folder = process, folder

    def finish(self):
        """The exit status, and what it has printed to stdout and to stderr."""
        self.process.join(300)
        return self.process.exitcode, *((self.folder / x).read_text() for x in ("out", "err"))


@contextmanager
def started(arguments, variables=None):
    """The processes that the command starts are forked too, where a user's are spawned."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(LIBRARIES)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stream in ("out", "err"):
            (folder / stream).touch()
        variables = os.environ | (variables or {})
        process = context.Process(target=_run, args=(arguments, variables, folder))
        process.start()
        try:
            yield Command(process, folder)
        finally:
            process.terminate()
            process.join(60)
