"""Error rates on a split."""

import logging
import math
from collections.abc import Iterable

from ssvm_torch import ranks
from ssvm_torch.corpora import Utterance
from ssvm_torch.recognizer import Recognizer, Transcription
from ssvm_torch.recognizer.evaluation import Errors, paired_change
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples

log = logging.getLogger(__name__)


def report_baseline(errors: dict[str, Errors]) -> None:
    if (dev := errors.get("dev")) is not None:
        log.info("Baseline: dev/%s %.2f", dev.model.metric, dev.rates()[dev.model.metric])


def paired_changes(before: dict[str, Errors], after: dict[str, Errors]) -> dict[str, float]:
    """Metrics of the relative change in percent on each split, with its 95% interval."""
    metrics: dict[str, float] = {}
    for split, errors in after.items():
        change, low, high = paired_change(before[split].edits(), errors.edits())
        name = f"{split}/{errors.model.metric}"
        log.info("%s changes by %+.1f%% (95%% interval %+.1f to %+.1f)", name, change, low, high)
        metrics |= {
            f"change/{name}{k}": x for k, x in (("", change), ("_low", low), ("_high", high))
        }
    return {name: x for name, x in metrics.items() if math.isfinite(x)}  # JSON has no infinity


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
