"""The settings under `model`, in a run's config and in a model's config.json.

`configs/model/common/` explains each key beside its default.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self

from ssvm_torch.defaults import BEFORE_THE_KEY, defaults
from ssvm_torch.errors import InputError
from ssvm_torch.schema import (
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


def _scorer(key: str, value: Any) -> Spec:
    if not value or not isinstance(value, Mapping):
        raise InputError(f"{key}: a model needs one, such as {{_target_:my.Network}}")
    return Spec(value)


@dataclass(frozen=True)
class _ModelSettings:
    kind: ClassVar[str]
    # The keys that no weight depends on, and that a trained model can therefore be given anew.
    decoding: ClassVar[tuple[str, ...]] = ()

    encoder: Any  # a Spec, a tuple of them, or None
    scorer: Annotated[Spec, _scorer]

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Reads `config["model"]` of any release, without the keys that this kind has no use for.

        Ranges are not checked, since a program may have saved a model with `beam = math.inf`.
        """
        known = field_types(cls)
        given = {key: x for key, x in {**BEFORE_THE_KEY["model"], **stored}.items() if key in known}
        return cls(**FrozenDict[Any](cls._completed(given)))

    @classmethod
    def _completed(cls, given: dict[str, Any]) -> dict[str, Any]:
        if field_types(cls).keys() <= given.keys():
            return given
        return {"scorer": None, **defaults(f"model/common/{cls.kind}").without("kind"), **given}

    def to_dict(self) -> dict[str, Any]:
        """What config.json holds under "model"."""
        return {"kind": self.kind} | plain(self)


@dataclass(frozen=True)
class PhoneSettings(_ModelSettings):
    kind = "phones"

    states_per_label: PositiveCount
    max_duration: PositiveCount | None
    durations: Spec | None
    transitions: Spec | None


@dataclass(frozen=True)
class WordSettings(_ModelSettings):
    kind = "words"
    decoding = (
        "beam",
        "max_active",
        "lattice_beam",
        "guess_pronunciations",
        "refine_boundaries",
        "strict_alignment",
    )

    states_per_label: PositiveCount
    context: Literal["monophone", "triphone", "word", "cross_word", "biphone"]
    leaves: PositiveCount | None
    learn_transitions: bool
    silence_probability: Share
    beam: Positive | None
    max_active: PositiveCount
    lattice_beam: NonNegative
    guess_pronunciations: bool
    refine_boundaries: bool
    strict_alignment: bool


@dataclass(frozen=True)
class CtcSettings(_ModelSettings):
    kind = "ctc"
    decoding = ("beam", "lm_weight", "word_bonus", "spelling_penalty", "strict_alignment")

    beam: PositiveCount
    lm_weight: NonNegative
    word_bonus: Annotated[float, Range(-100, 100)]
    spelling_penalty: NonNegative
    strict_alignment: bool


ModelSettings = PhoneSettings | WordSettings | CtcSettings
_CLASSES: tuple[type[ModelSettings], ...] = (PhoneSettings, WordSettings, CtcSettings)


def _class_for(tree: Mapping[str, Any]) -> type[ModelSettings]:
    kind = read(Literal["phones", "words", "ctc"], "model.kind", tree.get("kind", "phones"))
    return next(x for x in _CLASSES if x.kind == kind)


def stored_model(stored: Mapping[str, Any]) -> ModelSettings:
    """`config["model"]` as the class of its kind."""
    return _class_for(stored).from_dict(stored)


def configured_model(key: str, value: Any) -> ModelSettings:
    """The `model` of a run's config, which may leave out all but its scorer."""
    given = as_mapping(key, value)
    kind = _class_for(given)
    given.pop("kind", None)
    check_keys(key, given, field_types(kind), "a model of this kind")
    return read(kind, key, kind._completed(given))
