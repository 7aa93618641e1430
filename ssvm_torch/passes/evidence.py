"""A phone-marked lattice as tensors, with the likelihood features of its segments.

A segment is a word or a phone, over certain frames. Its features are its log-likelihoods under the
HMMs of all words (Zhang 2014, eq. 5.10), or of all phones in its own context (eq. 6.36). Links that
hold the same segment share it. There are S nodes, A links, P phone marks, N segments and M classes.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch.formats.slf import Link, PhoneMark
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.passes.rivals import unfold
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.second_pass import Evidence
from ssvm_torch.spaces import Lattice

_T = TypeVar("_T")


class Links(NamedTuple):
    """Each field is [A]."""

    sources: Tensor
    targets: Tensor
    words: Tensor  # the number in the lexicon, or -1 for silence


class Marks(NamedTuple):
    """Each phone of each link, in order of link. Each field is [P]."""

    links: Tensor
    phones: Tensor
    ends: Tensor  # in frames
    segments: Tensor  # the segment that ends with this phone, or -1

    def where(self, kept: Tensor) -> "Marks":
        return Marks(*(x[kept] for x in self))


@dataclass(frozen=True, kw_only=True)
class LinkTable(Evidence):
    """The word level of a lattice."""

    times: Tensor  # [S], each node's frame
    links: Links
    language: Tensor  # [A], the graph's weight
    reference: Tensor | None = None  # [A], whether a link is on the transcript's alignment


@dataclass(frozen=True, kw_only=True)
class LatticeEvidence(LinkTable):
    """A lattice and its segments. The last three fields are there for training alone."""

    best: Tensor  # [A], whether a link is on the first pass's best path
    first_words: Tensor  # the first pass's own result, as numbers in the lexicon
    marks: Marks
    spans: Tensor  # [N, 2], each segment's first frame and end
    classes: Tensor  # [N], its word or phone; silence is class 0
    neighbours: Tensor  # [N, 2], the classes of the phones before and after a phone
    chains: Tensor  # with `rows`, its HMMs, as in `HmmSegments`
    rows: Tensor
    levels: Tensor  # [N], the sum of its frames' best emissions; the same along every path
    features: Tensor  # [N, M], its log-likelihoods, less its level
    condition: Tensor  # what the adaptation estimated, if there is one
    # [N], within `features`: what the first pass's transitions and contexts across words add
    offsets: Tensor | None = None
    transcript: Tensor | None = None  # [U], numbers in the lexicon
    states: Tensor | None = None  # [T], the HMM states along the reference
    costs: Tensor | None = None  # [A], the approximate edit distance from it (eq. 6.47)

    def to_tensors(self) -> dict[str, Tensor]:
        tensors = super().to_tensors()
        if self.transcript is not None:
            tensors["said"] = tensors.pop("transcript")  # its name in the cache files
        return tensors | {"links": torch.stack(self.links, 1), "marks": torch.stack(self.marks, 1)}

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> Self:
        fields: dict[str, Any] = dict(tensors)
        fields["transcript"] = fields.pop("said", None)
        fields["links"] = Links(*tensors["links"].unbind(1))
        fields["marks"] = Marks(*tensors["marks"].unbind(1))
        return cls(**fields)


def for_training(field: _T | None) -> _T:
    """A field that only a training utterance's evidence has."""
    if field is None:
        raise ValueError("training needs evidence that was computed with its utterance")
    return field


def segments_along(evidence: LatticeEvidence, links: Tensor) -> Tensor:
    """The segments of the path that `links` [A] flags, in order."""
    marks = evidence.marks
    chosen = marks.where(links[marks.links] & (marks.segments >= 0))
    return chosen.segments[chosen.ends.argsort()]


def link_sums(evidence: LatticeEvidence, values: Tensor) -> Tensor:
    """[A], from a value for each segment."""
    marks = evidence.marks
    padded = torch.nn.functional.pad(values, (0, 1))
    zeros = values.new_zeros(len(evidence.language))
    return zeros.index_add(0, marks.links, padded[marks.segments])


def link_space(batch: Sequence[LinkTable]) -> Lattice:
    """The links as arcs of weight 0. Those of the reference have label 1, and the others 0."""
    arcs = []
    for table in batch:
        sources, targets, words = table.links
        labels = torch.zeros_like(words) if table.reference is None else table.reference.long()
        arcs.append(torch.stack([sources, targets, labels, words], 1))
    padded = pad_sequence(arcs, True, -1)
    times = pad_sequence([x.times for x in batch], True)
    emissions = torch.zeros(len(batch), int(times.max()), 2)
    return Lattice(emissions, padded, torch.zeros(padded.shape[:2]), times, times.amax(1))


def unfolded_space(batch: Sequence[LatticeEvidence], fixed: bool) -> tuple[Lattice, Tensor]:
    """As `link_space`, but `unfold`ed. Also the link of each arc, [B, A].

    The paths that spell the transcript have label 1. If the segmentation is `fixed`, there is one.
    """
    rows = []
    for table in batch:
        starts = (table.times == 0).nonzero()[:, 0].tolist()
        graph = unfold(*table.links, starts, for_training(table.transcript).tolist())
        own = graph.right & for_training(table.reference)[graph.arcs] if fixed else graph.right
        arcs = torch.stack([graph.sources, graph.targets, own, table.links.words[graph.arcs]], 1)
        kept = own | ~graph.right
        end = graph.may_end.float().log()
        rows.append((arcs[kept], graph.arcs[kept], table.times[graph.states], end))
    arcs, links, times, end = (
        pad_sequence(list(x), True, fill)
        for x, fill in zip(zip(*rows, strict=True), (-1, 0, 0, 0), strict=True)
    )
    emissions = torch.zeros(len(batch), int(times.max()), 2)
    return Lattice(emissions, arcs, torch.zeros(links.shape), times, times.amax(1), end=end), links


def best_links(space: Lattice) -> Tensor:
    """[A], whether each arc of a single lattice is on its best path."""
    path = space.viterbi()
    assert path.arcs is not None
    flags = torch.zeros(space.arcs.shape[1], dtype=torch.bool)
    return flags.index_fill(0, path.arcs[path.starts], True)


def to_lattice(
    model: WordRecognizer, evidence: LatticeEvidence, kept: Tensor, acoustic: Tensor, weight: float
) -> WordLattice:
    """The links that `kept` flags, with `acoustic` [N] scores, and a weight on the graph's."""
    times = evidence.times.tolist()
    shift = model.frame_shift
    marks = evidence.marks.where(kept[evidence.marks.links])
    scores = torch.nn.functional.pad(acoustic, (0, 1))[marks.segments]
    columns = [x.tolist() for x in (*evidence.links, evidence.language)]
    rows = zip(*(x.tolist() for x in (marks.links, marks.phones, marks.ends, scores)), strict=True)
    links = []
    for number, group in itertools.groupby(rows, lambda row: row[0]):
        source, target, word, language = (x[number] for x in columns)
        phones = []
        first = times[source]
        for _, phone, end, score in group:
            seconds = round((end - first) * shift, 6)
            first = end
            phones.append(PhoneMark(model.compiler.phones[phone], seconds, score))
        name = model.lexicon.words[word] if word >= 0 else None
        total = sum(x.acoustic for x in phones)
        links.append(Link(source, target, name, total, language, tuple(phones)))
    seconds = tuple(round(x * shift, 6) for x in times)
    scale = model.acoustic_scale.item()
    penalty = model.insertion_penalty.item()
    return WordLattice(seconds, tuple(links), scale, weight, 0.0 - penalty)
