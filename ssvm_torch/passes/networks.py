"""A first pass as a graph with a phone on each arc, and its references as paths through that."""

import itertools
import logging
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ssvm_torch.corpora import Utterance
from ssvm_torch.formats.slf import Link, PhoneMark
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.language.graphs import BETWEEN, INSIDE
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.language.tying import Tying
from ssvm_torch.passes.transcripts import transcript_words
from ssvm_torch.recognizer import PhoneRecognizer, Recognizer, WordRecognizer
from ssvm_torch.recognizer.second_pass import Unusable
from ssvm_torch.spaces import Transcript
from ssvm_torch.spaces.traces import transcript_places

log = logging.getLogger(__name__)

_STRAYING = 10.0  # what a frame beyond the tolerance costs an alignment
_MOST_ARCS = 100_000  # of a graph that is expanded into contexts across words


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
    def __init__(self, model: WordRecognizer, ordered: bool) -> None:
        self.model, self.names, graph = model, model.compiler.phones, model.decoder.graph
        self.across = ordered and model.tying.cross_word
        if self.across and len(graph.arcs) > _MOST_ARCS:
            log.warning("The graph is large, so the second pass takes no context across words")
            self.across = False
        if model.tying.cross_word and not self.across:
            compiler = Compiler(model.tying, model.compiler.silence_probability)
            graph = compiler.grammar(model.lexicon, model.ngrams)
        units = graph.unit_columns
        (sources, targets, taken), weights, start = graph.without_backoff()
        arcs = Arcs(sources, targets, taken, units.words[taken], weights, start, graph.end)
        rows = torch.cat([units.phones[:, None], units.labels], 1)
        if self.across:
            arcs, rows = _in_context(arcs, units.phones[taken], model.tying)
        kinds, classes = rows.unique(dim=0, return_inverse=True)
        self.phones, self.states = kinds[:, 0], kinds[:, 1:]
        self.numbers = {tuple(x): i for i, x in enumerate(kinds.tolist())}
        self.arcs = arcs._replace(classes=classes[arcs.classes]).by_source()

    def transitions(self) -> tuple[Tensor, Tensor]:
        table, size = self.model.transitions, self.model.tying.size + 1
        stay, leave = (
            torch.zeros(size, 2) if table is None else table
        ).T * self.model.acoustic_scale
        return stay, (leave - stay)[self.states].sum(1)

    def word_names(self) -> list[str]:
        return self.model.lexicon.words

    def reference(self, emissions: Tensor, utterance: Utterance) -> SegmentPath:
        model, rows, end = self.model, [], 0
        words, language = transcript_words(model, utterance)
        if (forced := model.force_align(words, emissions)) is None:
            raise Unusable("it is too short for its words")
        spoken = [(link.word, [x.label for x in link.phones]) for link in forced.links]
        alone = (x for word in spoken for x in model.tying.labels(*word))
        labels = iter(model.tying.along(spoken).tolist()) if self.across else alone
        for link in forced.links:
            for mark, states in zip(link.phones, labels, strict=False):
                end += round(mark.duration / model.frame_shift)
                rows.append(
                    [self.numbers[model.compiler.numbers[mark.label], *states], end, INSIDE]
                )
            rows[-1][2] = BETWEEN if link.word is None else model.lexicon.numbers[link.word]
            language += link.language
        classes, ends, ended = torch.tensor(rows).T.contiguous()
        return SegmentPath(classes, ends, ended, torch.tensor(language))


def _in_context(arcs: Arcs, phones: Tensor, tying: Tying) -> tuple[Arcs, Tensor]:
    """Splits each state by the phones on its two sides. `phones` [A] are the arcs'.

    The new arcs' classes are rows of the second result: a phone, and the labels of its states.
    """
    contexts, neighbours = tying.contexts
    own, ends = neighbours[phones].tolist(), arcs.end.tolist()
    leaving: list[dict[int, list[int]]] = [{0: []} if x > -math.inf else {} for x in ends]
    for arc, source in enumerate(arcs.sources.tolist()):
        leaving[source].setdefault(own[arc] * tying.looks_right, []).append(arc)
    states = [(s, 0, x) for s in arcs.start.isfinite().nonzero()[:, 0].tolist() for x in leaving[s]]
    numbers, starts, made = {x: i for i, x in enumerate(states)}, len(states), []
    targets = arcs.targets.tolist()
    for source, (state, left, following) in enumerate(states):  # it grows
        for arc in leaving[state][following]:
            for right in leaving[targets[arc]]:
                if (target := (targets[arc], own[arc], right)) not in numbers:
                    numbers[target] = len(states)
                    states.append(target)
                made.append((source, numbers[target], arc, left, right))
    sources, reached, taken, lefts, rights = torch.tensor(made).T
    old, _, commitments = torch.tensor(states).T
    start = arcs.start[old].where(torch.arange(len(old)) < starts, -math.inf)
    end = arcs.end[old].where(commitments == 0, -math.inf)
    rows = torch.cat([phones[taken, None], contexts.table[phones[taken], lefts, rights]], 1)
    rest = torch.arange(len(taken)), arcs.words[taken], arcs.weights[taken], start, end
    return Arcs(sources, reached, *rest), rows


