"""A first pass as a graph with a phone on each arc, and its references as paths through that."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ssvm_torch.corpora import Utterance
from ssvm_torch.formats.slf import Link, PhoneMark
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.language.graphs import BETWEEN, INSIDE
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.passes.transcripts import transcript_words
from ssvm_torch.recognizer import PhoneRecognizer, Recognizer, WordRecognizer
from ssvm_torch.recognizer.second_pass import Unusable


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
            *(x.tolist() for x in (self.phones[path.classes], path.ends, path.words)), strict=True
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
        first, last = arcs.sources[taken[0]], arcs.targets[taken[-1]]
        language = arcs.start[first] + arcs.weights[taken].sum() + arcs.end[last]
        return SegmentPath(arcs.classes[taken], ends, arcs.words[taken], language)


class _Words(PhoneNetwork):
    def __init__(self, model: WordRecognizer) -> None:
        self.model, self.names, graph = model, model.compiler.phones, model.decoder.graph
        if model.tying.cross_word:  # here each word is taken to be spoken alone
            compiler = Compiler(model.tying, model.compiler.silence_probability)
            graph = compiler.grammar(model.lexicon, model.ngrams)
        units = graph.unit_columns
        rows = torch.cat([units.phones[:, None], units.labels], 1)
        kinds, classes = rows.unique(dim=0, return_inverse=True)
        phones, self.states = kinds.tensor_split([1], 1)
        self.phones, self.numbers = (
            phones.squeeze(1),
            {tuple(x): i for i, x in enumerate(kinds.tolist())},
        )
        (sources, targets, taken), weights, start = graph.without_backoff()
        arcs = Arcs(sources, targets, classes[taken], units.words[taken], weights, start, graph.end)
        self.arcs = arcs.by_source()

    def word_names(self) -> list[str]:
        return self.model.lexicon.words

    def reference(self, emissions: Tensor, utterance: Utterance) -> SegmentPath:
        model, rows, end = self.model, [], 0
        words, language = transcript_words(model, utterance)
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
        free = torch.zeros(1)
        self.arcs = Arcs(zeros, zeros, self.phones, self.phones, zeros.float(), free, free)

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
    steps, rest = torch.arange(len(classes)), torch.full((len(classes),), -math.inf)
    sources, targets = torch.cat([steps, steps[repeats]]), torch.cat([steps + 1, steps[repeats]])
    words, weights = torch.full_like(sources, INSIDE), torch.zeros(len(sources))
    start, end = torch.cat([torch.zeros(1), rest]), torch.cat([rest, torch.zeros(1)])
    return Arcs(sources, targets, classes[sources], words, weights, start, end).by_source()
