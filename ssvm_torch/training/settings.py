"""The types and ranges of a run's settings. Their defaults and meanings stand in `configs/`."""

import math
from dataclasses import dataclass, field
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ssvm_torch.errors import InputError


# A field with a default is one that the saved settings of an older run may lack.
@dataclass
class Data:
    root: str | None
    batch_size: int
    times: bool
    reference: str
    dev_share: float
    test_share: float
    dev_speakers: list[str]
    test_speakers: list[str]
    rename: dict[str, str] | None
    fold: dict[str, str | None] | None
    allow_pipes: bool
    lexicon: str | None
    language_model: str | None
    ngram_order: int
    cache_dir: str | None
    train_folded: bool = False
    hold_out: bool = True
    guess_pronunciations: bool = False
    word_units: int | None = None
    strings: int = 0
    trim: list[str] = field(default_factory=list)
    noise: str | None = None
    snrs: list[float] = field(default_factory=lambda: [20, 15, 10, 5, 0])
    noisy_copies: int = 1
    mixing_seed: int = 0
    first_pass_utterances: list[str] = field(default_factory=list)
    second_pass_utterances: list[str] = field(default_factory=list)


@dataclass
class GradientSolver:
    """Any other solver has a `_target_`, and checks its own arguments."""

    optimizer: dict[str, Any]
    lr: float
    transition_lr: float
    encoder_lr: float | None
    weight_decay: float
    C: float | None
    prior: str
    schedule: str
    warmup: float
    average_from: float | None
    scheduler: dict[str, Any] | None = None
    scheduler_interval: str = "epoch"


@dataclass
class Em:
    iterations: int
    flat_start_iterations: int
    components: int
    smoothing: float
    prior_frames: float
    acoustic_scale: float
    fixed_components: bool = False
    adaptive_iterations: int = 0
    flat_start_minutes: float | None = None
    beam: float | None = None
    projection: int = 0
    speaker_adaptive: bool = False
    from_english: bool = False
    folds: int = 0
    aligner: dict[str, Any] = field(default_factory=dict)


@dataclass
class FrameLoss:
    epochs: int
    weight: float


@dataclass
class Rivals:
    graph: str = "words"
    order: int = 4
    histories: int = 2000
    sharpness: float = 1.0
    tolerance: float = 0.05
    chunk: float = 3.0
    batch_size: int = 16


@dataclass
class Augment:
    speeds: list[float]
    time_masks: float
    feature_masks: float
    offset: float


@dataclass
class Tuning:
    scales: list[float]
    penalties: list[float]
    fall_back: bool = False


@dataclass
class Alternation:
    rounds: int = 0
    weights: bool = True
    lr: float = 3e-4


@dataclass
class Initialize:
    normalization: bool
    transitions: bool


@dataclass
class Settings:
    run_dir: str
    seed: int
    resume: bool
    init_from: str | None
    trusted: bool
    freeze: list[str]
    recipe: dict[str, str]
    initialize: Initialize
    data: Data
    features: dict[str, Any]
    model: dict[str, Any]
    criterion: dict[str, Any]
    solver: Any  # a GradientSolver, or the dict that describes another
    trainer: dict[str, Any]
    em: Em
    frame_loss: FrameLoss
    augment: Augment
    tuning: Tuning
    adaptation: dict[str, Any] = field(default_factory=dict)
    second_pass: dict[str, Any] = field(default_factory=dict)
    rivals: Rivals = field(default_factory=Rivals)
    alternation: Alternation = field(default_factory=Alternation)


_TINY = 1e-12
_RANGES = {
    "seed": (0, 2**32 - 1),
    "data.batch_size": (1, math.inf),
    "data.dev_share": (0, 0.9),
    "data.test_share": (_TINY, 0.9),
    "solver.lr": (_TINY, math.inf),
    "solver.transition_lr": (0, math.inf),
    "solver.encoder_lr": (0, math.inf),
    "solver.weight_decay": (0, math.inf),
    "solver.C": (_TINY, math.inf),
    "em.prior_frames": (0, math.inf),
    "solver.warmup": (0, 1),
    "solver.average_from": (0, 1),
    "em.iterations": (1, math.inf),
    "em.flat_start_iterations": (1, math.inf),
    "em.components": (1, math.inf),
    "em.flat_start_minutes": (_TINY, math.inf),
    "em.beam": (_TINY, math.inf),
    "em.projection": (0, 50),
    "em.folds": (0, 100),
    "em.adaptive_iterations": (0, math.inf),
    "data.word_units": (1, 100),
    "data.strings": (0, 1000),
    "data.noisy_copies": (1, 1000),
    "data.mixing_seed": (0, 2**32 - 1),
    "data.ngram_order": (0, math.inf),
    "augment.time_masks": (0, 1),
    "augment.feature_masks": (0, 1),
    "augment.offset": (0, math.inf),
    "em.smoothing": (0, math.inf),
    "em.acoustic_scale": (_TINY, math.inf),
    "frame_loss.epochs": (0, math.inf),
    "frame_loss.weight": (0, math.inf),
    "alternation.rounds": (0, math.inf),
    "alternation.lr": (_TINY, math.inf),
    "rivals.order": (1, 6),
    "rivals.histories": (0, math.inf),
    "rivals.sharpness": (0.01, 100),
    "rivals.tolerance": (0, 10),
    "rivals.chunk": (0.1, 3600),
    "rivals.batch_size": (1, math.inf),
}
# In the groups that are passed on as they are, and so have no types above.
_LOOSE_RANGES = {
    "trainer.max_epochs": (int, 0, math.inf),
    "trainer.log_every_n_steps": (int, 1, math.inf),
    "model.states_per_label": (int, 1, math.inf),
    "model.max_duration": (int, 1, math.inf),
    "model.leaves": (int, 1, math.inf),
    "model.max_active": (int, 1, math.inf),
    "model.beam": (float, _TINY, math.inf),
    "model.lattice_beam": (float, 0, math.inf),
    "model.silence_probability": (float, 0, 1),
}
_NULLABLE = ("model.max_duration", "model.leaves")
_CHOICES = {
    "solver.schedule": ("linear", "constant", "cosine"),
    "solver.scheduler_interval": ("epoch", "step"),
    "solver.prior": ("zero", "start"),
    "data.reference": ("frames", "transcript"),
    "rivals.graph": ("auto", "words", "phones"),
    "model.kind": ("phones", "words"),
    "model.context": ("monophone", "triphone", "word", "cross_word", "biphone"),
}
# What a model config of each kind may leave out, which is all but its scorer.
_MODEL_DEFAULTS: dict[str, dict[str, Any]] = {
    "phones": {"encoder": None, "states_per_label": 1, "max_duration": None, "durations": None},
    "words": {
        "encoder": None,
        "states_per_label": 3,
        "context": "triphone",
        "leaves": 300,
        "learn_transitions": False,
        "silence_probability": 0.5,
        "beam": 20,
        "max_active": 7000,
        "lattice_beam": 8,
        "guess_pronunciations": False,
        "refine_boundaries": False,
    },
}


