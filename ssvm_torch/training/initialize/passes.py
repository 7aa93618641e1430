"""What a run puts on top of a finished first pass: an adaptation, and a second pass."""

import functools
import logging
from typing import Any

from ssvm_torch import ranks
from ssvm_torch.adaptation import Vts
from ssvm_torch.adaptation.adaptive_training import AdaptiveTraining
from ssvm_torch.corpora.cache import checksums
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import Recognizer, WordRecognizer
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.recognizer.second_pass import as_first_released
from ssvm_torch.schema import plain
from ssvm_torch.training import progress
from ssvm_torch.training.data.evidence import run_first_pass
from ssvm_torch.training.data.examples import Examples, SpeechData
from ssvm_torch.training.settings import Em, Settings
from ssvm_torch.training.tuning import tune

log = logging.getLogger(__name__)


def add_adaptation(model: Recognizer, settings: Settings, train: Examples) -> None:
    model.set_adaptation(plain(settings.adaptation), trusted=True)
    if not settings.em.adaptive_iterations:
        return
    if not isinstance(model.adaptation, Vts) or not isinstance(model, WordRecognizer):
        raise InputError("em.adaptive_iterations needs a word model, and adaptation=vts")
    compute = functools.partial(_train_adaptively, model, model.adaptation, settings.em, train)
    weights = progress.stage("adaptive training", compute, checksums(model.state_dict()))
    model.scorer.load_state_dict(weights)


def _train_adaptively(model: WordRecognizer, vts: Vts, em: Em, train: Examples) -> dict[str, Any]:
    """The scorer's weights after VTS adaptive training."""
    training = AdaptiveTraining(model, vts, em.smoothing)
    with model.evaluating():
        for step in range(1, em.adaptive_iterations + 1):
            for i in progress.bar(train.used, "Adaptive training"):
                words = model.language.entries(train.utterances[i].text)
                align = functools.partial(model.searcher.best_states, words=words)
                training.add(i, model.acoustic.encode_recording(train.features[i]), align)
            progress.draw("em/vts", likelihood := training.update())
            log.info("Adaptive training %d: log-likelihood %.3f", step, likelihood)
    return model.scorer.state_dict()


def add_second_pass(
    model: Recognizer, settings: Settings, data: SpeechData, changed: bool
) -> dict[str, Errors]:
    """Returns the first pass's own errors on dev and test. If `changed`, it is tuned anew."""
    earlier = model.second_pass
    model.requires_grad_(False).set_second_pass(
        as_first_released(plain(settings.second_pass)), True
    )
    second, errors = model.second_pass, {}
    assert second is not None
    if changed and data.dev.used:
        model.second_pass = None
        tune(model, data.dev, settings.tuning)
        model.second_pass = second
    with ranks.first_goes_first():
        run_first_pass(model, data.train, training=True, em=settings.em)
        for split, examples in data.held_out.items():
            errors[split] = Errors(model)
            for i, text in run_first_pass(model, examples, training=False).items():
                errors[split].add(examples.utterances[i], text)
    second.prepare(model, [data.train.evidence[i] for i in data.train.used])
    if earlier is not None:
        second.take_over(earlier)
    return errors
