"""Chooses and builds the model that a run starts from."""

import copy
import dataclasses
import functools
import logging
from collections.abc import Callable

from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import PhoneRecognizer, Recognizer, WordRecognizer
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.schema import Spec, plain
from ssvm_torch.training.data.examples import Examples, SpeechData
from ssvm_torch.training.initialize import finetune
from ssvm_torch.training.initialize.english import english_start
from ssvm_torch.training.initialize.gaussians import fix_components, is_gaussian
from ssvm_torch.training.initialize.hmms import LEAST_MINUTES, minutes, speaker_prior
from ssvm_torch.training.initialize.passes import add_adaptation, add_second_pass
from ssvm_torch.training.initialize.phones import new_phone_model
from ssvm_torch.training.initialize.words import new_word_model
from ssvm_torch.training.settings import Settings
from ssvm_torch.training.tuning import measure

log = logging.getLogger(__name__)


def start(
    old: Recognizer | None, settings: Settings, data: SpeechData, first: set[str], second: set[str]
) -> tuple[Recognizer, Callable[[], dict[str, Errors]] | None]:
    """The model to train, with `data.train` ready for it, and what measures any other baseline.

    `first` and `second` name the utterances from which the two passes learn.
    """
    # Such an adaptation is a part of the trained model, and so of its baseline too.
    settings, integral = _settle_adaptation(old, settings, data.train)
    integral |= old is None and speaker_prior(settings) is not None
    added = bool(settings.adaptation) and not integral
    everything, trains = data.train, bool(settings.trainer.max_epochs)
    data.train, baseline = data.train.named(first), None
    if old is not None and (settings.second_pass or (added and not trains)):
        model = old
    else:
        model, baseline = _first_pass(old, settings, data)
    changed = old is None or model.config["adaptation"] != (settings.adaptation or None)
    if not settings.second_pass:
        model.set_second_pass(None)
        model.set_adaptation(None)
        if baseline is model or (baseline is None and settings.adaptation):
            baseline = copy.deepcopy(model) if trains or added else None
        if baseline is not None and integral:
            baseline.set_adaptation(plain(settings.adaptation), trusted=True)
    add_adaptation(model, settings, everything.unperturbed())
    if not settings.second_pass:
        finetune.freeze(model, settings.freeze)
        return model, baseline and functools.partial(measure, baseline, settings, data)
    if not trains:
        log.info("trainer.max_epochs is 0, so the second pass is not trained")
    data.train = everything.named(second)
    data.train.targets = {}
    errors = add_second_pass(model, settings, data, changed or settings.em.adaptive_iterations > 0)
    finetune.freeze(model, settings.freeze)
    return model, lambda: errors


def _settle_adaptation(
    old: Recognizer | None, settings: Settings, train: Examples
) -> tuple[Settings, bool]:
    """Drops `adaptation=auto` from a run that it does not suit. Also says whether it was kept."""
    spec = settings.adaptation.without("optional")
    if not settings.adaptation.get("optional"):
        return dataclasses.replace(settings, adaptation=spec), False
    model, originals = settings.model, train.unperturbed()
    if old is not None:
        suits = old.adaptation is not None
    elif suits := is_gaussian(model) and model.scorer.get("covariance") == "diagonal":
        named = all(originals.utterances[i].speaker for i in originals.used)
        if not (suits := named and minutes(originals) >= LEAST_MINUTES):
            log.info("No speaker adaptation: it needs %d minutes, and speakers", LEAST_MINUTES)
    return dataclasses.replace(settings, adaptation=spec if suits else Spec()), suits


def _first_pass(
    old: Recognizer | None, settings: Settings, data: SpeechData
) -> tuple[Recognizer, Recognizer | None]:
    """With the targets set. The second is the baseline, which may be the same model."""
    parts = settings, data.corpus, data.train
    baseline: Recognizer | None
    borrows = (
        settings.em.from_english and settings.model.kind == "words" and is_gaussian(settings.model)
    )
    if old is not None:
        old.set_second_pass(None)
        old.set_adaptation(None)
    elif settings.second_pass and not is_gaussian(settings.model):
        raise InputError(
            "second_pass: train this model without one first, and give it as init_from"
        )
    if isinstance(old, PhoneRecognizer):
        model, baseline = finetune.continued_phone_model(old, *parts)
    elif isinstance(old, WordRecognizer):
        model, baseline = finetune.continued_word_model(old, *parts)
    elif borrows and (found := english_start(settings, data.corpus)):
        model, baseline = finetune.continued_word_model(found[0], *parts, found[1])
    elif settings.model.kind == "words":
        model, baseline = new_word_model(*parts)
    else:
        model = new_phone_model(*parts)
        baseline = model if is_gaussian(settings.model) else None
    for built in (model, baseline) if old is None else ():
        if built is not None:  # any random weights must be those that the features came from
            built.front_end.load_state_dict(data.front_end.state_dict())
    if settings.em.fixed_components and settings.trainer.max_epochs and not settings.second_pass:
        fix_components(model, data.train)
    return model, baseline