def check_settings(config: DictConfig) -> Settings:
    try:
        schema = OmegaConf.structured(Settings)
        schema.solver = {} if "_target_" in config.solver else GradientSolver
        merged = OmegaConf.merge(schema, config)
        settings = cast(Settings, OmegaConf.to_object(merged))
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    for part in (settings.adaptation, settings.second_pass):
        if "_target_" in part and part["_target_"] is None:  # with any settings of an experiment
            part.clear()
    for key, choices in _CHOICES.items():
        if (value := OmegaConf.select(merged, key, default=choices[0])) not in choices:
            raise InputError(f"{key} must be one of {', '.join(choices)}, not {value!r}")
    _complete_model(settings.model)
    for key, (kind, low, high) in _LOOSE_RANGES.items():
        number: Any = OmegaConf.select(merged, key, default=low)
        if not isinstance(number, (int, kind)) and (number is not None or key not in _NULLABLE):
            raise InputError(f"{key} must be a {'whole ' * (kind is int)}number, not {number!r}")
        _check_range(key, cast(float | None, number), low, high)
    for key in ("learn_transitions", "guess_pronunciations", "refine_boundaries"):
        if not isinstance(settings.model.get(key, False), bool):
            raise InputError(f"model.{key} must be true or false")
    _check_aligner(settings.em.aligner)
    for key, (low, high) in _RANGES.items():
        _check_range(key, OmegaConf.select(merged, key), low, high)
    for scale in settings.tuning.scales:
        _check_range("tuning.scales", scale, _TINY, math.inf)
    for speed in settings.augment.speeds:
        _check_range("augment.speeds", speed, 0.5, 2)
    for snr in settings.data.snrs:
        _check_range("data.snrs", snr, -100, 100)
    if not 0 < len(set(settings.data.snrs)) == len(settings.data.snrs):
        raise InputError("data.snrs must list at least one ratio, and none twice")
    return settings


def _check_aligner(aligner: dict[str, Any]) -> None:
    kinds = {
        "context": str,
        "states_per_label": int,
        "learn_transitions": bool,
        "beam": (int, float),
    }
    for key, value in aligner.items():
        if key not in kinds:
            raise InputError(
                f"em.aligner.{key}: em.aligner takes these settings: {' '.join(kinds)}"
            )
        known = value in _CHOICES["model.context"] if key == "context" else True
        number = key in ("states_per_label", "beam")
        if not (isinstance(value, kinds[key]) and known) or (number and value <= 0):  # type: ignore[arg-type]
            raise InputError(f"em.aligner.{key} takes what model.{key} does, not {value!r}")


def _complete_model(model: dict[str, Any]) -> None:
    kind = model.setdefault("kind", "phones")
    for key, value in _MODEL_DEFAULTS[kind].items():
        model.setdefault(key, value)
    known = ["kind", "scorer", *_MODEL_DEFAULTS[kind], *["transitions"] * (kind == "phones")]
    for key in sorted(set(model) - set(known)):
        raise InputError(
            f"model.{key}: a model of this kind takes these settings: {' '.join(known)}"
        )
    if not model.get("scorer"):
        raise InputError("model.scorer: a model needs one, such as {_target_:my.Network}")


def _check_range(key: str, value: float | None, low: float, high: float) -> None:
    if not isinstance(value, (int, float, type(None))):
        raise InputError(f"{key} must be a number, not {value!r}")
    if value is not None and not (low <= value <= high and math.isfinite(value)):
        bound = "above 0" if low == _TINY else f"at least {low}"
        bound += f" and at most {high}" if high < math.inf else ""
        raise InputError(f"{key} must be {bound}, not {value}")
