"""The recipe of a CTC model: spell the transcripts, train a network, and tune its decoder."""

import dataclasses
import logging
from typing import cast

from ssvm_torch.errors import InputError
from ssvm_torch.features import HubFrontEnd
from ssvm_torch.features.hub import files
from ssvm_torch.recognizer import CtcRecognizer
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.recognizer.parts import names_subclass
from ssvm_torch.training.ctc_tuning import measure
from ssvm_torch.training.job import Job, Outcome
from ssvm_torch.training.scoring import report_baseline
from ssvm_torch.training.settings import GradientSolver, Settings
from ssvm_torch.training.stages import frozen_layers, spelling
from ssvm_torch.training.stages.growing import freeze

log = logging.getLogger(__name__)

_FEWEST_STEPS = 500  # a new head gives only blanks for about its first hundred


def train(job: Job) -> Outcome:
    """The baseline is the model of `init_from`, under the new language model."""
    settings = job.settings
    old = cast(CtcRecognizer | None, job.old)
    data = job.data.training_on(job.first_names)
    sentences = spelling.sentences(data.train)

    if old is None:
        model = spelling.new_model(job, data.train, sentences)
    else:
        model = spelling.grown_model(old, sentences, settings)
    spelling.set_targets(model, data.train, sentences)
    model.language = spelling.choose_language(model, old, job, data.train, sentences)
    cut = frozen_layers.freeze_lower_layers(model, settings.finetune)
    freeze(model, settings.freeze)

    def measured(model: CtcRecognizer, curve: str) -> dict[str, Errors]:
        return measure(model, *frozen_layers.for_scoring(model, cut, data, job), job, curve)

    before = {}
    if old is not None:
        old.language = dataclasses.replace(model.language, tokens=old.language.tokens)
        before = measured(old, "baseline")
        report_baseline(before)
    if not job.trains:
        job.begin()
        after = before if model is old else measured(model, "trained")
        return Outcome(model, before, after, {})

    upper = frozen_layers.upper_part(model, cut, settings.finetune)
    module = job.prepare(upper, data)
    if old is None:
        _warn_of_few_steps(len(data.train_dataloader()), settings.trainer.max_epochs)
    job.fit(module, frozen_layers.cached_below(model, cut, data, job, ("train", "dev")))
    return Outcome(model, before, measured(model, "trained"), module.results())


def _warn_of_few_steps(batches: int, epochs: int) -> None:
    if batches * epochs < _FEWEST_STEPS:
        log.warning(
            "This corpus gives %d steps of training, and a new head needs about %d to learn to "
            "spell: try trainer.max_epochs=%d",
            batches * epochs,
            _FEWEST_STEPS,
            -(-_FEWEST_STEPS // batches),
        )


def check(settings: Settings) -> None:
    """Refuses what only HMMs have, and fetches the encoder, before the corpus is read."""
    unusable = {
        "adaptation": bool(settings.adaptation) and not settings.adaptation.get("optional"),
        "second_pass": bool(settings.second_pass),
        "frame_loss": bool(settings.frame_loss.epochs or settings.frame_loss.weight),
        "alternation": bool(settings.alternation.rounds),
    }
    for key, is_set in unusable.items():
        if is_set:
            raise InputError(f"{key}: a CTC model takes none")
    if not isinstance(settings.solver, GradientSolver):
        raise InputError("solver: a CTC model needs a gradient solver, such as solver=adamw")
    if not settings.init_from and names_subclass("features", settings.features, HubFrontEnd):
        name = str(settings.features.get("name"))
        try:
            files.source(name, settings.features.get("architecture"), trusted=True)
        except InputError as error:
            advice = "experiment=ctc_scratch needs no pretrained network"
            raise InputError(f"{name}: {error} ({advice})") from None
