"""Computes the log-likelihood features of a lattice's segments (Zhang 2014, eq. 5.10 and 6.36)."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.corpora import Utterance
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.language.tying import EDGE, triphones
from ssvm_torch.ops.beam import Emissions
from ssvm_torch.ops.hmm_segments import HmmSegments, padded_chains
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
from ssvm_torch.passes.segment_pass import SegmentPass
from ssvm_torch.passes.transcripts import transcript_words
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.second_pass import Evidence, FirstPassOutput, Unusable
from ssvm_torch.scorers.moments import native_mixtures
from ssvm_torch.spaces import Lattice, Segmentation, Transcript
from ssvm_torch.spaces.checks import check_amount
from ssvm_torch.spaces.costs import OverlapCost, cost_terms
from ssvm_torch.spaces.totals import in_float64

_Hmm = tuple[int, ...]  # the label of each state


class _SegmentType(NamedTuple):
    """A word's pronunciation, or a phone in its context."""

    own_class: int
    neighbours: tuple[int, int]  # a phone's, as classes; a word's edge counts as silence
    hmms: tuple[_Hmm, ...]  # one for each class


class LikelihoodPass(SegmentPass):
    """The base of the second passes whose evidence is a `LatticeEvidence`.

    Args:
        model: The first pass.
        unit: What a segment is: "word" or "phone".
        alignments: "forward" sums over those within a segment, and "viterbi" takes the best.
        lattice_beam: How far below the first pass's best a path in the lattice may lie.
        floor: How far below a segment's best feature another may lie. None sets no limit.
    """

    evidence_class = LatticeEvidence

    def __init__(
        self,
        model: WordRecognizer,
        unit: str = "word",
        alignments: str = "forward",
        lattice_beam: float = 12.0,
        floor: float | None = None,
    ) -> None:
        super().__init__(model, unit, alignments, floor)
        self.lattice_beam = check_amount("lattice_beam", lattice_beam)
        self._types: dict[tuple, _SegmentType] = {}
        self._rivals: dict[tuple[str, ...], tuple[_Hmm, ...]] = {}

    def evidence_settings(self) -> list[Any]:
        return ["likelihoods in context", self.unit, self.summed, self.lattice_beam]

    def first_words(self, model: WordRecognizer, evidence: Evidence) -> list[str] | None:
        if not isinstance(evidence, LatticeEvidence):
            return []
        return [model.lexicon.words[i] for i in evidence.first_words.tolist()]

    def lattice_features(
        self, model: WordRecognizer, output: FirstPassOutput, utterance: Utterance | None = None
    ) -> Evidence:
        emissions = output.emissions
        widening = max(1, self.lattice_beam / model.beam)
        words, language = ([], 0.0) if utterance is None else transcript_words(model, utterance)
        searched: Emissions = emissions
        if model.tying.cross_word and native_mixtures(model.scorer):  # the search looks ahead
            searched = model.searcher.emissions(model.acoustic, output.features, output.condition)
        lattice = model.searcher.beam_search(
            model.language.decoder, searched, self.lattice_beam, widening
        )
        if lattice is None:
            if utterance is not None:
                raise Unusable("no path through the graph fits it")
            return Evidence()
        first = [x.word for x in lattice.nbest(1)[0][1] if x.word is not None]
        if utterance is None:
            return self._evidence(model, lattice, output, first)
        transcript = torch.tensor([model.lexicon.numbers[x] for x in words], dtype=torch.int64)
        if not _best_links(lattice, _link_table(model, lattice), transcript).any():
            forced = model.searcher.forced_lattice(words, emissions, self.lattice_beam)
            if forced is None:
                raise Unusable("it is too short for its words")
            lattice = _union(lattice, forced, language)
        evidence = self._evidence(model, lattice, output, first, transcript)
        return self._with_targets(evidence, emissions)

    def _evidence(
        self,
        model: WordRecognizer,
        lattice: WordLattice,
        output: FirstPassOutput,
        first: list[str],
        transcript: Tensor | None = None,
    ) -> LatticeEvidence:
        table = _link_table(model, lattice)
        emissions = output.emissions.double()
        if transcript is not None:
            table = dataclasses.replace(table, reference=_best_links(lattice, table, transcript))
        times = table.times.tolist()
        marks, kinds, segments, acoustic = self._find_segments(model, lattice, times)
        classes = kinds[:, 0].contiguous()
        peaks = torch.nn.functional.pad(emissions.amax(1).cumsum(0), (1, 0))
        levels = peaks[segments.spans].diff()
        features = segments.scores(emissions) - levels
        offsets = None
        if acoustic is not None:
            own = segments._replace(rows=segments.rows.gather(1, classes[:, None]), summed=False)
            offsets = acoustic - own.scores(emissions).squeeze(1)
            features = features + offsets[:, None]
        return LatticeEvidence(
            **vars(table),
            best=_best_links(lattice, table),
            first_words=torch.tensor([model.lexicon.numbers[x] for x in first], dtype=torch.int64),
            marks=marks,
            neighbours=kinds[:, 1:].short(),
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
        """The phone marks, and of the different segments [N, 3] and the HMMs.

        The three columns are a segment's class and its neighbours'. The last result is the
        segments' scores [N] in the first pass, if those HMMs alone do not give them.
        """
        phones, shift = model.compiler.numbers, model.frame_shift
        marks = []
        found = dict[tuple[int, int, int, float], int]()
        types = dict[tuple, int]()
        needs_offsets = model.tying.cross_word or model.hmm_transitions is not None
        across = model.tying.cross_word and self.unit == "phone"
        # The paths that meet at a node agree on the HMMs there, so any of them gives the context.
        before = {x.target: x.phones[-1].label for x in lattice.links if across}
        after = {x.source: x.phones[0].label for x in lattice.links if across}
        for number, link in enumerate(lattice.links):
            spoken = tuple(x.label for x in link.phones)
            around = before.get(link.source, EDGE), *spoken, after.get(link.target, EDGE)
            first = end = times[link.source]
            score = 0.0
            for i, mark in enumerate(link.phones):
                end = end + round(mark.duration / shift)
                segment = -1
                score += mark.acoustic if needs_offsets else 0
                if self.unit == "phone" or i + 1 == len(spoken):
                    own = self.unit == "word" or link.word in model.tying.words
                    key = (link.word, spoken, i) if own else (around[i : i + 3],)
                    kind = types.setdefault(key, len(types))
                    segment = found.setdefault((first, end, kind, round(score, 4)), len(found))
                    first = end
                    score = 0.0
                marks.append((number, phones[mark.label], end, segment))
        firsts, ends, kinds = torch.from_numpy(np.array([x[:3] for x in found])).unbind(1)
        acoustic = (
            torch.tensor([x[3] for x in found], dtype=torch.float64) if needs_offsets else None
        )
        used = [self._type(model, x) for x in types]
        chains = dict[_Hmm, int]()
        rows = np.array([[chains.setdefault(x, len(chains)) for x in y.hmms] for y in used])
        segments = HmmSegments(
            chains=padded_chains(chains),
            spans=torch.stack([firsts, ends], 1),
            rows=torch.from_numpy(rows).int()[kinds],
            summed=self.summed,
        )
        columns = Marks(*torch.from_numpy(np.array(marks)).unbind(1))
        classes = torch.tensor([(x.own_class, *x.neighbours) for x in used])
        return columns, classes[kinds], segments, acoustic

    def _type(self, model: WordRecognizer, key: tuple) -> _SegmentType:
        """`key` holds a triphone, or else a word, its phones, and the place of one of them."""
        if key in self._types:
            return self._types[key]
        tying = model.tying
        left = EDGE
        right = EDGE
        if len(key) == 1:
            left, name, right = key[0]
            own = tying.in_context(left, name, right)
        elif self.unit == "word":
            name = key[0]
            own = sum(tying.labels(*key[:2]), ())
        else:
            left, name, right = triphones(key[1])[key[2]]
            own = tying.labels(*key[:2])[key[2]]
        if (hmms := self._rivals.get((left, right))) is None:
            hmms = self._rivals[left, right] = tuple(
                model.language.word_states(x)
                if self.unit == "word"
                else tying.in_context(left, x, right)  # type: ignore[arg-type]
                for x in self.names
            )
        number, *neighbours = (self._numbers.get(x, 0) for x in (name, left, right))  # or garbage
        hmms = *hmms[:number], own, *hmms[number + 1 :]
        self._types[key] = _SegmentType(number, (neighbours[0], neighbours[1]), hmms)
        return self._types[key]

    def _with_targets(self, evidence: LatticeEvidence, emissions: Tensor) -> LatticeEvidence:
        """Adds the links' costs and the reference's states."""
        spans = evidence.spans
        classes = evidence.classes
        length = len(emissions)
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
            language=x.language + (language if x.source == 0 else 0.0),
        )
        for x in forced.links
    )
    return dataclasses.replace(
        lattice, times=lattice.times + forced.times, links=(*lattice.links, *moved)
    )
