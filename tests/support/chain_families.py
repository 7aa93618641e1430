"""Chains with a mask, or with transitions for each sequence or position, for the contract suite."""

import itertools

import torch
from enumeration import runs
from families import Chains

import ssvm_torch as ssvm


class ChainForms(Chains):
    """Its paths hold -1 at the frames that are skipped."""

    masked = False

    def prepare(self):
        self.sizes["S"] = max(self.sizes["T"] - 1, 0)
        self.mask = torch.ones(self.sizes["B"], self.sizes["T"], dtype=torch.bool)
        if self.masked:
            own = torch.Generator().manual_seed(self.random.initial_seed())
            self.mask = torch.rand(self.mask.shape, generator=own) < 0.75
            self.mask[1:2, :2] = True  # the frames that the suite spoils
        self.kept = self.mask & (
            torch.arange(self.sizes["T"]) < torch.tensor(self.lengths)[:, None]
        )

    def build(self, scores, rows):
        mask = self.mask[rows] if self.masked else None
        return ssvm.Chain(**scores, lengths=self.row_lengths(rows), mask=mask)

    def padding(self, name):
        x, entered = self.scores[name], self.kept & (self.kept.cumsum(1) > 1)
        if self.axes[name] == "BSCC":
            return ~entered[:, 1:, None, None].expand_as(x)
        return ~self.kept[..., None].expand_as(x) if name == "emissions" else super().padding(name)

    def transition(self, b, t, pair):
        """The one into frame t."""
        matrix = {"CC": (), "BCC": (b,), "BSCC": (b, t - 1)}[self.axes["transitions"]]
        return ("transitions", *matrix, *pair)

    def listing(self, b):
        places = self.kept[b].nonzero()[:, 0].tolist()
        for labels in itertools.product(range(self.labels), repeat=len(places)):
            spread = dict(zip(places, labels, strict=True))
            terms = [("emissions", b, t, c) for t, c in spread.items()]
            for t, pair in zip(places[1:], itertools.pairwise(labels), strict=True):
                terms.append(self.transition(b, t, pair))
            if labels:
                terms += [("start", labels[0]), ("end", labels[-1])]
            segments = tuple((places[i], places[j - 1] + 1, c) for i, j, c in runs(labels))
            yield tuple(spread.get(t, -1) for t in range(self.lengths[b])), segments, terms, None


class MaskedChains(ChainForms):
    masked = True


class SequenceChains(ChainForms):
    axes = Chains.axes | {"transitions": "BCC"}


class PositionChains(ChainForms):
    axes = Chains.axes | {"transitions": "BSCC"}


class MaskedPositionChains(PositionChains):
    masked = True


FAMILIES = [MaskedChains, SequenceChains, PositionChains, MaskedPositionChains]
