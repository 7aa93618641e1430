"""The search space of lattice-free training: chunks of speech under a phone n-gram."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch.devices import resident
from ssvm_torch.errors import InputError
from ssvm_torch.language.phone_ngram import PhoneNgram
from ssvm_torch.spaces import Graph, Path
from ssvm_torch.spaces.checks import by_sequence
from ssvm_torch.spaces.costs import Margin
from ssvm_torch.spaces.totals import log_total


class TimedStates(NamedTuple):
    """A reference: HMM states in order, each with the frames at which it is allowed.

    A path starts and ends in any state that is allowed there. Each tensor is [S], or [B, S].
    """

    labels: Tensor
    weights: Tensor  # the n-gram's score for coming from the state before
    start: Tensor  # its score for starting here
    first: Tensor
    end: Tensor  # exclusive

    @classmethod
    def along(cls, ngram: PhoneNgram, arcs: Tensor, first: Tensor, end: Tensor) -> Self:
        """The states of the phones that take `arcs` [N], from frames `first` to `end` [N]."""
        graph = ngram.graph
        hmms, count = graph.arcs[arcs, 1], graph.labels.shape[1]
        weights = pad(graph.weights[arcs, None], (0, count - 1)).flatten()
        repeated = (x.repeat_interleave(count) for x in (graph.start[hmms], first, end))
        return cls(graph.labels[hmms].flatten(), weights, *repeated)

    @classmethod
    def stack(cls, rows: Sequence["TimedStates"]) -> Self:
        """A batch. The padding is allowed at no frame."""
        return cls(*(pad_sequence(list(x), batch_first=True) for x in zip(*rows, strict=True)))

    def fits(self, length: int) -> bool:
        """Whether one sequence has a path. The states' spans must cover its frames, in order."""
        begin, stop = int((self.first <= 0).sum()) - 1, int((self.end < length).sum()) + 1
        first, end = self.first[begin:stop].clamp_min(0), self.end[begin:stop].clamp_max(length)
        steps = torch.arange(len(first))
        return bool(((first - steps).cummax(0).values + steps < end).all())

    def allowed(self, frames: int) -> Tensor:
        """[B, T, S] bool."""
        times = torch.arange(frames, device=self.first.device)[:, None]
        return (self.first[:, None] <= times) & (times < self.end[:, None])

    def to(self, device: torch.device) -> "TimedStates":
        return TimedStates(*(x.to(device) for x in self))


