"""`ssvm train`, the Hydra application."""

import math
import os
import re
import shlex
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any, cast
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from ssvm_torch.cli import recipes, report
from ssvm_torch.cli.tables import print_table
from ssvm_torch.errors import InputError
from ssvm_torch.training.run import stopping

_PACKAGE = Path(__file__).parents[1]
# A source checkout keeps the configs beside the package, and a wheel inside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
_PATH_KEYS = r"run_dir|init_from|data\.(?:root|cache_dir|noise|lexicon|language_model)"


class _BadInput(BaseException):
    """Carries an error past Hydra, which would print all the arguments above its message."""


def run(arguments: Namespace) -> int:
    rest = [x for x in arguments.overrides if x not in ("-m", "--multirun")]
    sweep = len(rest) < len(arguments.overrides)  # Hydra refuses the flag between two overrides
    first = next((i for i, x in enumerate(rest) if re.match("[^-].*=", x)), 0)  # after any flags
    rest[first:first] = recipes.inherited(rest, CONFIGS)
    argv = ["ssvm train", *["--multirun"] * sweep, *(_quote_path(x, sweep) for x in rest)]
    application = hydra.main(str(CONFIGS), "train", version_base="1.3")(_job)
    # With this variable set, Hydra leaves the reporting of errors to its caller.
    with patch.object(sys, "argv", argv), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        try:
            with stopping.on_sigterm():
                application()
        except _BadInput as carrier:
            raise carrier.args[0] from None
        except stopping.Terminated as stop:
            print(f"ssvm: stopped by SIGTERM; {stop.advice}", file=sys.stderr)
            return stopping.STATUS
        except (HydraException, OmegaConfBaseException, YAMLError) as error:
            raise InputError(_explain(error)) from None
    return 0


def _job(config: DictConfig) -> float:
    with stopping.postponed():
        from ssvm_torch import ranks
        from ssvm_torch.training.run.folder import save_pending_settings
        from ssvm_torch.training.run.training import train

    if sweep := HydraConfig.get().mode == RunMode.MULTIRUN:
        config.run_dir = HydraConfig.get().runtime.output_dir
    choices = HydraConfig.get().runtime.choices
    config.recipe = {group: choices[group] for group in recipes.GROUPS if choices.get(group)}
    named = any("criterion.margin=" in x for x in HydraConfig.get().overrides.task)
    if choices.get("criterion") in ("cml", "mbr", "mce") and not named:
        with open_dict(config):  # these take none, but an experiment may have set one
            config.criterion.pop("margin", None)
    config = _resumed(config)
    try:
        metrics = train(config)
    except (InputError, OSError) as error:
        if sweep:  # where the arguments say which run has failed
            raise
        raise _BadInput(error) from None
    except stopping.Terminated as stop:
        if not sweep:
            if ranks.rank() == 0:
                save_pending_settings(Path(str(config.run_dir)).expanduser(), config)
            folder_argument = shlex.quote(f"run_dir={config.run_dir}")
            stop.advice = f"go on with: ssvm train {folder_argument} resume=true"
        raise
    columns = [name for name in metrics if name.startswith(("dev/", "test/"))]
    dev_error = next((metrics[x] for x in columns if x.startswith("dev/")), math.nan)
    if ranks.rank():
        return dev_error
    rows = [
        [title, *(metrics.get(prefix + name, "-") for name in columns)]
        for title, prefix in (("baseline", "baseline/"), ("trained", ""))
        if columns and prefix + columns[0] in metrics
    ]
    if rows:
        print_table(["error %", *columns], rows)
    if trained := [f"{name} {x:.6g}" for name, x in metrics.items() if name.startswith("train/")]:
        print(", ".join(trained))
    folder = Path(str(config.run_dir))
    print(f"\nModel:  {folder / 'model'}")
    if config.trainer.get("logger") in (None, True):
        print(f"Curves: tensorboard --logdir {shlex.quote(str(folder))}")
    return dev_error  # for sweepers that search


def _resumed(config: DictConfig) -> DictConfig:
    """With nothing but `resume=true` and its folder, a run gets its own settings back."""
    from ssvm_torch.training.run.folder import CORPUS_PATHS, FREE_ON_RESUME, saved_settings

    keys = [x.split("=")[0].lstrip("+") for x in HydraConfig.get().overrides.task]
    others = {x for x in keys if not x.startswith(FREE_ON_RESUME)}
    if config.resume is not True or others - set(CORPUS_PATHS):
        return config
    folder = Path(str(config.run_dir)).expanduser()
    if (path := saved_settings(folder)) is None:
        if others:  # it names a corpus, and so is a whole command
            return config
        raise InputError(
            f"resume: there is no {folder / 'config.yaml'}; give the run's whole command again"
        )
    saved = cast(DictConfig, OmegaConf.load(path))
    for key in keys:
        OmegaConf.update(saved, key, OmegaConf.select(config, key), merge=False)
    return saved


def _quote_path(override: str, sweep: bool) -> str:
    """Hydra's grammar refuses spaces, accents and brackets, which paths do hold."""
    match = re.fullmatch(rf"({_PATH_KEYS})=([^'\"].*)", override)
    if not match or match[2] == "null":
        return override
    values = match[2].split(",") if sweep else [match[2]]
    return f"{match[1]}=" + ",".join("'" + value.replace("'", "\\'") + "'" for value in values)


def _explain(error: Exception) -> str:
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        return f"there is no {group} {name!r}; choose from {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read the argument {error.override!r}: {error.message.splitlines()[0]}"
    lines = (str(error) or str(error.__cause__)).split("\n\n")[0].splitlines()
    return " ".join(x.strip() for x in lines if not x.startswith("See https")).strip()


class KeepEarlierSweep(Callback):
    """Stops a sweep before Hydra writes over the record of an earlier one."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        folder = Path(str(config.run_dir))
        if (folder / "multirun.yaml").exists() and not config.resume:
            report(InputError(f"run_dir: {folder} holds an earlier sweep; choose another folder"))
            raise SystemExit(1)  # Hydra would turn an ordinary exception into a warning
