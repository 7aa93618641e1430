"""The types and ranges of a run's settings. Their defaults and meanings stand in `configs/`."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ssvm_torch.corpora import default_cache
from ssvm_torch.defaults import BEFORE_THE_KEY, defaults
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer.settings import ModelSettings, WordSettings, configured_model
from ssvm_torch.schema import (
    Count,
    FrozenDict,
    NonNegative,
    Positive,
    PositiveCount,
    Range,
    Share,
    Spec,
    as_mapping,
    check_keys,
    field_types,
    plain,
    read,
)

CURVES = "tensorboard"  # the folder of that name in run_dir
CTC_START = "ctc_start"  # likewise

Seed = Annotated[int, Range(0, 2**32 - 1)]


@dataclass(frozen=True)
class Data:
    root: str | None
    batch_size: PositiveCount
    batch_seconds: Positive | None
    times: bool
    reference: Literal["frames", "transcript"]
    hold_out: bool
    dev_share: Annotated[float, Range(0, 0.9)]
    test_share: Annotated[float, Range(0, 0.9, open=True)]
    dev_speakers: tuple[str, ...]
    test_speakers: tuple[str, ...]
    rename: FrozenDict[str] | None
    fold: FrozenDict[str | None] | None
    train_folded: bool
    trim: tuple[str, ...]
    allow_pipes: bool
    lexicon: str | None
    guess_pronunciations: bool
    rank_homophones: bool
    language_model: str | None
    ngram_order: Count
    subwords: PositiveCount | None
    word_units: Annotated[int, Range(1, 100)] | None
    strings: Annotated[int, Range(0, 1000)]
    noise: str | None
    snrs: tuple[Annotated[float, Range(-100, 100)], ...]
    noisy_copies: Annotated[int, Range(1, 1000)]
    mixing_seed: Seed
    first_pass_utterances: tuple[str, ...]
    second_pass_utterances: tuple[str, ...]
    cache_dir: str | None
    cache: bool
    workers: Annotated[int, Range(0, 1000)]

    def __post_init__(self) -> None:
        if not 0 < len(set(self.snrs)) == len(self.snrs):
            raise InputError("data.snrs must list at least one ratio, and none twice")


@dataclass(frozen=True)
class GradientSolver:
    """Any other solver has a `_target_`, and checks its own arguments."""

    optimizer: Spec
    lr: Positive
    transition_lr: NonNegative
    encoder_lr: NonNegative | None
    weight_decay: NonNegative
    C: Positive | None
    prior: Literal["zero", "start"]
    schedule: Literal["linear", "constant", "cosine"]
    warmup: Share
    average_from: Share | None
    scheduler: Spec | None
    scheduler_interval: Literal["epoch", "step"]


@dataclass(frozen=True)
class Trainer:
    """The settings that the run reads, and the `others` for Lightning's Trainer as given."""

    max_epochs: Count
    accelerator: str
    precision: str | None
    log_every_n_steps: PositiveCount
    checkpoint_steps: PositiveCount | None
    checkpoint_minutes: Positive | None
    others: Spec

    def to_dict(self) -> dict[str, Any]:
        own = plain(self)
        others = own.pop("others")
        return own | others

    def arguments(self) -> dict[str, Any]:
        """Those of Lightning's Trainer."""
        given = self.to_dict()
        del given["checkpoint_steps"], given["checkpoint_minutes"]
        return given


def _aligner(key: str, value: Any) -> FrozenDict[Any]:
    given = as_mapping(key, value)
    check_keys(key, given, ("context", "states_per_label", "learn_transitions", "beam"), key)
    types = field_types(WordSettings)
    return FrozenDict({name: read(types[name], f"{key}.{name}", x) for name, x in given.items()})


@dataclass(frozen=True)
class Em:
    iterations: PositiveCount
    flat_start_iterations: PositiveCount
    components: PositiveCount
    smoothing: NonNegative
    prior_frames: NonNegative
    acoustic_scale: Positive
    fixed_components: bool
    adaptive_iterations: Count
    flat_start_minutes: Positive | None
    beam: Positive | None
    projection: Annotated[int, Range(0, 50)]
    speaker_adaptive: bool
    from_english: bool
    folds: Annotated[int, Range(0, 100)]
    aligner: Annotated[FrozenDict[Any], _aligner]


def _layers(key: str, value: Any) -> int | str:
    if value not in ("auto", "all") and (type(value) is not int or value < 0):
        raise InputError(f"{key} must be a number of layers, all or auto, not {value!r}")
    return value


@dataclass(frozen=True)
class Finetune:
    layers: Annotated[int | str, _layers]
    gradient_checkpointing: bool


@dataclass(frozen=True)
class FrameLoss:
    epochs: Count
    weight: NonNegative


@dataclass(frozen=True)
class Rivals:
    graph: Literal["auto", "words", "phones", "tokens"]
    order: Annotated[int, Range(1, 6)]
    histories: Count | None
    weight: NonNegative
    ctc_weight: NonNegative
    nbest: Count
    sharpness: Annotated[float, Range(0.01, 100)]
    tolerance: Annotated[float, Range(0, 10)]
    chunk: Annotated[float, Range(0.1, 3600)]
    batch_size: PositiveCount

    @property
    def of_ctc(self) -> bool:
        return self.graph == "tokens"


