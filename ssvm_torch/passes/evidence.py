"""A phone-marked lattice as tensors, with the likelihood features of its segments.

A segment is a word or a phone, over certain frames. Its features are its log-likelihoods under the
HMMs of all words (Zhang 2014, eq. 5.10), or of all phones in its own context (eq. 6.36). Links that
hold the same segment share it.

    times [S]        each node's frame
    links [A, 3]     source, target, and the word's number or -1
    language [A]     the graph's weight
    marks [P, 4]     each phone of each link: link, phone, end frame, the segment it ends or -1
    spans [N, 2]     each segment's first frame and end
    classes [N]      its word or phone; silence is class 0
    chains, rows     its HMMs, as in `HmmSegments`
    levels [N]       the sum of its frames' best emissions, which adds up alike along every path
    features [N, M]  its log-likelihoods, less its level
    best [A]         whether a link is on the first pass's best path

For training:

    said [U]         the transcript
    reference [A]    whether a link is on the first pass's alignment of it
    states [T]       the HMM states along that
    costs [A]        the approximate edit distance from it (eq. 6.47)
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch.corpora import Utterance
from ssvm_torch.formats.slf import Link, PhoneMark
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.language.lexicon import SILENCE
from ssvm_torch.language.tying import triphones
from ssvm_torch.ops.hmm_segments import HmmSegments
from ssvm_torch.passes.transcripts import said_words
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.second_pass import Evidence, FirstPassOutput, SecondPass, Unusable
from ssvm_torch.spaces import Lattice, Segmentation, Transcript
from ssvm_torch.spaces.checks import check_amount, check_choice
from ssvm_torch.spaces.costs import OverlapCost, cost_terms
from ssvm_torch.spaces.totals import in_float64

_Chain = tuple[int, ...]
_Kind = tuple[int, tuple[_Chain, ...]]  # a segment's class, and its HMM for each class


class LikelihoodPass(SecondPass):
    """A second pass over these features.

    Args:
        unit: "word" or "phone".
        alignments: "forward" sums over those within a segment, and "viterbi" takes the best.
        lattice_beam: How far below the first pass's best a path in the lattice may lie.
    """

    def __init__(
        self,
        model: WordRecognizer,
        unit: str = "word",
        alignments: str = "forward",
        lattice_beam: float = 12.0,
    ) -> None:
        super().__init__()
        if model.metric != "wer":
            raise ValueError("it needs a word model")
        self.unit = check_choice("unit", unit, ("word", "phone"))
        self.summed = check_choice("alignments", alignments, ("forward", "viterbi")) == "forward"
        self.lattice_beam = check_amount("lattice_beam", lattice_beam)
        names = model.lexicon.words[:-1] if unit == "word" else model.tying.trees
        self.names = [None, *names] if unit == "word" else [SILENCE, *sorted({*names} - {SILENCE})]
        self._kinds: list[_Kind] = []
        self._spellings: dict[tuple, list[int]] = {}

    def evidence_settings(self) -> list[Any]:
        return ["likelihoods", self.unit, self.summed, self.lattice_beam]

    def segments(self, evidence: Evidence, own: bool = False) -> HmmSegments:
        """Under all their HMMs, or under their `own` alone."""
        rows = evidence["rows"]
        rows = rows.gather(1, evidence["classes"][:, None]) if own else rows
        return HmmSegments(evidence["chains"], evidence["spans"], rows, self.summed)

    def lattice_features(
        self, model: WordRecognizer, output: FirstPassOutput, utterance: Utterance | None = None
    ) -> Evidence:
        emissions, widening = output.emissions, max(1, self.lattice_beam / model.beam)
        lattice = model.beam_search(model.decoder, emissions, self.lattice_beam, widening)
        if lattice is None:
            if utterance is not None:
                raise Unusable("no path through the graph fits it")
            return {}
        evidence = _word_tables(model, lattice)
        if utterance is not None:
            words, language = said_words(model, utterance)
            said = torch.tensor([model.lexicon.numbers[x] for x in words], dtype=torch.int64)
            if not _best_links(evidence, said).any():
                forced = model.force_align(words, emissions, self.lattice_beam)
                if forced is None:
                    raise Unusable("it is too short for its words")
                lattice = _union(lattice, forced, language)
                evidence = _word_tables(model, lattice)
            evidence |= {"said": said, "reference": _best_links(evidence, said)}
        evidence["best"] = _best_links(evidence)
        evidence |= self._segment_tables(model, lattice, evidence["times"].tolist())
        peaks = torch.nn.functional.pad(emissions.double().amax(1).cumsum(0), (1, 0))
        levels = peaks[evidence["spans"]].diff()
        features = self.segments(evidence).scores(emissions.double()) - levels
        evidence |= {"levels": levels[:, 0], "features": features.float()}
        del evidence["scores"]
        if utterance is not None:
            evidence |= self._against_reference(evidence, emissions)
        return evidence | {"condition": output.condition}

    def _segment_tables(
        self, model: WordRecognizer, lattice: WordLattice, times: list[int]
    ) -> Evidence:
        phones, shift = model.compiler.numbers, model.frame_shift
        marks, found = [], dict[tuple[int, int, int], int]()
        for number, link in enumerate(lattice.links):
            kinds = self._spell(model, link.word, tuple(x.label for x in link.phones))
            first = end = times[link.source]
            for mark, kind in zip(link.phones, kinds, strict=True):
                end, segment = end + round(mark.duration / shift), -1
                if kind >= 0:
                    segment, first = found.setdefault((first, end, kind), len(found)), end
                marks.append((number, phones[mark.label], end, segment))
        table, chains = torch.tensor(list(found)), dict[_Chain, int]()
        used, places = table[:, 2].unique(return_inverse=True)
        classes, hmms = zip(*(self._kinds[i] for i in used.tolist()), strict=True)
        rows = [[chains.setdefault(x, len(chains)) for x in row] for row in hmms]
        longest = max(map(len, chains))
        return {
            "marks": torch.tensor(marks),
            "spans": table[:, :2].clone(),
            "classes": torch.tensor(classes)[places],
            "chains": torch.tensor([x + (-1,) * (longest - len(x)) for x in chains]).int(),
            "rows": torch.tensor(rows).int()[places],
        }

    def _spell(self, model: WordRecognizer, word: str | None, phones: tuple) -> list[int]:
        """For each phone of a link, the kind of segment that it ends, or -1."""
        if (word, phones) not in self._spellings:
            labels = model.tying.labels(word, phones)
            if self.unit == "word":
                rivals = [model.word_states(x) for x in self.names]
                kinds = [self._kind(word, sum(labels, ()), rivals)]
            else:
                kinds = [
                    self._kind(x, own, [model.tying.in_context(a, y or "", b) for y in self.names])
                    for (a, x, b), own in zip(triphones(phones), labels, strict=True)
                ]
            self._spellings[word, phones] = [-1] * (len(phones) - len(kinds)) + kinds
        return self._spellings[word, phones]

    def _kind(self, name: str | None, own: _Chain, rivals: list[_Chain]) -> int:
        if name not in self.names:  # the garbage unit within a word
            name = SILENCE
        number = self.names.index(name)
        kind = number, (*rivals[:number], own, *rivals[number + 1 :])
        if kind not in self._kinds:
            self._kinds.append(kind)
        return self._kinds.index(kind)

    def _against_reference(self, evidence: Evidence, emissions: Tensor) -> Evidence:
        spans, classes, length = evidence["spans"], evidence["classes"], len(emissions)
        chosen = segments_along(evidence, evidence["reference"])
        starts = torch.zeros(length, dtype=torch.bool).index_fill(0, spans[chosen, 0], True)
        labels = classes[chosen][starts.cumsum(0) - 1]
        space = Lattice(
            torch.zeros(1, length, len(self.names)),
            torch.cat([spans, classes[:, None]], 1),
            torch.zeros(len(spans)),
            torch.arange(length + 1)[None],
        )
        costs = cost_terms(space, Segmentation(labels[None], starts[None]), OverlapCost([0]))
        own = self.segments(evidence, own=True)._replace(summed=False)
        weights = torch.zeros(len(spans), 1).index_fill(0, chosen, 1)
        return {
            "costs": link_sums(evidence, costs["weights"][0]),
            "states": own.occupancy(emissions, weights).argmax(1),
        }


def segments_along(evidence: Evidence, links: Tensor) -> Tensor:
    """The segments of the path that `links` [A] flags, in order."""
    marks = evidence["marks"]
    chosen = marks[links[marks[:, 0]] & (marks[:, 3] >= 0)]
    return chosen[chosen[:, 2].argsort(), 3]


def link_sums(evidence: Evidence, values: Tensor) -> Tensor:
    """[A], from a value for each segment."""
    links, _, _, segments = evidence["marks"].unbind(1)
    padded = torch.nn.functional.pad(values, (0, 1))
    return values.new_zeros(len(evidence["links"])).index_add(0, links, padded[segments])


def link_space(batch: Sequence[Evidence]) -> Lattice:
    """The links as arcs of weight 0. Those of the reference have label 1, and the others 0."""
    arcs = []
    for evidence in batch:
        links = evidence["links"]
        flags = evidence.get("reference", torch.zeros(len(links))).long()
        arcs.append(torch.cat([links[:, :2], flags[:, None], links[:, 2:]], 1))
    table, times = pad_sequence(arcs, True, -1), pad_sequence([x["times"] for x in batch], True)
    emissions = torch.zeros(len(batch), int(times.max()), 2)
    return Lattice(emissions, table, torch.zeros(table.shape[:2]), times, times.amax(1))


def best_links(space: Lattice) -> Tensor:
    """[A], whether each arc of a single lattice is on its best path."""
    path = space.viterbi()
    assert path.arcs is not None
    return torch.zeros(space.arcs.shape[1], dtype=torch.bool).index_fill(
        0, path.arcs[path.starts], True
    )


def to_lattice(
    model: WordRecognizer, evidence: Evidence, kept: Tensor, acoustic: Tensor, weight: float
) -> WordLattice:
    """The links that `kept` flags, with `acoustic` [N] scores, and a weight on the graph's."""
    marks, times, shift = evidence["marks"], evidence["times"].tolist(), model.frame_shift
    marks = marks[kept[marks[:, 0]]]
    scores = torch.nn.functional.pad(acoustic, (0, 1))[marks[:, 3]].tolist()
    links, tables = [], (evidence["links"].tolist(), evidence["language"].tolist())
    for number, group in itertools.groupby(
        zip(marks.tolist(), scores, strict=True), lambda x: x[0][0]
    ):
        (source, target, word), language = (x[number] for x in tables)
        phones, first = [], times[source]
        for (_, phone, end, _), score in group:
            seconds, first = round((end - first) * shift, 6), end
            phones.append(PhoneMark(model.compiler.phones[phone], seconds, score))
        name, total = model.lexicon.words[word] if word >= 0 else None, sum(x[2] for x in phones)
        links.append(Link(source, target, name, total, language, tuple(phones)))
    seconds = tuple(round(x * shift, 6) for x in times)
    scale, penalty = model.acoustic_scale.item(), model.insertion_penalty.item()
    return WordLattice(seconds, tuple(links), scale, weight, 0.0 - penalty)


def _word_tables(model: WordRecognizer, lattice: WordLattice) -> Evidence:
    numbers, links = model.lexicon.numbers, lattice.links
    return {
        "times": torch.tensor([round(x / model.frame_shift) for x in lattice.times]),
        "links": torch.tensor([(x.source, x.target, numbers.get(x.word or "", -1)) for x in links]),
        "language": torch.tensor([x.language for x in links]),
        "scores": torch.tensor([lattice.score(x) for x in links], dtype=torch.float64),
    }


def _best_links(evidence: Evidence, said: Tensor | None = None) -> Tensor:
    space = in_float64(link_space([evidence])).rescore(evidence["scores"][None])
    return best_links(space if said is None else space.restrict(Transcript(said[None])))


def _union(lattice: WordLattice, forced: WordLattice, language: float) -> WordLattice:
    """Side by side. The paths of `forced` get the `language` score that they lack."""
    count = len(lattice.times)
    moved = (
        x._replace(
            source=x.source + count,
            target=x.target + count,
            language=x.language + language * (x.source == 0),
        )
        for x in forced.links
    )
    return dataclasses.replace(
        lattice, times=lattice.times + forced.times, links=(*lattice.links, *moved)
    )
