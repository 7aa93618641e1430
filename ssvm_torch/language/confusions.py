"""Confusion networks: a lattice as a row of slots, in each of which some words compete.

A slot is a moment, and holds only links that cover it. Two links of one path never cover the same
moment. So each path of the lattice is also one of the network, and a slot's posteriors add up to at
most 1. Links are visited from the likeliest down, and one that covers no moment yet adds its
middle as a moment.
"""

import bisect
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ssvm_torch.formats.intervals import Interval, Tier


class Alternative(NamedTuple):
    """A word in a slot. None stands for no word, and has the times of the slot's best word."""

    word: str | None
    posterior: float
    start: float  # in seconds, of its likeliest link
    end: float


def to_slots(links: Sequence[Alternative]) -> list[list[Alternative]]:
    """From a lattice's spoken links. Each slot has its likeliest alternative first."""
    merged: dict[tuple, float] = defaultdict(float)
    for word, posterior, start, end in links:
        merged[word, start, max(end, start + 1e-9)] += posterior
    links = [Alternative(word, x, start, end) for (word, start, end), x in merged.items()]
    links = sorted(links, key=lambda x: -x.posterior)
    moments: list[float] = []

    def covered(link: Alternative) -> range:
        return range(*(bisect.bisect_left(moments, x) for x in (link.start, link.end)))

    for link in links:
        if not covered(link):
            bisect.insort(moments, (link.start + link.end) / 2)
    support: dict[tuple, float] = defaultdict(float)
    for link in links:
        for slot in covered(link):
            support[link.word, slot] += link.posterior
    slots: list[dict[str | None, Alternative]] = [{} for _ in moments]
    for link in links:  # one that covers several goes where its word is likeliest
        word = link.word
        middle = (link.start + link.end) / 2
        choices = ((support[word, x], -abs(moments[x] - middle), x) for x in covered(link))
        words = slots[max(choices)[2]]
        best = words.get(word, link._replace(posterior=0.0))
        words[word] = best._replace(posterior=min(best.posterior + link.posterior, 1.0))
    return [_completed(list(x.values())) for x in slots if x]


def _completed(words: list[Alternative]) -> list[Alternative]:
    """A slot's words in order, with the remaining probability given to no word."""
    best = max(words, key=lambda x: x.posterior)
    rest = 1 - sum(x.posterior for x in words)
    if rest > 1e-9:
        words = [*words, best._replace(word=None, posterior=rest)]
    return sorted(words, key=lambda x: -x.posterior)


def with_posteriors(
    words: Iterable[Interval], spans: Iterable[tuple[str | None, float, float, float]]
) -> Tier:
    """A word's confidence is the posterior of that word, at any times, over its middle.

    `spans` has the word, the start, the end and the posterior of each link of a lattice.
    """
    by_word = defaultdict(list)
    for label, *rest in spans:
        by_word[label].append(rest)

    def confident(word: Interval) -> Interval:
        middle = (word.start + word.end) / 2
        total = sum(x for start, end, x in by_word[word.label] if start <= middle < end)
        return word._replace(confidence=min(total, 1.0))

    return tuple(map(confident, words))
