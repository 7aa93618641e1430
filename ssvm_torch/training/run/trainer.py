"""Builds Lightning's Trainer from the `trainer` settings."""

import contextlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins import CheckpointIO, ClusterEnvironment, Precision
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.profilers import Profiler
from pytorch_lightning.strategies import DDPStrategy

from ssvm_torch import ranks
from ssvm_torch.devices import has_bfloat16
from ssvm_torch.errors import InputError
from ssvm_torch.training.events import CurvesLogger
from ssvm_torch.training.run.checkpoints import StagedIO
from ssvm_torch.training.run.messages import at_levels
from ssvm_torch.training.settings import Settings
from ssvm_torch.training.stages.adaptation import moves_input

log = logging.getLogger(__name__)

# The weights stay float32 under all of these, as the model folder stores them.
_PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")
_PRECISION_ALIASES = {"None": "32-true", "32": "32-true", "bf16": "bf16-mixed", "16": "16-mixed"}
# The frame loss leaves the transitions unused, and no buffer changes in training.
_DDP_OPTIONS: dict[str, Any] = {"find_unused_parameters": True, "broadcast_buffers": False}


def build_trainer(settings: Settings, callbacks: list[pl.Callback]) -> pl.Trainer:
    """The user's callbacks are added to `callbacks`, and the user's loggers replace TensorBoard."""
    options: dict[str, Any] = {
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "default_root_dir": settings.folder,  # under SLURM, an hpc_ckpt here would be resumed
    }
    options |= settings.trainer.arguments()
    options["callbacks"] = [*callbacks, *_objects(options, "callbacks", pl.Callback)]
    if options.get("logger") is None or options["logger"] is True:
        options["logger"] = CurvesLogger(settings.curves)
    elif options["logger"] is not False:
        options["logger"] = _objects(options, "logger", Logger)
    if not isinstance(options.get("profiler"), str | None):
        options["profiler"] = _object("profiler", options["profiler"], Profiler)
    if options.get("enable_progress_bar") is None:
        own_bar = any(isinstance(x, ProgressBar) for x in options["callbacks"])
        options["enable_progress_bar"] = own_bar or sys.stderr.isatty()
    options["accelerator"] = _accelerator(settings)
    options["plugins"] = _plugins(options)
    options["precision"] = _precision(options)
    options["strategy"] = _strategy(options.get("strategy") or "auto")
    options |= _placement(options.get("devices"))
    with quiet(), blaming("trainer", RuntimeError, ImportError):
        trainer = pl.Trainer(**options)
    if trainer.num_nodes > 1 and ranks.count() == 1:
        raise InputError("trainer.num_nodes: start a run on several machines with torchrun or srun")
    return trainer


def _object(key: str, spec: Any, kind: Any) -> Any:
    if not isinstance(spec, dict) or "_target_" not in spec:
        raise InputError(f"trainer.{key}: name a class, as in {{_target_:my.Class}}, not {spec!r}")
    with blaming(f"trainer.{key}"):
        built = instantiate(spec, _convert_="all")
    if not isinstance(built, kind):
        raise InputError(f"trainer.{key}: {spec['_target_']} is no {kind.__name__} of Lightning")
    return built


def _objects(options: dict[str, Any], key: str, kind: Any) -> list[Any]:
    """The setting is one object, a list of them, or a mapping from names to them."""
    specs = options.get(key) or []
    if isinstance(specs, dict) and all(isinstance(x, dict | None) for x in specs.values()):
        specs = [x for x in specs.values() if x is not None]
    return [_object(key, x, kind) for x in (specs if isinstance(specs, list) else [specs])]


def _accelerator(settings: Settings) -> str:
    name = settings.trainer.accelerator
    if (settings.adaptation and not moves_input(settings)) or settings.second_pass:
        if name not in ("auto", "cpu"):
            raise InputError("trainer.accelerator: adaptation and second passes run on the CPU")
        return "cpu"
    if name == "auto":  # Apple's GPUs lack the float64 of the totals
        return "cuda" if torch.cuda.is_available() else "cpu"
    return name


