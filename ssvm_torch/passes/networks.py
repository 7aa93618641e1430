"""A first pass as a graph with a phone on each arc, and its references as paths through that."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ssvm_torch.corpora import Utterance
from ssvm_torch.formats.slf import Link, PhoneMark
from ssvm_torch.language.graphs import INSIDE
from ssvm_torch.language.lattices import WordLattice


class Arcs(NamedTuple):
    """A graph with S states and A arcs."""

    sources: Tensor  # [A]
    targets: Tensor  # [A]
    classes: Tensor  # [A]
    words: Tensor  # [A], the word that an arc ends, or a negative number
    weights: Tensor  # [A]
    start: Tensor  # [S]
    end: Tensor  # [S]

    def by_source(self) -> "Arcs":
        """In the order that the search needs."""
        *columns, start, end = self
        order = self.sources.argsort(stable=True)
        return Arcs._make([*(x[order] for x in columns), start, end])


class SegmentPath(NamedTuple):
    classes: Tensor  # [U]
    ends: Tensor  # [U], in frames
    words: Tensor  # [U], the word that each segment ends, or a negative number
    language: Tensor  # the sum of the graph's weights

    def sizes(self) -> Tensor:
        return self.ends.diff(prepend=self.ends[:1] * 0)


class PhoneNetwork:
    """A class is a phone in its context. For a phone model, it is a run of a label's states.

    Attributes:
        names: Of the phones.
        phones: [C], each class's.
        states: [C, K], each class's labels of the first pass, padded with -1.
    """

    names: list[str]
    phones: Tensor
    states: Tensor
    arcs: Arcs

    def reference(self, emissions: Tensor, utterance: Utterance) -> SegmentPath:
        raise NotImplementedError

    def transitions(self) -> tuple[Tensor, Tensor]:
        """The first pass's within a phone: a score [W] for each frame in a state, and [C] more.

        No state is skipped, so each is left once, and stays for all its other frames.
        """
        raise NotImplementedError

    def word_names(self) -> list[str]:
        raise NotImplementedError

    def to_lattice(self, path: SegmentPath, score: float, shift: float) -> WordLattice:
        """The path alone. Its last link has the whole `score`."""
        links: list[Link] = []
        times = [0.0]
        marks = []
        first = 0
        words = self.word_names()
        for phone, end, word in zip(
            *(x.tolist() for x in (self.phones[path.classes], path.ends, path.words)), strict=True
        ):
            marks.append(PhoneMark(self.names[phone], round((end - first) * shift, 6)))
            first = end
            if word != INSIDE:
                name = words[word] if word >= 0 else None
                links.append(Link(len(links), len(links) + 1, name, phones=tuple(marks)))
                times = [*times, round(end * shift, 6)]
                marks = []
        links[-1] = links[-1]._replace(acoustic=score)
        return WordLattice(tuple(times), tuple(links))

    def path(self, arcs: Arcs, found: list[tuple[int, int]]) -> SegmentPath:
        """From each segment's arc and end."""
        taken, ends = torch.tensor(found).T
        first, last = arcs.sources[taken[0]], arcs.targets[taken[-1]]
        language = arcs.start[first] + arcs.weights[taken].sum() + arcs.end[last]
        return SegmentPath(arcs.classes[taken], ends, arcs.words[taken], language)


def in_order(classes: Tensor, repeats: Tensor) -> Arcs:
    """The graph of one sequence. Where `repeats` [U] is true, a class may take several segments."""
    steps = torch.arange(len(classes))
    rest = torch.full((len(classes),), -math.inf)
    sources = torch.cat([steps, steps[repeats]])
    targets = torch.cat([steps + 1, steps[repeats]])
    words = torch.full_like(sources, INSIDE)
    weights = torch.zeros(len(sources))
    start = torch.cat([torch.zeros(1), rest])
    end = torch.cat([rest, torch.zeros(1)])
    return Arcs(sources, targets, classes[sources], words, weights, start, end).by_source()
