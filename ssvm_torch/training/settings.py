"""The types and ranges of a run's settings. Their defaults and meanings stand in `configs/`."""

import math
from dataclasses import dataclass
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ssvm_torch.errors import InputError


@dataclass
class Data:
    root: str | None
    batch_size: int
    times: bool
    dev_share: float
    test_share: float
    dev_speakers: list[str]
    test_speakers: list[str]
    rename: dict[str, str]
    fold: dict[str, str | None]
    cache_dir: str | None


@dataclass
class Solver:
    optimizer: dict[str, Any]
    lr: float
    transition_lr: float
    weight_decay: float
    schedule: str
    warmup: float
    average_from: float | None


@dataclass
class Em:
    iterations: int
    flat_start_iterations: int
    smoothing: float
    acoustic_scale: float


@dataclass
class FrameLoss:
    epochs: int
    weight: float


@dataclass
class Tuning:
    scales: list[float]
    penalties: list[float]


@dataclass
class Settings:
    run_dir: str
    seed: int
    init_from: str | None
    trusted: bool
    data: Data
    features: dict[str, Any]
    model: dict[str, Any]
    criterion: dict[str, Any]
    solver: Solver
    trainer: dict[str, Any]
    em: Em
    frame_loss: FrameLoss
    tuning: Tuning


_TINY = 1e-12
_RANGES = {
    "seed": (0, 2**32 - 1),
    "data.batch_size": (1, math.inf),
    "data.dev_share": (_TINY, 0.9),
    "data.test_share": (_TINY, 0.9),
    "solver.lr": (_TINY, math.inf),
    "solver.transition_lr": (0, math.inf),
    "solver.weight_decay": (0, math.inf),
    "solver.warmup": (0, 1),
    "solver.average_from": (0, 1),
    "em.iterations": (1, math.inf),
    "em.flat_start_iterations": (1, math.inf),
    "em.smoothing": (0, math.inf),
    "em.acoustic_scale": (_TINY, math.inf),
    "frame_loss.epochs": (0, math.inf),
    "frame_loss.weight": (0, math.inf),
}
# In the groups that are passed on as they are, and so have no types above.
_COUNTS = {"trainer.max_epochs": 0, "model.states_per_label": 1, "model.max_duration": 1}
_CHOICES = {"solver.schedule": ("linear", "constant"), "model.kind": ("phones",)}


def check_settings(config: DictConfig) -> Settings:
    try:
        merged = OmegaConf.merge(OmegaConf.structured(Settings), config)
        settings = cast(Settings, OmegaConf.to_object(merged))
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    for key, (low, high) in _RANGES.items():
        value = OmegaConf.select(merged, key)
        if value is not None and not (low <= value <= high and math.isfinite(value)):
            bound = "above 0" if low == _TINY else f"at least {low}"
            bound += f" and at most {high}" if high < math.inf else ""
            raise InputError(f"{key} must be {bound}, not {value}")
    for key, low in _COUNTS.items():
        value = OmegaConf.select(merged, key)
        if (value is not None or key != "model.max_duration") and not (
            isinstance(value, int) and value >= low
        ):
            raise InputError(f"{key} must be a whole number, at least {low}, not {value!r}")
    for key, choices in _CHOICES.items():
        if (value := OmegaConf.select(merged, key)) not in choices:
            raise InputError(f"{key} must be one of {', '.join(choices)}, not {value!r}")
    if not all(0 < scale < math.inf for scale in settings.tuning.scales):
        raise InputError("tuning.scales must all be above 0")
    return settings