def _choice(key: str, value: Any) -> bool | str:
    if type(value) is not bool and value != "auto":
        raise InputError(f"{key} must be true, false or auto, not {value!r}")
    return value


@dataclass(frozen=True)
class BaumWelch:
    use: Annotated[bool | str, _choice]
    smoothing: NonNegative
    damping: Positive


@dataclass(frozen=True)
class CtcStart:
    epochs: Count
    lr: Positive


@dataclass(frozen=True)
class Augment:
    speeds: tuple[Annotated[float, Range(0.5, 2)], ...]
    time_masks: Share
    feature_masks: Share
    offset: NonNegative


@dataclass(frozen=True)
class Tuning:
    scales: tuple[Positive, ...]
    penalties: tuple[float, ...]
    lm_weights: tuple[NonNegative, ...]
    word_bonuses: tuple[Annotated[float, Range(-100, 100)], ...]
    spelling_penalties: tuple[NonNegative, ...]
    fall_back: bool


@dataclass(frozen=True)
class AligningNetwork:
    epochs: Count
    least_steps: Count
    most_minutes: Positive
    batch_size: PositiveCount
    lr: Positive


@dataclass(frozen=True)
class Alternation:
    rounds: Count
    weights: bool
    lr: Positive


@dataclass(frozen=True)
class Initialize:
    normalization: bool
    transitions: bool


def _optional_part(key: str, value: Any) -> Spec:
    """Empty if `_target_` is null, whatever arguments an experiment has left beside that."""
    spec = Spec(as_mapping(key, value))
    return Spec() if "_target_" in spec and spec["_target_"] is None else spec


def _solver(key: str, value: Any) -> GradientSolver | Spec:
    given = as_mapping(key, value)
    if "_target_" in given:
        return Spec(given)
    return read(GradientSolver, key, defaults("solver/adam") | given)


def _trainer(key: str, value: Any) -> Trainer:
    others = as_mapping(key, value)
    names = [name for name in field_types(Trainer) if name != "others"]
    own = {name: others.pop(name, defaults("trainer/default")[name]) for name in names}
    return read(Trainer, key, own | {"others": others})


@dataclass(frozen=True)
class Settings:
    run_dir: str
    seed: Seed
    resume: bool
    init_from: str | None
    trusted: bool
    freeze: tuple[str, ...]
    recipe: FrozenDict[str]
    initialize: Initialize
    em: Em
    finetune: Finetune
    frame_loss: FrameLoss
    rivals: Rivals
    baum_welch: BaumWelch
    ctc_start: CtcStart
    aligning_network: AligningNetwork
    alternation: Alternation
    augment: Augment
    tuning: Tuning
    data: Data
    features: Spec
    model: Annotated[ModelSettings, configured_model]
    adaptation: Annotated[Spec, _optional_part]
    second_pass: Annotated[Spec, _optional_part]
    criterion: Spec
    trainer: Annotated[Trainer, _trainer]
    solver: Annotated[GradientSolver | Spec, _solver]

    @property
    def folder(self) -> Path:
        return Path(self.run_dir).expanduser()

    @property
    def curves(self) -> Path:
        return self.folder / CURVES

    @property
    def cache(self) -> Path:
        return Path(self.data.cache_dir or default_cache())

    def of_ctc_start(self) -> "Settings":
        """Those of the plain CTC run that this one goes on from."""
        assert isinstance(self.solver, GradientSolver)
        return dataclasses.replace(
            self,
            run_dir=str(self.folder / CTC_START),
            recipe=FrozenDict({**self.recipe, "experiment": "ctc", "criterion": "cml"}),
            rivals=read(Rivals, "rivals", defaults("train")["rivals"]),
            ctc_start=dataclasses.replace(self.ctc_start, epochs=0),
            criterion=Spec(defaults("criterion/cml")),
            trainer=dataclasses.replace(self.trainer, max_epochs=self.ctc_start.epochs),
            solver=dataclasses.replace(self.solver, lr=self.ctc_start.lr),
        )

    @classmethod
    def from_dict(cls, given: Mapping[str, Any]) -> "Settings":
        """Checks a whole config, of this release or an earlier one, and fills in what it lacks."""
        standard = dict(defaults("train").without("defaults", "hydra", "run_dir"))
        standard |= {"data": defaults("data/default"), "adaptation": {}, "second_pass": {}}
        tree = standard | dict(given)
        for name, kind in field_types(cls).items():
            if dataclasses.is_dataclass(kind):
                section = as_mapping(name, given.get(name, {}))
                tree[name] = standard[name] | BEFORE_THE_KEY.get(name, {}) | section
        return read(cls, "", tree)

    def to_dict(self) -> dict[str, Any]:
        """What config.yaml holds."""
        tree = plain(self) | {"model": self.model.to_dict(), "trainer": self.trainer.to_dict()}
        for name in ("adaptation", "second_pass"):
            tree[name] = tree[name] or {"_target_": None}
        return tree


def resolved(config: DictConfig) -> dict[str, Any]:
    """Hydra's config as plain data, with its interpolations filled in."""
    try:
        tree: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    return tree


def check_settings(config: DictConfig) -> Settings:
    return Settings.from_dict(resolved(config))
