"""Tiny training sets with linear models, and their joint features written out by hand."""

import itertools

import numpy as np
import torch
from scipy.optimize import minimize
from torch import nn

import ssvm_torch as ssvm
from ssvm_torch.features import SegmentPooling
from ssvm_torch.scorers import Linear
from ssvm_torch.solvers import Problem

LABELS, LONGEST = 2, 2


class Tiny(nn.Module):
    """A "chain", a "graph" or "lattice" that equals it, or "segments" scored by their mean."""

    def __init__(self, kind="chain", scorer=None, count=5, frames=4, size=2):
        super().__init__()
        random = torch.Generator().manual_seed(1)
        self.kind, self.lengths = kind, torch.randint(2, frames + 1, (count,), generator=random)
        self.labels = torch.randint(LABELS, (count, frames), generator=random)
        self.x = (
            torch.randn(count, frames, size, generator=random).double() + self.labels[..., None]
        )
        self.scorer = Linear(size, LABELS, bias=False) if scorer is None else scorer
        self.transitions = nn.Parameter(torch.zeros(LABELS, LABELS))
        self.double()

    def forward(self, indices):
        x, lengths = self.x[indices], self.lengths[indices]
        if self.kind == "segments":
            scores = self.scorer(SegmentPooling(x.shape[2], LONGEST)(x, lengths), lengths)
            return ssvm.SemiMarkov(scores, self.transitions, lengths)
        if self.kind == "chain":
            return ssvm.Chain(self.scorer(x, lengths), self.transitions, lengths)
        if self.kind == "lattice":  # state 1 + t * LABELS + c has given frame t the label c
            states = torch.arange(1, 1 + x.shape[1] * LABELS).view(-1, LABELS).tolist()
            arcs = [
                (a, b, c)
                for old, new in itertools.pairwise([[0], *states])
                for a in old
                for c, b in enumerate(new)
            ]
            weights = nn.functional.pad(
                self.transitions.flatten().repeat(x.shape[1] - 1), (LABELS, 0)
            )
            times = (torch.arange(1 + x.shape[1] * LABELS) + LABELS - 1) // LABELS
            return ssvm.Lattice(
                self.scorer(x, lengths),
                torch.tensor(arcs),
                weights,
                times.expand(len(x), -1),
                lengths,
            )
        arcs = torch.tensor([(a, b + 1, b) for a in range(LABELS + 1) for b in range(LABELS)])
        weights = nn.functional.pad(self.transitions.flatten(), (LABELS, 0))
        return ssvm.Graph(self.scorer(x, lengths), arcs, weights, lengths)

    def starts(self, indices):
        if self.kind == "lattice":
            return torch.ones_like(self.labels[indices], dtype=torch.bool)
        changes = self.labels[indices].diff(prepend=-self.labels[indices, :1] - 1) != 0
        return changes | (torch.arange(changes.shape[1]) % LONGEST == 0)

    def problem(self, reference=None, **options):
        def score(indices):
            timed = ssvm.Segmentation(self.labels[indices], self.starts(indices))
            return self(indices), timed if reference is None else reference(indices)

        return Problem(self, score, len(self.x), **options)

    def vector(self):
        return (
            torch.cat([self.transitions.flatten(), self.scorer.weight.flatten()]).detach().numpy()
        )

    def features(self, i, labels, starts):
        pairs, sums = np.zeros((LABELS, LABELS)), np.zeros((LABELS, self.x.shape[2]))
        cuts = [t for t in range(len(labels)) if starts[t] or self.kind != "segments"]
        for first, end in itertools.pairwise([*cuts, len(labels)]):
            sums[labels[first]] += self.x[i, first:end].mean(0).numpy()
            if first:
                pairs[labels[first - 1], labels[first]] += 1
        return np.concatenate([pairs.ravel(), sums.ravel()])

    def constraints(self, i, cost):
        """For every path, the reference's features less its own, and its cost by this matrix."""
        length = int(self.lengths[i])
        right = self.labels[i, :length].tolist()
        wanted = self.features(i, right, self.starts([i])[0])
        sizes = range(1, LONGEST + 1) if self.kind == "segments" else [1]
        for count in range(1, length + 1):
            for parts in itertools.product(sizes, repeat=count):
                for names in (
                    itertools.product(range(LABELS), repeat=count) if sum(parts) == length else ()
                ):
                    labels = np.repeat(names, parts)
                    starts = [k == 0 for part in parts for k in range(part)]
                    yield wanted - self.features(i, labels, starts), cost[right, labels].sum()

    def optimum(self, C, prior=0, cost=None):
        """The objective and the weights, from a general solver that is given every constraint."""
        count, size = len(self.x), len(self.vector())
        cost = 1 - np.eye(LABELS) if cost is None else cost
        listed = [(i, *x) for i in range(count) for x in self.constraints(i, cost)]
        matrix = np.array([np.concatenate([row, np.eye(count)[i]]) for i, row, _ in listed])
        costs = np.array([cost for *_, cost in listed])
        found = minimize(
            lambda z: ((z[:size] - prior) ** 2).sum() / 2 + C * z[size:].sum(),
            np.concatenate([np.zeros(size), np.full(count, 9.0)]),
            jac=lambda z: np.concatenate([z[:size] - prior, np.full(count, C)]),
            constraints={
                "type": "ineq",
                "fun": lambda z: matrix @ z - costs,
                "jac": lambda z: matrix,
            },
            method="SLSQP",
            options={"ftol": 1e-12, "maxiter": 500},
        )
        assert found.success
        return found.fun, found.x[:size]
