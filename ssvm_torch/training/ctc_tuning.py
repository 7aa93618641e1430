"""Chooses a CTC model's decoding weights on dev, and counts its errors."""

import dataclasses
import functools
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from ssvm_torch import ranks
from ssvm_torch.corpora import Utterance
from ssvm_torch.recognizer import CtcRecognizer
from ssvm_torch.recognizer.ctc_search import CtcSearch
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.threads import in_parallel
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples, SpeechData
from ssvm_torch.training.data.spool import spooled
from ssvm_torch.training.job import Job
from ssvm_torch.training.scoring import errors_of
from ssvm_torch.training.settings import Tuning

log = logging.getLogger(__name__)

_Point = tuple[Any, ...]  # a value for each of the settings that are tuned


class _Scored(NamedTuple):
    """This process's share of a split."""

    utterances: list[Utterance]
    logits: Iterable[Tensor]


def measure(
    model: CtcRecognizer, network: CtcRecognizer, data: SpeechData, job: Job, curve: str
) -> dict[str, Errors]:
    """Tunes on dev, then counts the errors on dev and test. `curve` names those that it draws.

    `network` is the model itself, or the part of it that takes the features of `data`.
    """
    found = {}
    with network.evaluating(), job.fit.holding(network):
        for split, examples in data.held_out.items():
            with _scores(network, examples, split) as scored:
                if split == "dev":
                    _tune(model, scored, job.settings.tuning, curve)
                found[split] = _errors(model, model.searcher, scored)
                if job.settings.rivals.of_ctc:  # which may gain under a language model alone
                    greedy = dataclasses.replace(model.searcher, beam=1)
                    found[f"greedy/{split}"] = _errors(model, greedy, scored)
    return found


@contextmanager
def _scores(model: CtcRecognizer, examples: Examples, split: str) -> Iterator[_Scored]:
    """One utterance at a time, so that the errors are those of `ssvm eval`."""
    acoustic, search = model.acoustic, model.searcher
    share = ranks.own(examples.used)

    def score(i: int) -> Tensor:
        return search.first_pass(acoustic, acoustic.placed(examples.features[i])).emissions.cpu()

    logits = progress.bar(acoustic.map(score, share), f"Scoring {split}", len(share))
    with spooled(logits) as kept:
        yield _Scored([examples.utterances[i] for i in share], kept)


def _errors(model: CtcRecognizer, search: CtcSearch, scored: _Scored) -> Errors:
    search = dataclasses.replace(search, scale=search.scale.cpu())
    results = in_parallel(
        lambda x: search.nbest(x[1], 1, x[0].duration)[0], zip(*scored, strict=True)
    )
    return errors_of(model, scored.utterances, results)


def _tune(model: CtcRecognizer, dev: _Scored, tuning: Tuning, curve: str) -> None:
    """By word and character errors together, since not every script has spaces."""
    axes = {
        "lm_weight": tuning.lm_weights,
        "spelling_penalty": tuning.spelling_penalties,
        "word_bonus": tuning.word_bonuses,
    }
    if model.beam == 1 or not any(axes.values()):
        return

    @functools.cache
    def error(point: _Point) -> float:
        search = dataclasses.replace(model.searcher, **dict(zip(axes, point, strict=True)))
        rates = _errors(model, search, dev).rates()
        progress.draw(f"tuning/{curve}", rates["wer"])
        return rates["wer"] + rates["cer"]

    best = walk_down(error, tuple(getattr(model, name) for name in axes), axes.values())
    for name, value in zip(axes, best, strict=True):
        setattr(model, name, value)
    log.info("The best on dev: %s", " ".join(f"model.{x}={getattr(model, x):g}" for x in axes))


def walk_down(
    error: Callable[[_Point], float], start: _Point, grid: Iterable[Sequence[float]]
) -> _Point:
    """Steps to the best neighbour on the grid, until none is better.

    Diagonal steps count too, since a higher spelling penalty wants a lower word bonus: changing
    one of them at a time stops short.
    """
    axes = [sorted({x, *values}) for x, values in zip(start, grid, strict=True)]
    best, previous = start, None
    while best != previous:
        previous = best
        places = (axis.index(x) for axis, x in zip(axes, best, strict=True))
        near = (axis[max(i - 1, 0) : i + 2] for axis, i in zip(axes, places, strict=True))
        best = min(progress.bar([best, *itertools.product(*near)], "Tuning"), key=error)
    return best
