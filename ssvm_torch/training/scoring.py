"""Error rates on a split, and the decoding settings that give the lowest on dev."""

import functools
from collections.abc import Iterable
from typing import Any

from ssvm_torch import ranks
from ssvm_torch.corpora import Utterance
from ssvm_torch.corpora.cache import checksums
from ssvm_torch.recognizer import Recognizer, Transcription
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples, SpeechData
from ssvm_torch.training.lattice_tuning import best_in_lattices
from ssvm_torch.training.settings import Settings, Tuning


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
        return _count(model, utterances, progress.bar(results, "Decoding", len(utterances)))


def _count(
    model: Recognizer,
    utterances: list[Utterance],
    results: Iterable[Transcription],
    frames: bool = True,
) -> Errors:
    errors = Errors(model)
    for utterance, result in zip(utterances, results, strict=True):
        errors.add(utterance, result, frames)
    return gathered(errors)


def tune(model: Recognizer, dev: Examples, tuning: Tuning, curve: str = "baseline") -> None:
    """Sets the acoustic scale and the insertion penalty to those with the fewest errors on dev.

    Under a second pass they stay, since it was trained with them. `curve` names the errors that
    it draws.
    """
    if model.second_pass is not None or not (tuning.scales or tuning.penalties):
        return
    which = [curve, checksums(model.state_dict())]
    choose: Any = best_in_lattices if model.searcher.has_lattices else _best_point
    best = progress.stage("tuning", lambda: choose(model, dev, tuning, curve), which)
    _apply(model, best)


def _apply(model: Recognizer, point: tuple[float, float]) -> None:
    model.acoustic_scale.fill_(point[0])
    model.insertion_penalty.fill_(point[1])


def _best_point(
    model: Recognizer, dev: Examples, tuning: Tuning, curve: str
) -> tuple[float, float]:
    """Decodes dev at each point, moving the scale and the penalty in turn while that helps."""
    with model.evaluating():
        base = model.acoustic_scale.item()
        acoustic, conditions, scored = model.acoustic, dev.conditions(model), []
        for x in (batch.recordings(conditions) for batch in dev):
            encoded = acoustic.encode(acoustic.placed(x.features), x.lengths)
            scored.append((acoustic.scores(encoded, x.lengths, x.conditions), x))

        @functools.cache
        def error(point: tuple[float, float]) -> float:
            search = model.searcher.at(*point)
            found = (y for scores, x in scored for y in search.best(scores, x.lengths, x.durations))
            rate = _count(model, dev.own_utterances(), found, frames=False).rates()[model.metric]
            progress.draw(f"tuning/{curve}", rate)
            return rate

        best, previous = (base, model.insertion_penalty.item()), None
        while best != previous:
            previous = best
            scales = [best, *((base * x, best[1]) for x in tuning.scales)]
            best = min(progress.bar(scales, "Tuning the scale"), key=error)
            penalties = [best, *((best[0], x) for x in tuning.penalties)]
            best = min(progress.bar(penalties, "Tuning the penalty"), key=error)
    return best


def measure(
    model: Recognizer, settings: Settings, data: SpeechData, curve: str = "baseline"
) -> dict[str, Errors]:
    """Tunes on dev, then counts the errors on dev and test."""
    if data.dev.used:
        tune(model, data.dev, settings.tuning, curve)
    return {split: count_errors(model, examples) for split, examples in data.held_out.items()}
