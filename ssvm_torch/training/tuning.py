"""Chooses a model's acoustic scale and insertion penalty on dev.

Only a point at which dev has really been decoded is chosen, and the first of those is the start.
So tuning never ends worse on dev than it began.
"""

import functools
import itertools
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ssvm_torch import ranks
from ssvm_torch.corpora.cache import checksums
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.evaluation import Errors, reference_text
from ssvm_torch.spaces.edits import count_edits
from ssvm_torch.threads import in_parallel
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples, SpeechData
from ssvm_torch.training.data.spool import spooled
from ssvm_torch.training.scoring import count_errors, errors_of
from ssvm_torch.training.settings import Settings, Tuning

log = logging.getLogger(__name__)

Point = tuple[float, float]  # a scale and a penalty

_LATTICE_BEAM = 6.0
_DECODINGS = 4  # of dev, at most
_STEP = math.log(1.5), _LATTICE_BEAM / 2  # a change of scale and one of penalty that are as large


def tune(model: Recognizer, dev: Examples, tuning: Tuning, curve: str = "baseline") -> None:
    """Sets both. `curve` names the errors that it draws.

    Under a second pass they stay, since it was trained with them.
    """
    if model.second_pass is not None or not dev.used or not (tuning.scales or tuning.penalties):
        return
    choose = _by_lattices if model.searcher.has_lattices else _by_decoding
    draw = functools.partial(progress.draw, f"tuning/{curve}")
    which = [curve, checksums(model.state_dict())]
    with model.evaluating():
        _move(model, progress.stage("tuning", lambda: choose(model, dev, tuning, draw), which))


def _position(model: Recognizer) -> Point:
    return model.acoustic_scale.item(), model.insertion_penalty.item()


def _move(model: Recognizer, point: Point) -> None:
    model.acoustic_scale.fill_(point[0])
    model.insertion_penalty.fill_(point[1])


def descend(
    error: Callable[[Point], float],
    start: Point,
    firsts: Sequence[float],
    seconds: Sequence[float],
    titles: tuple[str, str],
) -> Point:
    """Moves each coordinate in turn to the best of its values, until neither moves."""
    best, previous = start, None
    while best != previous:
        previous = best
        best = min(progress.bar([best, *((x, best[1]) for x in firsts)], titles[0]), key=error)
        best = min(progress.bar([best, *((best[0], x) for x in seconds)], titles[1]), key=error)
    return best


def _by_decoding(
    model: Recognizer, dev: Examples, tuning: Tuning, draw: Callable[[float], None]
) -> Point:
    """Searches dev's scores at each point, moving the scale and the penalty in turn."""
    conditions = dev.conditions(model)
    batches = (batch.recordings(conditions) for batch in dev)
    utterances = dev.own_utterances()

    @functools.cache
    def error(point: Point) -> float:
        search = model.searcher.at(*point)
        found = (result for batch in scored for result in search.best(*batch))
        rate = errors_of(model, utterances, found, frames=False).rates()[model.metric]
        draw(rate)
        return rate

    start = _position(model)
    scales = [start[0] * x for x in tuning.scales]
    titles = "Tuning the scale", "Tuning the penalty"
    with spooled((x.scores(model.acoustic), x.lengths, x.durations) for x in batches) as scored:
        best = descend(error, start, scales, tuning.penalties, titles)
    if model.adaptation is None or best == start:
        return best
    _move(model, best)  # the adaptation learns from the hypotheses, so the scores change too
    return best if count_errors(model, dev).rates()[model.metric] < error(start) else start


