"""The processes of a run. With a single one, every function here is trivial."""

import atexit
import datetime
import logging
import os
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ssvm_torch.errors import InputError

X = TypeVar("X")
Key = TypeVar("Key")
_TIMEOUT = datetime.timedelta(days=1)  # for the slowest process to finish its share of a stage
_BETWEEN_SIGNS = 60.0  # seconds
_SPECIAL_STEPS = 0xFFFFFFF0  # SLURM numbers a batch script and the shell of salloc from here up


def join() -> None:
    """Connects the processes that torchrun or srun has started. Lightning uses the same group."""
    if count() > 1:
        return
    if (tasks := srun_tasks()) > 1:
        os.environ.update(_as_under_torchrun(tasks))
    elif not dist.is_torchelastic_launched() or int(os.environ["WORLD_SIZE"]) == 1:
        return
    backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
    dist.init_process_group(backend, timeout=_TIMEOUT)
    atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
    if tasks > 1:
        node = os.environ["GROUP_RANK"]
        os.environ["LOCAL_WORLD_SIZE"] = str(gather(node).count(node))
    if rank():
        logging.getLogger("ssvm_torch").setLevel(logging.ERROR)


def srun_tasks() -> int:
    """How many copies of this command srun has started; 1 if it was started in another way.

    SLURM_NTASKS alone does not tell, since a batch script has it too, and runs only once.
    """
    step = os.environ.get("SLURM_STEP_ID", "")
    shell = "SLURM_PTY_PORT" in os.environ  # srun --pty bash
    if dist.is_torchelastic_launched() or shell or not step.isdigit():
        return 1
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS", "1")
    return int(tasks) if int(step) < _SPECIAL_STEPS else 1


def first_host(nodes: str) -> str:
    """The first name in one of SLURM's lists: "gpu07" of "gpu[07-09,12],cpu1"."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]


def _as_under_torchrun(tasks: int) -> dict[str, str]:
    """The variables that torchrun would set, from those of srun."""
    given = os.environ
    try:
        nodes = given.get("SLURM_STEP_NODELIST") or given.get("SLURM_NODELIST")
        # Jobs and steps that share a machine need different ports.
        port = 15000 + (int(given["SLURM_JOB_ID"]) + 997 * int(given["SLURM_STEP_ID"])) % 10000
        return {
            "WORLD_SIZE": str(tasks),
            "RANK": given["SLURM_PROCID"],
            "LOCAL_RANK": given["SLURM_LOCALID"],
            "GROUP_RANK": given["SLURM_NODEID"],
            "MASTER_ADDR": given.get("MASTER_ADDR")
            or first_host(nodes or given["SLURM_JOB_NODELIST"]),
            "MASTER_PORT": given.get("MASTER_PORT", str(port)),
        }
    except KeyError as error:
        raise InputError(f"srun has started {tasks} tasks, but {error} is not set") from None


def count() -> int:
    return dist.get_world_size() if dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if dist.is_initialized() else 0


def own(items: Sequence[X]) -> list[X]:
    """This process's share."""
    return list(items[rank() :: count()])


def shares() -> list[slice]:
    """This process's part of a list: among all the processes, among this machine's, and alone."""
    local = int(os.environ.get("LOCAL_RANK", 0)), int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    teams = [(rank(), count()), local, (0, 1)] if count() > 1 else [(0, 1)]
    return [slice(place, None, size) for place, size in teams]


def gather(value: X) -> list[X]:
    """Every process's value, in order."""
    values: list[Any] = [value] * count()
    if count() > 1:
        dist.all_gather_object(values, value)
    return values


def each(value: X) -> Iterator[X]:
    """The same one at a time, for values that are too large to hold together."""
    return (_from(source, value) for source in range(count()))


def from_first(value: X) -> X:
    return _from(0, value)


def _from(source: int, value: X) -> X:
    values = [value]
    if count() > 1:
        dist.broadcast_object_list(values, source)
    return values[0]


def merged(part: dict[Key, X]) -> dict[Key, X]:
    return {key: value for other in gather(part) for key, value in other.items()}


def add_up(x: Tensor) -> Tensor:
    """Replaces x by its sum over the processes."""
    if count() > 1:
        dist.all_reduce(x)
    return x


@contextmanager
def first_goes_first() -> Iterator[None]:
    """The others enter when the first has left, and so find what it has written.

    It may take any time, but must call no collective. If it meets bad input, they raise that too.
    """
    if rank():
        while (problem := from_first(None)) is None:
            pass
        if problem:
            raise InputError(problem)
        yield
        return
    try:
        with _signs_of_life():
            yield
    except (InputError, OSError) as error:
        from_first(str(InputError.of(error)))
        raise
    from_first("")


@contextmanager
def _signs_of_life() -> Iterator[None]:
    """Meanwhile the first process sends None now and then, so that no wait reaches the timeout."""
    if count() == 1:
        yield
        return
    done = threading.Event()

    def send() -> None:
        with suppress(RuntimeError):  # a process has left, which the next collective reports
            while not done.wait(_BETWEEN_SIGNS):
                from_first(None)

    sender = threading.Thread(target=send, daemon=True)
    sender.start()
    try:
        yield
    finally:
        done.set()
        sender.join()


@contextmanager
def in_step(together: bool = True) -> Iterator[None]:
    """All leave this together. If one meets bad input within it, they all raise its error."""
    if not together:
        yield
        return
    try:
        yield
    except (InputError, OSError) as error:
        gather(str(InputError.of(error)))
        raise
    if problem := next(filter(None, gather("")), None):
        raise InputError(problem)
