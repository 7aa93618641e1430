"""`ssvm train`, the Hydra application."""

import contextlib
import math
import os
import shlex
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from ssvm_torch.cli import collect_as_usual, report
from ssvm_torch.cli.tables import print_table
from ssvm_torch.defaults import CONFIGS
from ssvm_torch.errors import InputError
from ssvm_torch.training.run import stopping
from ssvm_torch.training.run.arguments import explaining, for_hydra
from ssvm_torch.training.run.lock import locked_sweep

# Hydra builds the callback that takes a sweep's lock, and does not call it again after an error.
_until_the_end = contextlib.ExitStack()


class _BadInput(BaseException):
    """Carries an error past Hydra, which would print all the arguments above its message."""


def run(arguments: Namespace) -> int:
    argv = ["ssvm train", *for_hydra(arguments.overrides)]
    application = hydra.main(str(CONFIGS), "train", version_base="1.3")(_job)
    # With this variable set, Hydra leaves the reporting of errors to its caller.
    with patch.object(sys, "argv", argv), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        try:
            with explaining(), stopping.on_sigterm(), _until_the_end:
                application()
        except _BadInput as carrier:
            raise carrier.args[0] from None
        except stopping.Terminated as stop:
            print(f"ssvm: stopped by SIGTERM; {stop.advice}", file=sys.stderr)
            return stopping.STATUS
    return 0


def _job(config: DictConfig) -> float:
    """Returns the dev error, for sweepers that search."""
    with stopping.postponed():
        from ssvm_torch import ranks
        from ssvm_torch.training.run.request import Request
        from ssvm_torch.training.run.training import carry_out

    collect_as_usual()
    sweep = HydraConfig.get().mode == RunMode.MULTIRUN
    try:
        finished = carry_out(Request.of_job(config))
    except (InputError, OSError) as error:
        if sweep:  # where the arguments say which run has failed
            raise
        raise _BadInput(error) from None
    except stopping.Terminated:
        if sweep:  # whose advice is for the whole sweep, not for this run's folder
            raise stopping.Terminated from None
        raise
    if ranks.rank() == 0:
        _print_metrics(finished.metrics)
        _print_places(finished.folder)
    return next((x for name, x in finished.metrics.items() if name.startswith("dev/")), math.nan)


def _print_metrics(metrics: dict[str, float]) -> None:
    columns = [name for name in metrics if name.startswith(("dev/", "test/"))]
    prefixes = {
        "baseline": "baseline/",
        "trained": "",
        "baseline, greedy": "baseline/greedy/",
        "trained, greedy": "greedy/",
    }
    rows = [
        [title, *(metrics.get(prefix + name, "-") for name in columns)]
        for title, prefix in prefixes.items()
        if columns and prefix + columns[0] in metrics
    ]
    if rows:
        print_table(["error %", *columns], rows)
    if trained := [f"{name} {x:.6g}" for name, x in metrics.items() if name.startswith("train/")]:
        print(", ".join(trained))


def _print_places(folder: Path) -> None:
    if folder.is_relative_to(Path.cwd()):
        folder = folder.relative_to(Path.cwd())
    print(f"\nModel:  {folder / 'model'}")
    if (folder / "tensorboard").is_dir():
        print(f"Curves: tensorboard --logdir {shlex.quote(str(folder))}")


class KeepEarlierSweep(Callback):
    """Stops a sweep before Hydra writes over the record of another."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        try:
            _until_the_end.enter_context(locked_sweep(Path(str(config.run_dir)), config.resume))
        except (InputError, OSError) as error:
            report(error)
            raise SystemExit(1) from None  # Hydra would turn an ordinary exception into a warning
