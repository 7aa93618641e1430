"""Error rates on a split, and the decoding settings that give the lowest on dev."""

import functools
from collections.abc import Iterable, Iterator

from ssvm_torch import ranks
from ssvm_torch.recognizer import Recognizer, Transcription
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.training.data.examples import Batch, Examples, SpeechData
from ssvm_torch.training.settings import Settings, Tuning


def _batches(model: Recognizer, examples: Examples) -> Iterator[Batch]:
    """A second pass has its evidence from the adapted model already."""
    for part in [examples] if model.second_pass is not None else examples.by_speaker(model):
        yield from part


def _count(
    model: Recognizer, found: Iterable[tuple[Batch, list[Transcription]]], frames: bool
) -> Errors:
    errors = Errors(model)
    for batch, results in found:
        for utterance, result in zip(batch.utterances, results, strict=True):
            errors.add(utterance, result, frames)
    return gathered(errors)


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
        return _count(model, ((x, x.recognized(model)) for x in _batches(model, examples)), True)


def tune(model: Recognizer, dev: Examples, tuning: Tuning) -> None:
    """Sets the acoustic scale and the insertion penalty, each in turn while that helps.

    Under a second pass they stay, since it was trained with them.
    """
    if model.second_pass is not None or not (tuning.scales or tuning.penalties):
        return
    with model.evaluating():
        base = model.acoustic_scale.item()
        scored = [
            (x, model(x.features.to(model.acoustic_scale), x.lengths)) for x in _batches(model, dev)
        ]

        def apply(point: tuple[float, float]) -> None:
            model.acoustic_scale.fill_(point[0])
            model.insertion_penalty.fill_(point[1])

        @functools.cache
        def error(point: tuple[float, float]) -> float:
            apply(point)
            found = ((x, model.search(scores, x.lengths, x.durations)) for x, scores in scored)
            return _count(model, found, frames=False).rates()[model.metric]

        best, previous = (base, model.insertion_penalty.item()), None
        while best != previous:
            previous = best
            best = min([best, *((base * x, best[1]) for x in tuning.scales)], key=error)
            best = min([best, *((best[0], x) for x in tuning.penalties)], key=error)
        apply(best)


def measure(model: Recognizer, settings: Settings, data: SpeechData) -> dict[str, Errors]:
    """Tunes on dev, then counts the errors on dev and test."""
    if data.dev.used:
        tune(model, data.dev, settings.tuning)
    return {split: count_errors(model, examples) for split, examples in data.held_out.items()}
