"""Starts the processes of a run on this machine, through torchrun's own launcher.

Lightning's launcher would run the command line again in each process, and with it a whole sweep.
"""

import logging
import os
import signal
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path

import torch
from torch.distributed.elastic.multiprocessing.api import DefaultLogsSpecs, SignalException
from torch.distributed.elastic.multiprocessing.errors import ChildFailedError
from torch.distributed.launcher import LaunchConfig, elastic_launch

from ssvm_torch.errors import InputError
from ssvm_torch.files import write_text
from ssvm_torch.training.run import messages
from ssvm_torch.training.run.stopping import Terminated, keeping_handlers, on_sigterm
from ssvm_torch.training.settings import Settings

Work = Callable[[Settings], dict[str, float]]


def launch(work: Work, settings: Settings, processes: int) -> dict[str, float]:
    """Returns the first process's result. An `InputError` in any of them is raised here, once."""
    launchers = ("torch.distributed.elastic", "torch.multiprocessing.spawn")
    names = [launchers[0], *(x for x in logging.root.manager.loggerDict if x.startswith(launchers))]
    silent = messages.at_levels(dict.fromkeys(names, logging.CRITICAL))
    with silent, tempfile.TemporaryDirectory() as folder:
        options = LaunchConfig(
            min_nodes=1,
            max_nodes=1,
            nproc_per_node=processes,
            logs_specs=DefaultLogsSpecs(log_dir=folder),
            run_id=uuid.uuid4().hex,
            rdzv_backend="c10d",
            rdzv_endpoint="127.0.0.1:0",
            local_addr="127.0.0.1",
            max_restarts=0,
        )
        threads = max(torch.get_num_threads() // processes, 1)
        try:
            with keeping_handlers():
                return elastic_launch(options, _work)(work, settings, threads, Path(folder))[0]
        except SignalException as error:
            raise Terminated if error.sigval == signal.SIGTERM else KeyboardInterrupt from None
        except ChildFailedError as error:
            killed = error.get_first_failure()[1].exitcode == -signal.SIGTERM
            if killed or Path(folder, "terminated").exists():
                raise Terminated from None
            for message in sorted(Path(folder).glob("*.message")):
                raise InputError(message.read_text("utf-8")) from None
            for message in sorted(Path(folder).glob("*.failure")):
                raise OSError(message.read_text("utf-8")) from None
            raise


def _work(work: Work, settings: Settings, threads: int, folder: Path) -> dict[str, float]:
    torch.set_num_threads(threads)
    try:
        with messages.on_stderr(), on_sigterm():
            return work(settings)
    except Terminated:
        (folder / "terminated").touch()
        raise
    except (InputError, OSError) as error:
        kind = "message" if isinstance(error, InputError) else "failure"
        write_text(folder / f"{os.environ['RANK']}.{kind}", str(InputError.of(error)))
        raise
