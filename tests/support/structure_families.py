"""The trees, alignments and transducers, as the contract suite sees them."""

import itertools

import torch
from enumeration import Listed
from families import Family

import ssvm_torch as ssvm


class Structures(Family):
    """`listing` gives each structure's labels, by position, and the entries that add up to it."""

    main = "scores"
    framed = False

    def prepare(self):
        self.sizes["M"] = self.sizes["T"] + 1

    def entries(self):
        """The tensor that `listing` indexes."""
        return self.scores[self.main]

    def paths(self, b):
        entries = self.entries()[b]
        return [
            Listed(
                labels,
                (),
                entries[tuple(zip(*terms, strict=True))].sum() if terms else entries[:0].sum(),
            )
            for labels, terms in self.listing(b)
        ]

    def chart(self, labels):
        """One structure's labels, as a search gives them."""
        chart = torch.full(self.label_shape, -1)
        for place, label in labels.items():
            chart[place] = label
        return chart

    def marks(self, b):
        """For each structure, what it counts for in the marginals."""
        for _, terms in self.listing(b):
            marks = torch.zeros_like(self.scores[self.main][b])
            for term in terms:
                marks[term] = 1
            yield marks

    def cost(self, labels, reference):
        return sum(labels[place] != label for place, label in reference.items())

    @property
    def label_shape(self):
        return (self.sizes["T"],)

    def padding(self, name):
        x = self.scores[name]
        unread = torch.ones_like(x, dtype=torch.bool)
        for b, length in enumerate(self.lengths):
            unread[b] = ~self.read(
                b, length, *torch.meshgrid(*map(torch.arange, x.shape[1:]), indexing="ij")
            )
        return unread


def crosses(a, b):
    return a[0] < b[0] < a[1] < b[1] or b[0] < a[0] < b[1] < a[1]


class Trees(Structures):
    axes = {"scores": "BMM"}
    projective, single_root = False, True
    first_marginal, spoiled = 1, (1, 0, 1)

    def make(self, scores, lengths):
        return ssvm.DependencyTree(scores, lengths, self.projective, self.single_root)

    def read(self, b, length, head, dependent):
        return (head <= length) & (dependent <= length) & (dependent > 0) & (head != dependent)

    def listing(self, b):
        n = self.lengths[b]
        for heads in itertools.product(range(n + 1), repeat=n):
            arcs, reached = list(zip(heads, range(1, n + 1), strict=True)), {0}
            for _ in range(n):
                reached |= {d for h, d in arcs if h in reached}
            if len(reached) <= n or (self.single_root and heads.count(0) > 1):
                continue
            pairs = itertools.combinations(map(sorted, arcs), 2)
            if not (self.projective and any(crosses(*x) for x in pairs)):
                yield dict(enumerate(heads)), arcs


class Forests(Trees):
    single_root = False


class ProjectiveTrees(Trees):
    projective = True


class ProjectiveForests(Trees):
    projective, single_root = True, False


def bracketings(first, last):
    if first == last:
        yield [(first, last)]
    for middle in range(first, last):
        for left, right in itertools.product(
            bracketings(first, middle), bracketings(middle + 1, last)
        ):
            yield [(first, last), *left, *right]


class SpanTrees(Structures):
    axes = {"scores": "BTTC"}
    make = staticmethod(ssvm.SpanTree)
    spoiled = (1, 1, 1, 0)

    def prepare(self):
        """A tree of three words has 32 labellings already."""
        self.sizes["C"] = min(self.labels, 1 if self.sizes["T"] == 4 else 2)

    @property
    def label_shape(self):
        return (self.sizes["T"],) * 2

    def read(self, b, length, first, last, label):
        return (first <= last) & (last < length)

    def listing(self, b):
        for spans in bracketings(0, self.lengths[b] - 1) if self.lengths[b] else [[]]:
            for labels in itertools.product(range(self.sizes["C"]), repeat=len(spans)):
                chart = dict(zip(spans, labels, strict=True))
                yield chart, [(*span, label) for span, label in chart.items()]

    def cost(self, labels, reference):
        return sum(
            reference.get((i, j), label) != label
            or any(crosses((i, j + 1), (a, b + 1)) for a, b in reference)
            for (i, j), label in labels.items()
        )


