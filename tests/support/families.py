"""Each kind of search space, as the contract suite sees it: random inputs, and every path."""

import dataclasses
import itertools
import math
import random

import torch
from enumeration import Listed, frame_labels, runs, segmentations, witten_bell

import ssvm_torch as ssvm


class Family:
    """`axes` names the score tensors. Those with an axis B belong to single sequences."""

    segmental = False
    splits = True  # whether `Transcript.split` has a meaning
    main = "emissions"
    framed = True  # whether a path gives one of C labels to each frame
    first_marginal = 0  # of the entries that stand for something
    spoiled = (1, 1, ..., 0)  # entries of the main score that sequence 1 reads

    def __init__(self, lengths, labels=2, longest=2, forbid=0.0, seed=0):
        self.lengths, self.labels, self.longest = list(lengths), labels, longest
        self.random = torch.Generator().manual_seed(seed)
        self.sizes = {"B": len(lengths), "T": max(lengths, default=0), "C": labels, "D": longest}
        self.prepare()
        self.scores = {}
        for name, axes in self.axes.items():
            shape = [self.sizes[axis] for axis in axes]
            x = torch.randn(shape, generator=self.random, dtype=torch.float64)
            x[torch.rand(shape, generator=self.random) < forbid] = -math.inf
            self.scores[name] = x.requires_grad_()

    def prepare(self):
        pass

    def space(self, scores=None, rows=None):
        scores = self.scores if scores is None else scores
        rows = list(range(len(self.lengths))) if rows is None else rows
        picked = {k: x[rows] if self.axes[k][0] == "B" else x for k, x in scores.items()}
        return self.build(picked, rows)

    def build(self, scores, rows):
        return self.make(**scores, lengths=self.row_lengths(rows))

    def row_lengths(self, rows):
        return torch.tensor([self.lengths[b] for b in rows], dtype=torch.int64)

    def padding(self, name):
        """Where the named score tensor lies past the lengths."""
        axes, x = self.axes[name], self.scores[name]
        if "T" not in axes:
            return torch.zeros_like(x, dtype=torch.bool)
        last = torch.arange(x.shape[1])[:, None]
        if "D" in axes:
            last = (last + torch.arange(self.longest))[..., None]
        return (last >= torch.tensor(self.lengths).view(-1, *[1] * (x.dim() - 1))).expand_as(x)

    def paths(self, b):
        """Each path of sequence b.

        `listing` gives the fields of a `Listed`, but in place of the score the entries that add up
        to it, such as ("emissions", b, t, label).
        """
        listed, places = list(self.listing(b)), {}
        for name, x in self.scores.items():
            for index in itertools.product(*map(range, x.shape)):
                places[name, *index] = len(places)
        # One operation for all the paths, since autograd takes long over each.
        zero = torch.zeros(1, dtype=torch.float64)
        entries = torch.cat([*(x.flatten() for x in self.scores.values()), zero])
        width = max((len(terms) for _, _, terms, _ in listed), default=0)
        rows = [
            [places[x] for x in terms] + [-1] * (width - len(terms)) for _, _, terms, _ in listed
        ]
        scores = entries[torch.tensor(rows, dtype=torch.int64).view(len(rows), width)].sum(1)
        return [
            Listed(labels, segments, score, spelling)
            for (labels, segments, _, spelling), score in zip(listed, scores.unbind(), strict=True)
        ]


def emitted(b, labels):
    return [("emissions", b, t, c) for t, c in enumerate(labels)]


def joins(labels):
    if not labels:
        return []
    steps = [("transitions", *pair) for pair in itertools.pairwise(labels)]
    return [("start", labels[0]), *steps, ("end", labels[-1])]


JOINS = {"transitions": "CC", "start": "C", "end": "C"}


class Chains(Family):
    axes = {"emissions": "BTC"} | JOINS
    make = staticmethod(ssvm.Chain)

    def listing(self, b):
        for labels in itertools.product(range(self.labels), repeat=self.lengths[b]):
            yield labels, runs(labels), emitted(b, labels) + joins(labels), None


class Ctcs(Family):
    """The blank is the last label, named from the end, or with some seeds one of the others."""

    axes = {"emissions": "BTC"}
    splits = False

    def prepare(self):
        self.blank = -1 if (seed := self.random.initial_seed()) < 2 else seed % self.labels

    def make(self, emissions, lengths):
        return ssvm.Ctc(emissions, lengths, self.blank)

    def listing(self, b):
        for labels in itertools.product(range(self.labels), repeat=self.lengths[b]):
            spelling = tuple(c for _, _, c in runs(labels) if c != self.blank % self.labels)
            yield labels, runs(labels), emitted(b, labels), spelling


class CtcsWithRivals(Ctcs):
    def prepare(self):
        super().prepare()
        rng = random.Random(self.random.initial_seed())
        tokens = [c for c in range(self.labels) if c != self.blank % self.labels]
        self.texts = [rng.choices(tokens, k=k if tokens else 0) for k in (1, 3, 4)]
        self.order = rng.randint(1, 4)
        self.rivals = ssvm.TokenNgram.estimate(self.texts, self.labels, self.order)

    def make(self, emissions, lengths):
        return ssvm.Ctc(emissions, lengths, self.blank, self.rivals)

    def paths(self, b):
        def added(path):
            """A sequence of no frames scores 0 in every space."""
            score = witten_bell(self.texts, self.labels, self.order, path.spelling)
            return dataclasses.replace(path, score=path.score + (score if path.labels else 0))

        return list(map(added, super().paths(b)))