class _Phones(PhoneNetwork):
    """Any label may follow any other, at no cost. A label is also a word."""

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


class _PhoneHmms(_Phones):
    """The first pass's own paths, which may leave a phone from any state, and begin in any.

    The first classes are the whole labels. Graph state s + 1 follows HMM state s.
    """

    def __init__(self, model: PhoneRecognizer) -> None:
        self.model, self.names, topology, layer = model, model.labels, model.topology, model.layer
        size, depth = topology.size, topology.states
        runs = [(0, n) for n in range(depth, 0, -1)]
        runs += itertools.combinations(range(1, depth + 1), 2)
        firsts, ends = torch.tensor(runs).repeat_interleave(len(self.names), 0).T
        self.phones = torch.arange(len(self.names)).repeat(len(runs))
        firsts, ends = (x + depth * self.phones for x in (firsts, ends))
        states = firsts[:, None] + torch.arange(depth)
        self.states = states.where(states < ends[:, None], -1)
        self.table = layer.transitions.detach() + (model.transitions() if model.transitions else 0)
        self.entering = torch.cat([layer.start.detach()[None], self.table])[:, firsts]
        allowed = torch.cat([torch.ones(1, size, dtype=torch.bool), topology.entries()])
        sources, classes = allowed[:, firsts].nonzero().T
        never = torch.full((size,), -math.inf)
        start, end = torch.cat([torch.zeros(1), never]), torch.cat([never[:1], layer.end.detach()])
        rest = self.phones[classes], self.entering[sources, classes], start, end
        self.arcs = Arcs(sources, ends[classes], classes, *rest)

    def transitions(self) -> tuple[Tensor, Tensor]:
        stay = self.table.diagonal() * (self.model.config["model"]["max_duration"] is None)
        stays, moves = (nn.functional.pad(x, (0, 1)) for x in (stay, self.table.diagonal(1)))
        onward = moves[self.states[:, :-1]] * (self.states[:, 1:] >= 0)
        return stay, onward.sum(1) - stays[self.states].sum(1)

    def reference(self, emissions: Tensor, utterance: Utterance) -> SegmentPath:
        """A phone of fewer frames than states has as many of them as fit."""
        path = super().reference(emissions, utterance)
        lacking = (self.model.topology.states - path.sizes()).clamp_min(0)
        classes = path.classes + len(self.names) * lacking
        reached = self.states[classes].amax(1) + 1
        entries = self.entering[nn.functional.pad(reached[:-1], (1, 0)), classes]
        return path._replace(classes=classes, language=entries.sum() + self.arcs.end[reached[-1]])


def network_of(model: Recognizer, ordered: bool) -> PhoneNetwork:
    """If it is `ordered`, its paths and their scores are those of the first pass."""
    if isinstance(model, WordRecognizer):
        return _Words(model, ordered)
    assert isinstance(model, PhoneRecognizer)
    with torch.no_grad():
        return _PhoneHmms(model) if ordered else _Phones(model)


def nearest_alignment(
    model: PhoneRecognizer, emissions: Tensor, path: SegmentPath, tolerance: int
) -> SegmentPath:
    """The HMM's best alignment among those that keep within `tolerance` frames of a path.

    Labelled boundaries are rougher than any model's, and may leave a phone too few frames for its
    states. Updates towards them would teach the model to be as rough.
    """
    phones, depth = path.classes % len(model.labels), model.topology.states
    outside = torch.ones(len(emissions), len(model.labels))
    for phone, end, size in torch.stack([phones, path.ends, path.sizes()], 1).tolist():
        outside[max(end - size - tolerance, 0) : end + tolerance, phone] = 0
    held = emissions - _STRAYING / model.acoustic_scale * outside.repeat_interleave(depth, 1)
    space = model.space((held[None],), torch.tensor([len(held) * model.stride]))
    states = Transcript(model.topology.expand(phones)[None], split=True)
    if (places := transcript_places(space.restrict(states))[0])[0] < 0:
        raise Unusable("it is too short for its phones")
    return path._replace(classes=phones, ends=(places // depth).bincount().cumsum(0))


def in_order(classes: Tensor, repeats: Tensor) -> Arcs:
    """The graph of one sequence. Where `repeats` [U] is true, a class may take several segments."""
    steps, rest = torch.arange(len(classes)), torch.full((len(classes),), -math.inf)
    sources, targets = torch.cat([steps, steps[repeats]]), torch.cat([steps + 1, steps[repeats]])
    words, weights = torch.full_like(sources, INSIDE), torch.zeros(len(sources))
    start, end = torch.cat([torch.zeros(1), rest]), torch.cat([rest, torch.zeros(1)])
    return Arcs(sources, targets, classes[sources], words, weights, start, end).by_source()
