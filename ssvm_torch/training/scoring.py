"""Error rates on a split, and the decoding settings that give the lowest on dev."""

import functools
from collections.abc import Iterable, Iterator

from ssvm_torch import ranks
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.base import Scores
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.training.data import Batch, Examples
from ssvm_torch.training.settings import Tuning


def _scored(model: Recognizer, examples: Examples) -> Iterator[tuple[Batch, Scores]]:
    for batch in examples:
        yield batch, model(batch.features.to(model.acoustic_scale), batch.lengths)


def _count(model: Recognizer, scored: Iterable[tuple[Batch, Scores]], frames: bool) -> Errors:
    errors = Errors(model)
    for batch, scores in scored:
        results = model.search(scores, batch.lengths, batch.durations)
        for utterance, result in zip(batch.utterances, results, strict=True):
            errors.add(utterance, result, frames)
    return gathered(errors)


def gathered(errors: Errors) -> Errors:
    """The errors that all processes have counted."""
    parts: list[tuple] = ranks.gather((errors.speakers, errors.counts, errors.pairs))
    return Errors(errors.model, *([x for part in parts for x in part[i]] for i in range(3)))


def error_rates(model: Recognizer, examples: Examples) -> dict[str, float]:
    with model.evaluating():
        return _count(model, _scored(model, examples), frames=True).rates()


def tune(model: Recognizer, dev: Examples, tuning: Tuning) -> None:
    """Sets the acoustic scale and the insertion penalty, each in turn while that helps."""
    with model.evaluating():
        scored, base = list(_scored(model, dev)), model.acoustic_scale.item()

        def apply(point: tuple[float, float]) -> None:
            model.acoustic_scale.fill_(point[0])
            model.insertion_penalty.fill_(point[1])

        @functools.cache
        def error(point: tuple[float, float]) -> float:
            apply(point)
            return _count(model, scored, frames=False).rates()[model.metric]

        best, previous = (base, model.insertion_penalty.item()), None
        while best != previous:
            previous = best
            best = min([best, *((base * x, best[1]) for x in tuning.scales)], key=error)
            best = min([best, *((best[0], x) for x in tuning.penalties)], key=error)
        apply(best)
