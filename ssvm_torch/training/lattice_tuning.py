"""Chooses a word model's acoustic scale and insertion penalty by rescoring dev's lattices."""

import functools
import itertools
import math

import numpy as np
import torch

from ssvm_torch import ranks
from ssvm_torch.language.edits import count_edits
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.evaluation import reference_text
from ssvm_torch.threads import in_parallel
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.settings import Tuning

Point = tuple[float, float]  # a scale and a penalty

_LATTICE_BEAM = 6.0
_DECODINGS = 3
_REACH = math.log(1.5), _LATTICE_BEAM / 2  # how far from its own point a lattice is trusted


def best_in_lattices(model: WordRecognizer, dev: Examples, tuning: Tuning, curve: str) -> Point:
    """Dev is decoded again only if the choice lies far from where its lattices were made."""
    here = base, penalty = model.acoustic_scale.item(), model.insertion_penalty.item()
    scales = sorted({base, *(base * x for x in tuning.scales)})
    points = list(itertools.product(scales, sorted({penalty, *tuning.penalties})))
    for _ in range(_DECODINGS):
        model.acoustic_scale.fill_(here[0])
        model.insertion_penalty.fill_(here[1])
        rates = _error_rates(model, dev, points)
        for rate in rates:
            progress.draw(f"tuning/{curve}", rate)
        distances = [_distance(x, here) for x in points]
        _, distance, here = min(zip(rates, distances, points, strict=True))
        if distance <= 1:
            break
    return here


def _distance(a: Point, b: Point) -> float:
    return max(abs(math.log(a[0] / b[0])) / _REACH[0], abs(a[1] - b[1]) / _REACH[1])


def _error_rates(model: WordRecognizer, dev: Examples, points: list[Point]) -> list[float]:
    acoustic, search, conditions = model.acoustic, model.searcher, dev.conditions(model)

    def count(i: int) -> list[int]:
        """The errors at each point, and then the words said."""
        utterance, features = dev.utterances[i], acoustic.placed(dev.features[i])
        emissions = search.emissions(acoustic, features, conditions.get(utterance.session))
        said = model.tokens(reference_text(utterance, phones=False))
        lattice = model.searcher.beam_search(model.language.decoder, emissions, _LATTICE_BEAM)
        errors = functools.cache(lambda x: sum(count_edits(said, model.tokens(x)).values()))
        found = best_words(lattice, points) if lattice else [()] * len(points)
        return [*map(errors, found), len(said)]

    totals = torch.zeros(len(points) + 1, dtype=torch.int64)
    with model.evaluating():
        share = dev.used[ranks.rank() :: ranks.count()]
        for row in progress.bar(in_parallel(count, share), "Tuning", len(share)):
            totals += torch.tensor(row)
    *errors, words = ranks.add_up(totals).tolist()
    return [100 * x / max(words, 1) for x in errors]


def best_words(lattice: WordLattice, points: list[Point]) -> list[tuple[str, ...]]:
    """The words of the lattice's best path under each scale and penalty."""
    links, (scales, penalties) = sorted(lattice.links, key=lambda x: x.target), np.array(points).T
    rows = [(x.source, x.target, x.acoustic, x.language, x.word is not None) for x in links]
    sources, targets, acoustic, language, spoken = np.array(rows).T
    scores = np.outer(acoustic, scales) + language[:, None] - np.outer(spoken, penalties)
    sources, firsts = sources.astype(int), targets.searchsorted(np.arange(len(lattice.times) + 1))
    best = np.full((len(lattice.times), len(points)), -np.inf)
    best[0], taken = 0, np.zeros(best.shape, int)
    for node, (first, end) in enumerate(itertools.pairwise(firsts)):
        if first < end:
            arrivals = best[sources[first:end]] + scores[first:end]
            best[node], taken[node] = arrivals.max(0), first + arrivals.argmax(0)
    found = []
    for choices in taken.T:
        node, words = len(choices) - 1, []
        while node:
            node, word = (link := links[choices[node]]).source, link.word
            words += [word] if word is not None else []
        found.append(tuple(reversed(words)))
    return found
