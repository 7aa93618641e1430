"""The recipe of a CTC model: spell the transcripts, train a network, and tune its decoder."""

import copy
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
from ssvm_torch.training.scoring import paired_changes, report_baseline
from ssvm_torch.training.settings import CTC_START, GradientSolver, Settings
from ssvm_torch.training.stages import frozen_layers, spelling
from ssvm_torch.training.stages.fall_back import gains_on_dev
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
    if not settings.data.cache:
        cut = 0  # the frozen layers run at every step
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

    start = _unchanging(old) if old is not None and settings.rivals.of_ctc else None
    upper = frozen_layers.upper_part(model, cut, settings.finetune)
    module = job.prepare(upper, data)
    if old is None:
        _warn_of_few_steps(len(data.train_dataloader()), settings)
    job.fit(module, frozen_layers.cached_below(model, cut, data, job, ("train", "dev")))
    outcome = Outcome(model, before, measured(model, "trained"), module.results())
    if start is None:
        return outcome
    if settings.tuning.fall_back and not gains_on_dev(before, outcome.errors):
        outcome = Outcome(start, before, before, outcome.results)
    return outcome._replace(results=outcome.results | paired_changes(before, outcome.errors))


def _unchanging(model: CtcRecognizer) -> CtcRecognizer:
    """A copy that shares what training leaves as it is."""
    frozen = (x for x in model.parameters() if not x.requires_grad)
    return copy.deepcopy(model, {id(x): x for x in (*frozen, model.language)})


def _warn_of_few_steps(batches: int, settings: Settings) -> None:
    epochs = settings.trainer.max_epochs
    if batches * epochs < _FEWEST_STEPS:
        log.warning(
            "This corpus gives %d steps of training, and a new head needs about %d to learn to "
            "spell: try %s=%d",
            batches * epochs,
            _FEWEST_STEPS,
            "ctc_start.epochs" if settings.folder.name == CTC_START else "trainer.max_epochs",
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
