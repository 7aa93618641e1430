"""What a run gives to a recipe, and what it gets back."""

from collections.abc import Callable, Container
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.training.data.examples import Examples, SpeechData
from ssvm_torch.training.settings import Settings


class Fitter(Protocol):
    """Trains a model by the run's criterion and solver."""

    @property
    def criterion(self) -> Callable[..., Tensor]: ...

    @property
    def device(self) -> torch.device: ...

    @property
    def precision(self) -> str: ...

    def autocast(self) -> AbstractContextManager:
        """Within this, a network runs at the precision of training."""

    def holding(self, model: Recognizer) -> AbstractContextManager:
        """Within this, the model is on the device. Afterwards it is on the CPU."""

    def prepare(self, model: Recognizer, data: SpeechData) -> Any:
        """The Lightning module. Making it checks that the solver suits the model."""

    def __call__(self, module: Any, data: SpeechData) -> None: ...


@dataclass(frozen=True)
class Job:
    """The work of one run.

    Attributes:
        old: The model of `init_from`, if any.
        first_names: The utterances from which the first pass learns. `second_names` likewise.
        begin: Is called once the settings can no longer be refused, before the solver starts.
        adapts_anyway: Whether the adaptation is a part of the first pass as it is trained, and so
            of the baseline too, and not something that the run adds to it.
    """

    settings: Settings
    data: SpeechData
    old: Recognizer | None
    first_names: Container[str]
    second_names: Container[str]
    fit: Fitter
    begin: Callable[[], None]
    adapts_anyway: bool = False

    @property
    def trains(self) -> bool:
        """Whether the solver runs at all."""
        return self.settings.trainer.max_epochs > 0

    def prepare(self, model: Recognizer, data: SpeechData) -> Any:
        """The Lightning module, or None if the solver does not run."""
        module = self.fit.prepare(model, data) if self.trains else None
        self.begin()
        return module


class Start(NamedTuple):
    """A first pass before its solver, with no adaptation and no second pass."""

    model: Recognizer
    baseline: Recognizer | None  # what it is compared with, which may be itself as it now is


StartRecipe = Callable[[Job, Examples], Start]  # it also sets the targets of the examples


class Outcome(NamedTuple):
    model: Recognizer
    baseline: dict[str, Errors]  # by split
    errors: dict[str, Errors]
    results: dict[str, float]  # the solver's own
