"""Computes the log-likelihood features of a lattice's segments (Zhang 2014, eq. 5.10 and 6.36)."""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ssvm_torch.corpora import Utterance
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.language.lexicon import SILENCE
from ssvm_torch.language.tying import triphones
from ssvm_torch.ops.hmm_segments import HmmSegments
from ssvm_torch.passes.evidence import (
    LatticeEvidence,
    Links,
    LinkTable,
    Marks,
    best_links,
    for_training,
    link_space,
    link_sums,
    segments_along,
)
from ssvm_torch.passes.transcripts import transcript_words
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.second_pass import Evidence, FirstPassOutput, SecondPass, Unusable
from ssvm_torch.spaces import Lattice, Segmentation, Transcript
from ssvm_torch.spaces.checks import check_amount, check_choice
from ssvm_torch.spaces.costs import OverlapCost, cost_terms
from ssvm_torch.spaces.totals import in_float64

_Hmm = tuple[int, ...]  # the label of each state


class _SegmentType(NamedTuple):
    """A word's pronunciation, or a phone in its context."""

    own_class: int
    hmms: tuple[_Hmm, ...]  # one for each class


class LikelihoodPass(SecondPass):
    """The base of the second passes whose evidence is a `LatticeEvidence`.

    Args:
        model: The first pass.
        unit: What a segment is: "word" or "phone".
        alignments: "forward" sums over those within a segment, and "viterbi" takes the best.
        lattice_beam: How far below the first pass's best a path in the lattice may lie.
    """

    evidence_class = LatticeEvidence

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
        self._types: list[_SegmentType] = []
        self._types_by_pronunciation: dict[tuple, list[int]] = {}

    def evidence_settings(self) -> list[Any]:
        return ["likelihoods", self.unit, self.summed, self.lattice_beam]

    def segments(self, evidence: LatticeEvidence, own: bool = False) -> HmmSegments:
        """Under all their HMMs, or under their `own` alone."""
        rows = evidence.rows.gather(1, evidence.classes[:, None]) if own else evidence.rows
        return HmmSegments(evidence.chains, evidence.spans, rows, self.summed)

    def lattice_features(
        self, model: WordRecognizer, output: FirstPassOutput, utterance: Utterance | None = None
    ) -> Evidence:
        emissions, widening = output.emissions, max(1, self.lattice_beam / model.beam)
        lattice = model.beam_search(model.decoder, emissions, self.lattice_beam, widening)
        if lattice is None:
            if utterance is not None:
                raise Unusable("no path through the graph fits it")
            return Evidence()
        if utterance is None:
            return self._evidence(model, lattice, output)
        words, language = transcript_words(model, utterance)
        transcript = torch.tensor([model.lexicon.numbers[x] for x in words], dtype=torch.int64)
        if not _best_links(lattice, _link_table(model, lattice), transcript).any():
            forced = model.force_align(words, emissions, self.lattice_beam)
            if forced is None:
                raise Unusable("it is too short for its words")
            lattice = _union(lattice, forced, language)
        return self._with_targets(self._evidence(model, lattice, output, transcript), emissions)

    def _evidence(
        self,
        model: WordRecognizer,
        lattice: WordLattice,
        output: FirstPassOutput,
        transcript: Tensor | None = None,
    ) -> LatticeEvidence:
        table, emissions = _link_table(model, lattice), output.emissions.double()
        if transcript is not None:
            table = dataclasses.replace(table, reference=_best_links(lattice, table, transcript))
        times = table.times.tolist()
        marks, classes, segments, acoustic = self._find_segments(model, lattice, times)
        peaks = torch.nn.functional.pad(emissions.amax(1).cumsum(0), (1, 0))
        levels = peaks[segments.spans].diff()
        features, offsets = segments.scores(emissions) - levels, None
        if acoustic is not None:
            own = segments._replace(rows=segments.rows.gather(1, classes[:, None]), summed=False)
            offsets = acoustic - own.scores(emissions).squeeze(1)
            features = features + offsets[:, None]
        return LatticeEvidence(
            **vars(table),
            best=_best_links(lattice, table),
            marks=marks,
            spans=segments.spans,
            classes=classes,
            chains=segments.chains,
            rows=segments.rows,
            levels=levels.squeeze(1),
            features=features.float(),
            offsets=offsets,
            condition=output.condition,
            transcript=transcript,
        )

    def _find_segments(
        self, model: WordRecognizer, lattice: WordLattice, times: list[int]
    ) -> tuple[Marks, Tensor, HmmSegments, Tensor | None]:
        """The phone marks, and the classes [N] and HMMs of the different segments.

        The last is their scores [N] in the first pass, if those HMMs alone do not give them.
        """
        phones, shift = model.compiler.numbers, model.frame_shift
        marks, found = [], dict[tuple[int, int, int, float], int]()
        differs = model.tying.cross_word or model.transitions is not None
        for number, link in enumerate(lattice.links):
            kinds = self._segment_types(model, link.word, tuple(x.label for x in link.phones))
            first = end = times[link.source]
            score = 0.0
            for mark, kind in zip(link.phones, kinds, strict=True):
                end, segment = end + round(mark.duration / shift), -1
                score += mark.acoustic if differs else 0
                if kind >= 0:
                    segment = found.setdefault((first, end, kind, round(score, 4)), len(found))
                    first, score = end, 0.0
                marks.append((number, phones[mark.label], end, segment))
        firsts, ends, types = torch.tensor([x[:3] for x in found]).unbind(1)
        acoustic = torch.tensor([x[3] for x in found], dtype=torch.float64) if differs else None
        used, inverse = types.unique(return_inverse=True)
        classes, hmms = zip(*(self._types[i] for i in used.tolist()), strict=True)
        chains: dict[_Hmm, int] = {}
        rows = [[chains.setdefault(x, len(chains)) for x in row] for row in hmms]
        longest = max(map(len, chains))
        segments = HmmSegments(
            chains=torch.tensor([x + (-1,) * (longest - len(x)) for x in chains]).int(),
            spans=torch.stack([firsts, ends], 1),
            rows=torch.tensor(rows).int()[inverse],
            summed=self.summed,
        )
        columns = Marks(*torch.tensor(marks).unbind(1))
        return columns, torch.tensor(classes)[inverse], segments, acoustic

    def _segment_types(self, model: WordRecognizer, word: str | None, phones: tuple) -> list[int]:
        """For each phone of a link, the type of the segment that it ends, or -1."""
        known, tying = self._types_by_pronunciation, model.tying
        if (word, phones) not in known:
            labels = tying.labels(word, phones)
            if self.unit == "word":
                hmms = [model.word_states(x) for x in self.names]
                types = [self._type_number(word, sum(labels, ()), hmms)]
            else:
                types = [
                    self._type_number(x, own, [tying.in_context(a, y or "", b) for y in self.names])
                    for (a, x, b), own in zip(triphones(phones), labels, strict=True)
                ]
            known[word, phones] = [-1] * (len(phones) - len(types)) + types
        return known[word, phones]

    def _type_number(self, name: str | None, own: _Hmm, hmms: list[_Hmm]) -> int:
        if name not in self.names:  # the garbage unit within a word
            name = SILENCE
        number = self.names.index(name)
        found = _SegmentType(number, (*hmms[:number], own, *hmms[number + 1 :]))
        if found not in self._types:
            self._types.append(found)
        return self._types.index(found)

    def _with_targets(self, evidence: LatticeEvidence, emissions: Tensor) -> LatticeEvidence:
        """Adds the links' costs and the reference's states."""
        spans, classes, length = evidence.spans, evidence.classes, len(emissions)
        chosen = segments_along(evidence, for_training(evidence.reference))
        firsts, _ = spans[chosen].unbind(1)
        starts = torch.zeros(length, dtype=torch.bool).index_fill(0, firsts, True)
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
        return dataclasses.replace(
            evidence,
            costs=link_sums(evidence, costs["weights"][0]),
            states=own.occupancy(emissions, weights).argmax(1),
        )


def _link_table(model: WordRecognizer, lattice: WordLattice) -> LinkTable:
    numbers = model.lexicon.numbers
    rows = [(x.source, x.target, numbers.get(x.word or "", -1)) for x in lattice.links]
    return LinkTable(
        times=torch.tensor([round(x / model.frame_shift) for x in lattice.times]),
        links=Links(*torch.tensor(rows).unbind(1)),
        language=torch.tensor([x.language for x in lattice.links]),
    )


def _best_links(lattice: WordLattice, table: LinkTable, transcript: Tensor | None = None) -> Tensor:
    """[A], the first pass's best path, or its best that spells the `transcript`."""
    scores = torch.tensor([[lattice.score(x) for x in lattice.links]], dtype=torch.float64)
    space = in_float64(link_space([table])).rescore(scores)
    return best_links(space if transcript is None else space.restrict(Transcript(transcript[None])))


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
