"""`ssvm_torch.train`: a run within a program or a notebook, which it leaves as it found it."""

import argparse
import contextlib
import multiprocessing
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NoReturn

import torch
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import open_dict

from ssvm_torch import forking
from ssvm_torch.defaults import CONFIGS
from ssvm_torch.errors import InputError
from ssvm_torch.training.run import messages
from ssvm_torch.training.run.arguments import SWEEP_FLAGS, explaining, for_hydra, quoted
from ssvm_torch.training.run.request import Request
from ssvm_torch.training.run.result import Run
from ssvm_torch.training.run.stopping import Terminated
from ssvm_torch.training.run.training import carry_out

# Runs share torch's random generator and Hydra's state, so those of several threads wait in line.
_ONE_RUN = forking.Lock()


def train(*overrides: str) -> Run:
    """Trains a recogniser, as `ssvm train` does with the same arguments.

    It can be called again and again, and from any thread; calls from several threads run one after
    the other. Progress goes to the logger "ssvm_torch", or to standard error if the program has not
    set up logging. A wrong setting or file is a `ValueError`, and a full disk an `OSError`.

    Args:
        *overrides: The command's arguments, one string each and without the shell's quotes, such
            as "experiment=tdnn" or "solver.lr=1e-4". `--config-dir`, `--config-path` and
            `--config-name` work too. `--multirun` is refused, since a call gives one run; write
            a loop instead.

    Returns:
        The finished run, with its `model`, `metrics` and `folder`.

    Example:
        >>> import ssvm_torch as ssvm
        >>> run = ssvm.train("trainer.max_epochs=0", "tuning.scales=[]", "run_dir=runs/baseline")
        >>> run.metrics["test/per"] < 50, run.model.units, run.folder.name
        (True, 'phones', 'baseline')
    """
    # Python starts a run's other processes by importing the main script in each.
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise InputError('with several processes, call train under `if __name__ == "__main__":`')
    with _ONE_RUN, messages.shown(), _torch_as_new():
        try:
            return carry_out(_request(overrides))
        except Terminated as stop:  # of a run with several processes, which takes that signal
            raise InterruptedError(f"stopped by SIGTERM; {stop.advice}") from None


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"train: {message}")


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    for argument in arguments:
        if not isinstance(argument, str):
            raise InputError(f'train takes strings such as "seed=1", one each, not {argument!r}')
        if argument in SWEEP_FLAGS:
            raise InputError(f"train gives one run, so in place of {argument} call it in a loop")
    parser = _Parser(add_help=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("--config-path", "-cp", default=CONFIGS)
    parser.add_argument("--config-name", "-cn", default="train")
    return parser.parse_intermixed_args(for_hydra(arguments))


def _request(arguments: Sequence[str]) -> Request:
    given = _parse(arguments)
    folders = [Path(x).expanduser().absolute() for x in (given.config_path, given.config_dir) if x]
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder of configs")
    name = given.config_name.removesuffix(".yaml")
    if not (folders[0] / f"{name}.yaml").is_file():  # Hydra looks for this one in the first only
        folders.reverse()
    overrides = list(given.overrides)
    if len(folders) > 1:
        overrides.append(f"hydra.searchpath=[{quoted(f'file://{folders[1]}')}]")
    with explaining(), _hydra_as_new(), initialize_config_dir(str(folders[0]), version_base="1.3"):
        config = compose(name, overrides, return_hydra_config=True)
        HydraConfig.instance().set_config(config)
        job = config.copy()
        with open_dict(job):
            del job["hydra"]
        return Request.of_job(job)


@contextlib.contextmanager
def _hydra_as_new() -> Iterator[None]:
    """The caller may be a Hydra application itself."""
    hydra, config = GlobalHydra.instance().hydra, HydraConfig.instance().cfg
    GlobalHydra.instance().clear()
    try:
        yield
    finally:
        GlobalHydra.instance().hydra = hydra
        HydraConfig.instance().cfg = config


@contextlib.contextmanager
def _torch_as_new() -> Iterator[None]:
    """Gives the run torch's usual modes, and the caller its own and its random numbers back."""
    dtype, benchmark = torch.get_default_dtype(), torch.backends.cudnn.benchmark
    deterministic = torch.get_deterministic_debug_mode()  # trainer.deterministic sets it
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    torch.set_default_dtype(torch.float32)
    try:
        with torch.random.fork_rng(gpus), torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_default_dtype(dtype)
        torch.set_deterministic_debug_mode(deterministic)
        torch.backends.cudnn.benchmark = benchmark