def _plugins(options: dict[str, Any]) -> list[Any]:
    """The cluster is always named, since Lightning would take a whole SLURM job for this run.

    Its SLURMEnvironment counts the job's tasks as processes even without srun, refuses --ntasks,
    and on SIGUSR1 saves a checkpoint of its own and requeues the job.
    """
    given = _objects(options, "plugins", object)
    for plugin in given:
        if isinstance(plugin, CheckpointIO | ClusterEnvironment):
            raise InputError(
                f"trainer.plugins: {type(plugin).__name__} cannot be used, since a run writes its "
                "own checkpoints, and finds its processes itself under torchrun and SLURM"
            )
    cluster = TorchElasticEnvironment() if ranks.count() > 1 else LightningEnvironment()
    return [*given, StagedIO(), cluster]


def _precision(options: dict[str, Any]) -> str | None:
    plugin = next((x for x in options["plugins"] if isinstance(x, Precision)), None)
    given = str(options["precision"] if plugin is None else plugin.precision)
    if given == "auto":
        device = torch.device("cpu" if options["accelerator"] == "cpu" else "cuda")
        usable = device.type == "cpu" or torch.cuda.is_available()
        given = "bf16-mixed" if usable and has_bfloat16(device) else "32-true"
    if (name := _PRECISION_ALIASES.get(given, given)) not in _PRECISIONS:
        raise InputError(
            f"trainer.precision must be one of auto, {', '.join(_PRECISIONS)}, not {given!r}: "
            "a recogniser keeps its weights in float32"
        )
    if plugin is not None:
        return None
    if name == "16-mixed" and options["accelerator"] == "cpu":
        log.info("trainer.precision: on a CPU, 16-mixed is run as bf16-mixed")
        return "bf16-mixed"
    return name


def _strategy(given: Any) -> Any:
    """Every process holds the whole model, so DDP is the one strategy. One process needs none."""
    if not isinstance(given, str):
        spec = _DDP_OPTIONS | given if isinstance(given, dict) else given
        strategy = _object("strategy", spec, DDPStrategy)
    elif given in ("auto", "single_device") or given.startswith("ddp"):
        strategy = DDPStrategy(**_DDP_OPTIONS)
    else:
        raise InputError(f"trainer.strategy must be auto, ddp or a DDPStrategy, not {given!r}")
    return strategy if ranks.count() > 1 else "auto"


def _placement(devices: Any) -> dict[str, Any]:
    """Under torchrun or srun, that says how many processes there are."""
    chosen: dict[str, Any] = {"use_distributed_sampler": False}
    if ranks.count() > 1:
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        if len(set(counts := ranks.gather(local))) > 1:
            raise InputError(
                f"the machines run from {min(counts)} to {max(counts)} processes, but all need "
                "the same number; under srun, give --ntasks-per-node"
            )
        asked = len(devices) if isinstance(devices, list) else devices
        if ranks.srun_tasks() > 1 and asked not in (1, local, "auto", -1, None):
            raise InputError(
                f"trainer.devices is {devices}, but srun has started {local} on each machine; "
                f"give it --ntasks-per-node={asked}"
            )
        chosen["num_nodes"] = ranks.count() // local
        chosen["devices"] = devices if isinstance(devices, list) else local
    return chosen


@contextlib.contextmanager
def blaming(key: str, *others: type[Exception]) -> Iterator[None]:
    """Turns the errors of wrong arguments, and any `others`, into a message about this setting."""
    kinds: tuple[type[Exception], ...]
    kinds = (InstantiationException, MisconfigurationException, TypeError, ValueError, *others)
    try:
        yield
    except kinds as error:
        lines = str(error.__cause__ or error).splitlines() or [type(error).__name__]
        raise InputError(f"{key}: {lines[0]}") from None


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Moves Lightning's bars to standard error, and drops advice that does not apply here."""
    levels = dict.fromkeys(
        ("pytorch_lightning", "lightning_fabric", "lightning.pytorch"), logging.WARNING
    )
    levels["pytorch_lightning.profilers"] = logging.INFO  # their reports
    with at_levels(levels), warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        for advice in (
            "does not have many workers",
            "smaller than the logging interval",
            "LeafSpec",
            "ended before the epoch ended",
            "have no `val_dataloader`",
            "Total length of `list` across ranks is zero",
            "`srun` command is available",
            "but have no logger configured",
        ):
            warnings.filterwarnings("ignore", f".*{advice}")
        yield
