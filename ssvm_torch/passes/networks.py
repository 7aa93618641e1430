"""A first pass as a graph with a phone on each arc, and its references as paths through that."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ssvm_torch.corpora import Utterance
from ssvm_torch.formats.slf import Link, PhoneMark
from ssvm_torch.language.graphs import BETWEEN, INSIDE
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.passes.transcripts import said_words
from ssvm_torch.recognizer import PhoneRecognizer, Recognizer, WordRecognizer
from ssvm_torch.recognizer.second_pass import Unusable


class Arcs(NamedTuple):
    """`table` [A, 4] holds source, target, class and word, in order of source."""

    table: Tensor
    weights: Tensor
    start: Tensor
    end: Tensor


class SegmentPath(NamedTuple):
    classes: Tensor  # [U]
    ends: Tensor  # [U], in frames
    words: Tensor  # [U], the word that each segment ends, or a negative number
    language: Tensor  # the sum of the graph's weights


class PhoneNetwork:
    """A class is a phone in its context. For a phone model, it is a label, and also the word.

    Attributes:
        names: Of the phones.
        phones: [C], each class's.
        states: [C, K], each class's labels of the first pass.
    """

    names: list[str]
    phones: Tensor
    states: Tensor
    arcs: Arcs

    def reference(self, emissions: Tensor, utterance: Utterance) -> SegmentPath:
        raise NotImplementedError

    def word_names(self) -> list[str]:
        raise NotImplementedError

    def to_lattice(self, path: SegmentPath, score: float, shift: float) -> WordLattice:
        """The path alone. Its last link has the whole `score`."""
        links: list[Link] = []
        times, marks, first, words = [0.0], [], 0, self.word_names()
        for phone, end, word in zip(
            *(x.tolist() for x in (self.phones[path.classes], *path[1:3])), strict=True
        ):
            marks.append(PhoneMark(self.names[phone], round((end - first) * shift, 6)))
            first = end
            if word != INSIDE:
                name = words[word] if word >= 0 else None
                links.append(Link(len(links), len(links) + 1, name, phones=tuple(marks)))
                times, marks = [*times, round(end * shift, 6)], []
        links[-1] = links[-1]._replace(acoustic=score)
        return WordLattice(tuple(times), tuple(links))

    def path(self, arcs: Arcs, found: list[tuple[int, int]]) -> SegmentPath:
        """From each segment's arc and end."""
        taken, ends = torch.tensor(found).T
        sources, targets, classes, words = arcs.table[taken].T
        language = arcs.start[sources[0]] + arcs.weights[taken].sum() + arcs.end[targets[-1]]
        return SegmentPath(classes, ends, words, language)


class _Words(PhoneNetwork):
    def __init__(self, model: WordRecognizer) -> None:
        self.model, self.graph, self.names = model, model.decoder.graph, model.compiler.phones
        units = self.graph.units
        kinds, classes = torch.cat([units[:, :1], units[:, 2:]], 1).unique(
            dim=0, return_inverse=True
        )
        self.phones, self.states = kinds[:, 0], kinds[:, 1:]
        self.numbers = {tuple(x): i for i, x in enumerate(kinds.tolist())}
        arcs, weights, start = self.graph.without_backoff()
        table = torch.stack([arcs[:, 0], arcs[:, 1], classes[arcs[:, 2]], units[arcs[:, 2], 1]], 1)
        order = table[:, 0].argsort(stable=True)
        self.arcs = Arcs(table[order], weights[order], start, self.graph.end)

    def word_names(self) -> list[str]:
        return self.model.lexicon.words

    def reference(self, emissions: Tensor, utterance: Utterance) -> SegmentPath:
        model, rows, end = self.model, [], 0
        words, language = said_words(model, utterance)
        if (forced := model.force_align(words, emissions)) is None:
            raise Unusable("it is too short for its words")
        for link in forced.links:
            labels = model.tying.labels(link.word, [x.label for x in link.phones])
            for mark, states in zip(link.phones, labels, strict=True):
                end += round(mark.duration / model.frame_shift)
                rows.append(
                    [self.numbers[model.compiler.numbers[mark.label], *states], end, INSIDE]
                )
            rows[-1][2] = BETWEEN if link.word is None else model.lexicon.numbers[link.word]
            language += link.language
        classes, ends, ended = torch.tensor(rows).T.contiguous()
        return SegmentPath(classes, ends, ended, torch.tensor(language))


class _Phones(PhoneNetwork):
    def __init__(self, model: PhoneRecognizer) -> None:
        self.model, self.names, self.phones = model, model.labels, torch.arange(len(model.labels))
        self.states, zeros = model.topology.expand(self.phones[:, None]), 0 * self.phones
        table = torch.stack([zeros, zeros, self.phones, self.phones], 1)
        self.arcs = Arcs(table, zeros.float(), torch.zeros(1), torch.zeros(1))

    def word_names(self) -> list[str]:
        return self.names

    def reference(self, emissions: Tensor, utterance: Utterance) -> SegmentPath:
        """The last label reaches to the end, and one that is shorter than a frame is dropped."""
        if not utterance.intervals:
            raise Unusable("its labels have no times")
        labels = self.model.indices([x.label for x in utterance.intervals])
        times = torch.tensor([x.end for x in utterance.intervals], dtype=torch.float64)
        ends = (times / self.model.frame_shift).round().long().clamp_max(len(emissions))
        ends[-1] = len(emissions)
        kept = ends.diff(prepend=ends[:1] * 0) > 0
        return SegmentPath(labels[kept], ends[kept], labels[kept], torch.zeros(()))


def network_of(model: Recognizer) -> PhoneNetwork:
    return (_Words if model.metric == "wer" else _Phones)(model)  # type: ignore[arg-type]


def in_order(classes: Tensor, repeats: Tensor) -> Arcs:
    """The graph of one sequence. Where `repeats` [U] is true, a class may take several segments."""
    places, rest = torch.arange(len(classes)), torch.full((len(classes),), -math.inf)
    onward = torch.stack([places, places + 1, classes, torch.full_like(classes, INSIDE)], 1)
    table = torch.cat([onward, (onward - torch.tensor([0, 1, 0, 0]))[repeats]])
    start, end = torch.cat([torch.zeros(1), rest]), torch.cat([rest, torch.zeros(1)])
    return Arcs(table[table[:, 0].argsort(stable=True)], torch.zeros(len(table)), start, end)