class Alignments(Structures):
    axes = {"scores": "BTU"}
    steps, band = "monotone", None
    moves = ((1, 0), (1, 1))
    spoiled = (1, 1, 0)

    def prepare(self):
        self.widths = [self.width(b, length) for b, length in enumerate(self.lengths)]
        self.sizes["U"] = max(self.widths, default=0)

    def width(self, b, length):
        return min(length, self.labels - b % 2 * (self.labels > 2))

    def build(self, scores, rows):
        widths = [self.widths[b] for b in rows]
        return ssvm.Alignment(
            scores["scores"], self.row_lengths(rows), widths, self.steps, self.band
        )

    def read(self, b, length, frame, target):
        return (frame < length) & (target < self.widths[b])

    def walks(self, cell, end):
        if cell == end:
            yield [cell]
        elif cell[0] <= end[0] and cell[1] <= end[1]:
            for down, right in self.moves:
                yield from ([cell, *x] for x in self.walks((cell[0] + down, cell[1] + right), end))

    def listing(self, b):
        end = self.lengths[b] - 1, self.widths[b] - 1
        for cells in self.walks((0, 0), end) if self.lengths[b] else [[]]:
            if self.band is None or all(self.distance(x, end) <= self.band + 1e-9 for x in cells):
                yield dict(cells), cells

    def distance(self, cell, end):
        longer = int(end[1] > end[0])
        return abs(cell[1 - longer] - cell[longer] * end[1 - longer] / max(end[longer], 1))


class Warpings(Alignments):
    steps = "dtw"
    moves = ((1, 0), (1, 1), (0, 1))

    def width(self, b, length):
        return length and self.labels + b % 2


class BandedWarpings(Warpings):
    band = 1
    spoiled = (1, 0, 0)


class Transducers(Structures):
    axes = {"logits": "BTMV"}
    main = "logits"
    spoiled = (1, 1, 0, 0)

    def prepare(self):
        self.counts = [length and self.labels - b % 2 for b, length in enumerate(self.lengths)]
        self.sizes |= {"M": self.labels + 1, "V": 3}
        self.blank = self.random.initial_seed() % 3
        shape = (len(self.lengths), self.labels)
        self.text = (self.blank + torch.randint(1, 3, shape, generator=self.random)) % 3

    def build(self, scores, rows):
        said = ssvm.Transcript(self.text[rows], [self.counts[b] for b in rows])
        return ssvm.Transducer(scores["logits"], said, self.row_lengths(rows), self.blank)

    @property
    def label_shape(self):
        return (self.labels,)

    def entries(self):
        dead = self.scores["logits"].isneginf().all(3, keepdim=True)
        return (
            self.scores["logits"].masked_fill(dead, 0).log_softmax(3).masked_fill(dead, -torch.inf)
        )

    def read(self, b, length, frame, place, label):
        return (frame < length) & (place <= self.counts[b])

    def listing(self, b):
        frames = range(self.lengths[b])
        for times in itertools.combinations_with_replacement(frames, self.counts[b]):
            tokens = [(t, u, int(self.text[b, u])) for u, t in enumerate(times)]
            blanks = [(t, sum(x <= t for x in times), self.blank) for t in frames]
            yield dict(enumerate(times)), tokens + blanks

    def marks(self, b):
        for times, _ in self.listing(b):
            yield (self.chart(times)[:, None] == torch.arange(self.sizes["T"])).double()


FAMILIES = [
    Trees,
    Forests,
    ProjectiveTrees,
    ProjectiveForests,
    SpanTrees,
    Alignments,
    Warpings,
    BandedWarpings,
    Transducers,
]
