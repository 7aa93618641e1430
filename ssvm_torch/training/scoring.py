"""Error rates on a split."""

import logging
from collections.abc import Iterable

from ssvm_torch import ranks
from ssvm_torch.corpora import Utterance
from ssvm_torch.recognizer import Recognizer, Transcription
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples

log = logging.getLogger(__name__)


def report_baseline(errors: dict[str, Errors]) -> None:
    if (dev := errors.get("dev")) is not None:
        log.info("Baseline: dev/%s %.2f", dev.model.metric, dev.rates()[dev.model.metric])


def gathered(errors: Errors) -> Errors:
    """The errors that all processes have counted."""
    total = Errors(errors.model)
    lists = errors.speakers, errors.counts, errors.pairs, errors.names
    for speakers, counts, pairs, names in ranks.gather(lists):
        total.speakers += speakers
        total.counts += counts
        total.pairs += pairs
        total.names += names
    return total


def count_errors(model: Recognizer, examples: Examples) -> Errors:
    with model.evaluating():
        conditions = examples.conditions(model)
        if model.second_pass is None:
            batches = (x.recordings(conditions) for x in examples)
            results = model.searcher.decode(model.acoustic, batches)
        else:
            results = (y for x in examples for y in x.recognized(model, conditions))
        utterances = examples.own_utterances()
        return errors_of(model, utterances, progress.bar(results, "Decoding", len(utterances)))


def errors_of(
    model: Recognizer,
    utterances: list[Utterance],
    results: Iterable[Transcription],
    frames: bool = True,
) -> Errors:
    errors = Errors(model)
    for utterance, result in zip(utterances, results, strict=True):
        errors.add(utterance, result, frames)
    return gathered(errors)