class DenseSegments(Family):
    axes = {"segments": "BTDC"} | JOINS
    make = staticmethod(ssvm.SemiMarkov)
    segmental = True
    main = "segments"

    def segment(self, b, first, end, label):
        return [("segments", b, first, end - first - 1, label)]

    def listing(self, b):
        for segments in segmentations(0, self.lengths[b], self.longest, self.labels):
            spelling = tuple(label for _, _, label in segments)
            terms = [x for segment in segments for x in self.segment(b, *segment)]
            yield frame_labels(segments), segments, terms + joins(spelling), spelling


class FrameSegments(DenseSegments):
    axes = {"emissions": "BTC", "durations": "DC", "onset": "BTC", "offset": "BTC"} | JOINS
    make = staticmethod(ssvm.SemiMarkov.from_frames)
    main = "emissions"

    def segment(self, b, first, end, label):
        frames = [("emissions", b, t, label) for t in range(first, end)]
        edges = [("onset", b, first, label), ("offset", b, end - 1, label)]
        return [*frames, ("durations", end - first - 1, label), *edges]


class Graphs(Family):
    """Three states, fully connected by random labels, with some arcs doubled."""

    axes = {"emissions": "BTC", "weights": "A", "start": "S", "end": "S"}
    shared, outputs = True, False

    def prepare(self):
        rng = random.Random(self.random.initial_seed())
        tables = [self.draw(rng, length) for length in self.lengths]
        self.tables = tables[:1] * len(tables) if self.shared else tables
        self.sizes |= {"A": max(map(len, self.tables)) + (not self.shared), "S": 3}
        padding = (99, -5, -1, 7)
        rows = [table + [padding] * (self.sizes["A"] - len(table)) for table in self.tables]
        self.arcs = torch.tensor(rows)[..., : 3 + self.outputs]

    def draw(self, rng, length):
        pairs = [(0, 0), (0, 1), (1, 1), (1, 0), (1, 2), (2, 0), (0, 1)]
        labels = [i % self.labels for i in range(len(pairs))]
        rng.shuffle(labels)
        return [
            (*pair, c, rng.choice([-1, -1, 0, 1, 9])) for pair, c in zip(pairs, labels, strict=True)
        ]

    def build(self, scores, rows):
        arcs = self.arcs[0] if self.shared else self.arcs[rows]
        return ssvm.Graph(arcs=arcs, lengths=self.row_lengths(rows), **scores)

    def own(self, name, b, index):
        return (name, b, index) if self.axes[name][0] == "B" else (name, index)

    def walks(self, b, state, t):
        """Lists of (arc, first frame, end frame), from `state` at frame t to the length."""
        if t == self.lengths[b]:
            yield []
        for a, (source, target, _, _) in enumerate(self.tables[b]):
            end = self.arrival(b, target, t)
            if source == state and end <= self.lengths[b]:
                yield from ([(a, t, end), *rest] for rest in self.walks(b, target, end))

    def arrival(self, b, target, t):
        return t + 1

    def first_states(self, b):
        return range(3)

    def listing(self, b):
        if self.lengths[b] == 0:
            yield (), (), [], ()
            return
        table = self.tables[b]
        for walk in (x for state in self.first_states(b) for x in self.walks(b, state, 0)):
            segments = tuple((first, end, table[a][2]) for a, first, end in walk)
            labels = frame_labels(segments)
            terms = [self.own("weights", b, a) for a, _, _ in walk] + emitted(b, labels)
            terms.append(self.own("start", b, table[walk[0][0]][0]))
            terms.append(self.own("end", b, table[walk[-1][0]][1]))
            tokens = tuple(x for a, _, _ in walk if (x := table[a][2 + self.outputs]) >= 0)
            spelling = tokens if self.outputs or self.segmental else None
            yield labels, segments if self.segmental else runs(labels), terms, spelling


class WordGraphs(Graphs):
    """One graph a sequence, with outputs."""

    axes = {"emissions": "BTC", "weights": "BA", "start": "BS", "end": "BS"}
    shared, outputs = False, True


class Lattices(WordGraphs):
    """Two states a frame, numbered out of order. Some arcs reach past the length."""

    segmental, outputs = True, False

    def prepare(self):
        times = [t for t in range(self.sizes["T"] + 1) for _ in range(2)]
        random.Random(0).shuffle(times)
        self.times = times
        super().prepare()
        self.sizes["S"] = len(times)

    def draw(self, rng, length):
        arcs = []
        for source, first in enumerate(self.times):
            for size in (1, rng.randint(1, self.longest)) if first < self.sizes["T"] else ():
                end = min(first + size, self.sizes["T"])
                target = rng.choice([i for i, t in enumerate(self.times) if t == end])
                arcs.append((source, target, rng.randrange(self.labels), rng.choice([-1, 0, 1])))
        return arcs

    def build(self, scores, rows):
        times = torch.tensor(self.times).expand(len(rows), -1)
        return ssvm.Lattice(
            arcs=self.arcs[rows], times=times, lengths=self.row_lengths(rows), **scores
        )

    def arrival(self, b, target, t):
        return self.times[target]

    def first_states(self, b):
        return [i for i, t in enumerate(self.times) if t == 0]


class WordLattices(Lattices):
    outputs = True