def _by_lattices(
    model: Recognizer, dev: Examples, tuning: Tuning, draw: Callable[[float], None]
) -> Point:
    """Rescored lattices propose a point, and decoding dev there confirms it or not.

    Lattices lack the paths that the search at another point would find or lose. So each point is
    judged by those that were made nearest to it.
    """
    start = _position(model)
    scales = sorted({start[0], *(start[0] * x for x in tuning.scales)})
    points = list(itertools.product(scales, sorted({start[1], *tuning.penalties})))
    tables: dict[Point, dict[Point, np.ndarray]] = {}  # by where the lattices were made

    def errors(point: Point) -> np.ndarray:
        return tables[min(tables, key=lambda x: _distance(x, point))][point]

    best = proposed = start
    for _ in range(_DECODINGS):
        _move(model, proposed)
        tables[proposed], words = _lattice_errors(model, dev, points, proposed)
        draw(100 * errors(proposed).sum() / max(words, 1))
        log.debug("At %s, dev has %d errors", proposed, errors(proposed).sum())
        if _clearly_fewer(errors(proposed), errors(best)):
            best = proposed
        promising = [
            x for x in points if x not in tables and _clearly_fewer(errors(x), errors(best))
        ]
        if not promising:
            break
        proposed = min(promising, key=lambda x: (errors(x).sum(), _distance(x, best)))
        log.debug("Lattices promise %d errors at %s", errors(proposed).sum(), proposed)
    return best


def _distance(a: Point, b: Point) -> float:
    return max(abs(math.log(a[0] / b[0])) / _STEP[0], abs(a[1] - b[1]) / _STEP[1])


def _clearly_fewer(errors: np.ndarray, others: np.ndarray) -> bool:
    """Whether utterances have fewer errors in all, by at least the standard error of the change.

    On a small dev set, some of the many points have a few errors less by chance.
    """
    gains = others - errors
    return gains.sum() > 0 and gains.sum() >= math.sqrt(len(gains)) * gains.std()


def _lattice_errors(
    model: Any, dev: Examples, points: list[Point], own: Point
) -> tuple[dict[Point, np.ndarray], int]:
    """Decodes dev. Gives each utterance's errors at each point, and the number of words said.

    Those at the model's `own` point are those of a plain decoding.
    """
    acoustic = model.acoustic
    search = model.searcher
    conditions = dev.conditions(model)

    def count(i: int) -> list[int]:
        """The errors at each point, and then the words said."""
        utterance = dev.utterances[i]
        features = acoustic.placed(dev.features[i])
        said = model.tokens(reference_text(utterance, phones=False))
        emissions = search.emissions(acoustic, features, conditions.get(utterance.session))
        lattice = search.recognized(emissions, _LATTICE_BEAM)
        if lattice is None:
            return [len(said)] * (len(points) + 1)
        found = best_words(lattice, points)
        found[points.index(own)] = tuple(x.word for x in lattice.nbest(1)[0][1] if x.word)
        errors = functools.cache(lambda x: sum(count_edits(said, model.tokens(x)).values()))
        return [*map(errors, found), len(said)]

    share = ranks.own(dev.used)
    rows = list(progress.bar(in_parallel(count, share), "Tuning", len(share)))
    *columns, words = np.array([row for part in ranks.gather(rows) for row in part]).T
    return dict(zip(points, columns, strict=True)), int(words.sum())


def best_words(lattice: WordLattice, points: list[Point]) -> list[tuple[str, ...]]:
    """The words of the lattice's best path under each scale and penalty."""
    links = sorted(lattice.links, key=lambda x: x.target)
    scales, penalties = np.array(points).T
    rows = [(x.source, x.target, x.acoustic, x.language, x.word is not None) for x in links]
    sources, targets, acoustic, language, spoken = np.array(rows).T
    scores = np.outer(acoustic, scales) + language[:, None] - np.outer(spoken, penalties)
    sources = sources.astype(int)
    firsts = targets.searchsorted(np.arange(len(lattice.times) + 1))
    best = np.full((len(lattice.times), len(points)), -np.inf)
    best[0] = 0
    taken = np.zeros(best.shape, int)
    for node, (first, end) in enumerate(itertools.pairwise(firsts)):
        if first < end:
            arrivals = best[sources[first:end]] + scores[first:end]
            best[node] = arrivals.max(0)
            taken[node] = first + arrivals.argmax(0)
    found = []
    for choices in taken.T:
        node = len(choices) - 1
        words = []
        while node:
            node, word = (link := links[choices[node]]).source, link.word
            words += [word] if word is not None else []
        found.append(tuple(reversed(words)))
    return found


def measure(
    model: Recognizer, settings: Settings, data: SpeechData, curve: str = "baseline"
) -> dict[str, Errors]:
    """Tunes on dev, then counts the errors on dev and test."""
    tune(model, data.dev, settings.tuning, curve)
    return {split: count_errors(model, examples) for split, examples in data.held_out.items()}
