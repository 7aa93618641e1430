"""Decides on a run's adaptation, and puts it on a finished first pass."""

import dataclasses
import functools
import inspect
import logging
from typing import Any, cast

from ssvm_torch import ranks
from ssvm_torch.adaptation import ConstrainedMllr, InputMllr, Vts
from ssvm_torch.adaptation.adaptive_training import AdaptiveTraining
from ssvm_torch.corpora.cache import checksums
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import Recognizer, WordRecognizer
from ssvm_torch.recognizer.adaptation import Adaptation
from ssvm_torch.recognizer.parts import names_subclass
from ssvm_torch.schema import Spec, plain
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.job import Job
from ssvm_torch.training.settings import Em, Settings
from ssvm_torch.training.stages.gaussians import is_gaussian

log = logging.getLogger(__name__)


LEAST_MINUTES = 20  # of speech, for a projection or for transforms that were not asked for by name


def with_settled_adaptation(job: Job) -> Job:
    """Drops `adaptation=auto` from a run that it does not suit, and sets `adapts_anyway`."""
    given = job.settings.adaptation
    optional = bool(given.get("optional"))
    spec = Spec() if optional and not _suits(job) else given.without("optional")
    settings = dataclasses.replace(job.settings, adaptation=spec)
    trains_adaptively = job.old is None and speaker_prior(settings) is not None
    anyway = (optional and bool(spec)) or trains_adaptively
    if moves_input(settings):  # the baseline has one only if it brings it
        anyway = job.old is not None and isinstance(job.old.adaptation, InputMllr)
    return dataclasses.replace(job, settings=settings, adapts_anyway=anyway)


def moves_input(settings: Settings) -> bool:
    spec = settings.adaptation
    return bool(spec) and names_subclass("adaptation", spec, InputMllr)


def _suits(job: Job) -> bool:
    for_network = moves_input(job.settings)
    if job.old is not None:
        return job.old.adaptation is not None and job.old.adaptation.moves_input == for_network
    model = job.settings.model
    train = job.data.train.unperturbed()
    if for_network:
        if is_gaussian(model) or model.kind != "words":
            return False
    elif not is_gaussian(model) or model.scorer.get("covariance") != "diagonal":
        return False
    if train.minutes >= LEAST_MINUTES and all(train.utterances[i].speaker for i in train.used):
        return True
    log.info("No speaker adaptation: it needs %d minutes, and speakers", LEAST_MINUTES)
    return False


def speaker_prior(settings: Settings) -> float | None:
    """The weight of the prior on the training speakers' transforms, or None if they have none."""
    spec = settings.adaptation
    adaptive = settings.em.speaker_adaptive and spec
    constrained = adaptive and names_subclass("adaptation", spec, ConstrainedMllr)
    if not constrained:
        return None
    return spec.get(
        "prior_frames", inspect.signature(ConstrainedMllr).parameters["prior_frames"].default
    )


def set_adaptation(model: Recognizer, settings: Settings, earlier: Adaptation | None) -> None:
    """It keeps what it can of an `earlier` one."""
    model.set_adaptation(plain(settings.adaptation), trusted=True)
    if isinstance(model.adaptation, InputMllr):
        model.adaptation.take_over(earlier)


def add_adaptation(
    model: Recognizer, settings: Settings, train: Examples, earlier: Adaptation | None = None
) -> None:
    set_adaptation(model, settings, earlier)
    if not settings.em.adaptive_iterations:
        return
    if not isinstance(model.adaptation, Vts) or model.units != "words":
        raise InputError("em.adaptive_iterations needs a word model, and adaptation=vts")
    words = cast(WordRecognizer, model)
    compute = functools.partial(_train_adaptively, words, model.adaptation, settings.em, train)
    weights = progress.stage("adaptive training", compute, checksums(model.state_dict()))
    model.scorer.load_state_dict(weights)


def _train_adaptively(model: WordRecognizer, vts: Vts, em: Em, train: Examples) -> dict[str, Any]:
    """The scorer's weights after VTS adaptive training."""
    training = AdaptiveTraining(model, vts, em.smoothing)
    with model.evaluating():
        for step in range(1, em.adaptive_iterations + 1):
            for i in progress.bar(ranks.own(train.used), "Adaptive training"):
                words = model.language.entries(train.utterances[i].text)
                align = functools.partial(model.searcher.best_states, words=words)
                training.add(i, model.acoustic.encode_recording(train.features[i]), align)
            for total in training.sums:
                ranks.add_up(total)
            progress.draw("em/vts", likelihood := training.update())
            log.info("Adaptive training %d: log-likelihood %.3f", step, likelihood)
    return model.scorer.state_dict()
