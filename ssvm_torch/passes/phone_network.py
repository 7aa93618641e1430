"""A phone model's loop of labels as a `PhoneNetwork`."""

import itertools
import math

import torch
from torch import Tensor, nn

from ssvm_torch.corpora import Utterance
from ssvm_torch.passes.networks import Arcs, PhoneNetwork, SegmentPath
from ssvm_torch.recognizer import PhoneRecognizer
from ssvm_torch.recognizer.second_pass import Unusable

_OUTSIDE_COST = 10.0  # what a frame beyond the tolerance costs an alignment


class PooledPhones(PhoneNetwork):
    """Any label may follow any other, at no cost. A label is also a word."""

    def __init__(self, model: PhoneRecognizer) -> None:
        self.model = model
        self.names = model.labels
        self.phones = torch.arange(len(model.labels))
        self.states = model.topology.expand(self.phones[:, None])
        zeros = 0 * self.phones
        free = torch.zeros(1)
        self.arcs = Arcs(zeros, zeros, self.phones, self.phones, zeros.float(), free, free)

    def word_names(self) -> list[str]:
        return self.names

    def reference(self, emissions: Tensor, utterance: Utterance) -> SegmentPath:
        """The last label reaches to the end, and one that is shorter than a frame is dropped."""
        if not utterance.intervals:
            raise Unusable("its labels have no times")
        labels = self.model.searcher.indices([x.label for x in utterance.intervals])
        times = torch.tensor([x.end for x in utterance.intervals], dtype=torch.float64)
        ends = (times / self.model.frame_shift).round().long().clamp_max(len(emissions))
        ends[-1] = len(emissions)
        kept = ends.diff(prepend=ends[:1] * 0) > 0
        return SegmentPath(labels[kept], ends[kept], labels[kept], torch.zeros(()))


class OrderedPhones(PooledPhones):
    """The first pass's own paths, which may leave a phone from any state, and begin in any.

    The first classes are the whole labels. Graph state s + 1 follows HMM state s.
    """

    def __init__(self, model: PhoneRecognizer) -> None:
        self.model = model
        self.names = model.labels
        topology = model.topology
        layer = model.layer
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
        start = torch.cat([torch.zeros(1), never])
        end = torch.cat([never[:1], layer.end.detach()])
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


def nearest_alignment(
    model: PhoneRecognizer, emissions: Tensor, path: SegmentPath, tolerance: int
) -> SegmentPath:
    """The HMM's best alignment among those that keep within `tolerance` frames of a path.

    Labelled boundaries are rougher than any model's, and may leave a phone too few frames for its
    states. Updates towards them would teach the model to be as rough.
    """
    phones = path.classes % len(model.labels)
    depth = model.topology.states
    outside = torch.ones(len(emissions), len(model.labels))
    for phone, end, size in torch.stack([phones, path.ends, path.sizes()], 1).tolist():
        outside[max(end - size - tolerance, 0) : end + tolerance, phone] = 0
    held = emissions - _OUTSIDE_COST / model.acoustic_scale * outside.repeat_interleave(depth, 1)
    places = model.searcher.state_places((held[None],), model.topology.expand(phones))
    if places[0] < 0:
        raise Unusable("it is too short for its phones")
    return path._replace(classes=phones, ends=(places // depth).bincount().cumsum(0))