@dataclass(frozen=True)
class PhoneNgramSpace:
    """A `SearchSpace` of the paths through a phone n-gram, which start and end in any HMM state.

    Its reference is `TimedStates`. A frame costs 1 unless the reference allows its phone there.
    Totals are in float64.

    Attributes:
        emissions: [B, T, C].
        lengths: [B].
        scale: Multiplies the emissions and the transitions.
        transitions: [C, 2] or longer, the scores of staying in each label's state for a further
            frame and of leaving it, which counts once a visit.
        costs: [B, T, phones], what `augment` has added.
        within: The reference to which `restrict` has confined the paths.
        sharpness: Multiplies a path's whole score, the n-gram's part too, but not its cost.
    """

    ngram: PhoneNgram
    emissions: Tensor
    lengths: Tensor
    scale: float = 1.0
    transitions: Tensor | None = None
    costs: Tensor | None = None
    within: TimedStates | None = None
    sharpness: float = 1.0

    def log_partition(self) -> Tensor:
        return log_total(self._graph())

    def viterbi(self) -> Path:
        best = self._graph().viterbi()
        labels = best.labels
        if self.within is not None:
            labels = self.within.labels.gather(1, labels.clamp_min(0)).where(labels >= 0, -1)
        starts = (labels != pad(labels, (1, 0), value=-1)[:, :-1]) & (labels >= 0)
        return Path(labels, starts, best.score.double())

    def restrict(self, reference: TimedStates) -> "PhoneNgramSpace":
        if self.within is not None and self.within is not reference:
            raise ValueError("this space is already restricted to another reference")
        return dataclasses.replace(self, within=_checked(reference))

    def augment(
        self, reference: TimedStates, margin: Margin = 1.0, cost: Any = None
    ) -> "PhoneNgramSpace":
        if cost is not None:
            raise InputError("a criterion with a cost of its own needs rivals.graph=words")
        wrong = self._wrong_phones(_checked(reference)).to(self._dtype)
        costs = wrong * by_sequence("margin", margin, wrong)
        return dataclasses.replace(self, costs=costs if self.costs is None else self.costs + costs)

    def wrong_frames(self, labels: Tensor, reference: TimedStates) -> Tensor:
        """[B], the cost of the paths with these labels [B, T]."""
        wrong = self._wrong_phones(reference).gather(2, self._groups[labels][..., None])
        return (wrong[..., 0] & (labels >= 0)).sum(1)

    def _graph(self) -> Graph:
        return self._whole_graph() if self.within is None else self._reference_graph(self.within)

    def _whole_graph(self) -> Graph:
        emissions = self.emissions.to(self._dtype) * self._factor
        if self.costs is not None:
            emissions = emissions + self.costs.gather(2, self._groups.expand_as(emissions))
        arcs, weights, loops, end = (resident(x, emissions.device) for x in self.ngram.frame_arcs)
        stay, leave = self._transitions()[arcs[:, 2]].unbind(1)
        weights = weights * self.sharpness + stay.where(loops, leave)
        end = end.to(emissions.dtype)
        return Graph(emissions, arcs, weights, self.lengths, end=end)

    @property
    def _factor(self) -> float:
        """On the emissions and the transitions."""
        return self.scale * self.sharpness

    @property
    def _dtype(self) -> torch.dtype:
        return torch.promote_types(self.emissions.dtype, torch.float32)

    @property
    def _groups(self) -> Tensor:
        groups = resident(self.ngram.groups, self.emissions.device)
        return pad(groups, (0, self.emissions.shape[2] - len(groups)))

    def _transitions(self) -> Tensor:
        count = self.emissions.shape[2]
        if self.transitions is None:
            return self.emissions.new_zeros(count, 2, dtype=self._dtype)
        return self.transitions[:count].to(self._dtype) * self._factor

    def _wrong_phones(self, reference: TimedStates) -> Tensor:
        """[B, T, phones] bool."""
        allowed = reference.allowed(self.emissions.shape[1]).float()
        phones = self._groups[reference.labels][:, None].expand_as(allowed)
        counts = allowed.new_zeros(*allowed.shape[:2], int(self.ngram.groups.max()) + 1)
        return counts.scatter_add_(2, phones, allowed) == 0

    def _reference_graph(self, reference: TimedStates) -> Graph:
        """Its labels are the reference's positions, and its state s + 1 is position s."""
        allowed = reference.allowed(self.emissions.shape[1])
        labels = reference.labels[:, None].expand_as(allowed)
        dtype = torch.float64 if self.emissions.is_cpu else self._dtype  # which a GPU is quick at
        emissions = self.emissions.gather(2, labels).to(dtype) * self._factor
        if self.costs is not None:
            emissions = emissions + self.costs.gather(2, self._groups[labels])
        at = torch.arange(allowed.shape[2], device=allowed.device)
        arcs = torch.cat([torch.stack([source, at + 1, at], 1) for source in (0 * at, at + 1, at)])
        stay, leave = self._transitions()[reference.labels].to(dtype).unbind(2)
        onward = (reference.weights * self.sharpness + leave).masked_fill(at == 0, -math.inf)
        weights = torch.cat([reference.start * self.sharpness + leave, stay, onward], 1)
        end = emissions.new_zeros(len(at) + 1)  # it tells a GPU how many states there are
        return Graph(emissions.where(allowed, -math.inf), arcs, weights, self.lengths, end=end)


def _checked(reference: Any) -> TimedStates:
    if not isinstance(reference, TimedStates):
        raise InputError(
            f"a criterion that makes its own reference ({type(reference).__name__}) needs "
            "rivals.graph=words"
        )
    return reference
