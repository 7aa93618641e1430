"""Each kind of search space, as the contract suite sees it: random inputs, and every path."""

import itertools
import math

import torch
from enumeration import Listed, frame_labels, runs, segmentations

import ssvm_torch as ssvm


class Family:
    """`axes` names the score tensors. Those with an axis B belong to single sequences."""

    segmental = False
    splits = True
    main = "emissions"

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

    def joins(self, labels):
        s, zero = self.scores, torch.zeros((), dtype=torch.float64)
        if not labels:
            return zero
        steps = sum((s["transitions"][pair] for pair in itertools.pairwise(labels)), zero)
        return s["start"][labels[0]] + steps + s["end"][labels[-1]]


JOINS = {"transitions": "CC", "start": "C", "end": "C"}


class Chains(Family):
    axes = {"emissions": "BTC"} | JOINS
    make = staticmethod(ssvm.Chain)

    def paths(self, b):
        for labels in itertools.product(range(self.labels), repeat=self.lengths[b]):
            emitted = sum(self.scores["emissions"][b, t, c] for t, c in enumerate(labels))
            yield Listed(labels, runs(labels), emitted + self.joins(labels))


class DenseSegments(Family):
    axes = {"segments": "BTDC"} | JOINS
    make = staticmethod(ssvm.SemiMarkov)
    segmental = True
    main = "segments"

    def segment(self, b, first, end, label):
        return self.scores["segments"][b, first, end - first - 1, label]

    def paths(self, b):
        for segments in segmentations(0, self.lengths[b], self.longest, self.labels):
            spelling = tuple(label for _, _, label in segments)
            score = sum(self.segment(b, *segment) for segment in segments) + self.joins(spelling)
            yield Listed(frame_labels(segments), segments, score, spelling)


class FrameSegments(DenseSegments):
    axes = {"emissions": "BTC", "durations": "DC", "onset": "BTC", "offset": "BTC"} | JOINS
    make = staticmethod(ssvm.SemiMarkov.from_frames)
    main = "emissions"

    def segment(self, b, first, end, label):
        s = self.scores
        edges = s["onset"][b, first, label] + s["offset"][b, end - 1, label]
        return (
            s["emissions"][b, first:end, label].sum()
            + s["durations"][end - first - 1, label]
            + edges
        )
