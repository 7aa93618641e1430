"""Graphs of phones, and their expansion into graphs of HMM states."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ssvm_torch import limits
from ssvm_torch.devices import resident
from ssvm_torch.spaces import Graph

# What a unit has in place of a word's number.
INSIDE = -1  # a phone that does not end a word
BETWEEN = -2  # a silence


class PhoneArcs(NamedTuple):
    """The columns of `PhoneGraph.arcs`, each [A]."""

    sources: Tensor
    targets: Tensor
    units: Tensor


class Units(NamedTuple):
    """The columns of `PhoneGraph.units`."""

    phones: Tensor  # [N]
    words: Tensor  # [N], the word that a unit ends, or INSIDE or BETWEEN
    labels: Tensor  # [N, K], the scorer's label for each HMM state


class StateArcs(NamedTuple):
    """The columns of `StateGraph.arcs`, each [A]."""

    sources: Tensor
    targets: Tensor
    labels: Tensor
    units: Tensor  # the unit that an arc finishes, or -1


class _Move(NamedTuple):
    """Arcs that all lead to the same position in their HMMs."""

    sources: Tensor
    hmms: Tensor
    position: int
    weights: Tensor
    stays: bool


class StateGraph(NamedTuple):
    """A graph of HMM states, in which every arc takes one frame."""

    arcs: Tensor  # [A, 4], the `StateArcs` side by side
    weights: Tensor  # [A]
    start: Tensor  # [S]
    end: Tensor  # [S]
    outputs: Tensor  # [A], the word that an arc finishes, or -1
    stays: Tensor  # [A] bool, whether an arc's frame is in the same HMM state as the one before

    def space(
        self,
        emissions: Tensor,
        lengths: Tensor | None = None,
        penalty: Tensor | float = 0,
        transitions: Tensor | None = None,
    ) -> Graph:
        """All its paths, with `penalty` taken off for each word. A `Transcript` spells words.

        `transitions` [C, 2] score staying in a label's state, and leaving it.
        """
        arcs, weights, start, end, outputs, stays = (resident(x, emissions.device) for x in self)
        columns = StateArcs(*arcs.unbind(1))
        if transitions is not None:
            weights = weights + transitions[columns.labels, (~stays).long()]
        arcs = torch.stack([columns.sources, columns.targets, columns.labels, outputs], 1)
        return Graph(emissions, arcs, weights - penalty * (outputs >= 0), lengths, start, end)


class PhoneGraph(NamedTuple):
    """An acceptor of units that starts in state 0. A unit is a phone in its context.

    A word's last phone is a unit of its own that names the word. So homophones need no extra
    symbols, and a search knows where each word ends.
    """

    arcs: Tensor  # [A, 3], the `PhoneArcs` side by side, as a model folder stores them
    weights: Tensor  # [A]
    end: Tensor  # [S]
    backoff_targets: Tensor  # [S], a state reached without a phone, or -1
    backoff_weights: Tensor  # [S]
    units: Tensor  # [N, 2 + K], the `Units` side by side

    @property
    def arc_columns(self) -> PhoneArcs:
        return PhoneArcs(*self.arcs.long().unbind(1))

    @property
    def unit_columns(self) -> Units:
        phones, words, labels = self.units.tensor_split([1, 2], 1)
        return Units(phones.squeeze(1), words.squeeze(1), labels)

    def expand(self) -> StateGraph:
        """Puts a left-to-right HMM with self-loops on each arc.

        Arcs with one unit and one target share their HMM. Every arc of the result takes a frame:
        an arc into an HMM's last state is repeated to the phone's target, and to each state that
        the target backs off to.
        """
        arcs = self.arc_columns
        units = self.unit_columns
        size = len(self.end)
        count, states = units.labels.shape
        keys, hmm_of_arc = (arcs.targets * count + arcs.units).unique(return_inverse=True)
        hmms = torch.arange(len(keys))
        target = keys // count
        unit = keys % count
        first = size + hmms * states
        # Three kinds of move: entering an HMM, staying in its state k, and going on to state k.
        zeros = torch.zeros(len(keys))
        moves = [_Move(arcs.sources, hmm_of_arc, 0, self.weights, stays=False)]
        moves += [_Move(first + k, hmms, k, zeros, stays=True) for k in range(states)]
        moves += [_Move(first + k - 1, hmms, k, zeros, stays=False) for k in range(1, states)]
        parts = []
        weights = []
        stays = []
        for source, hmm, k, weight, is_loop in moves:
            label = units.labels[unit[hmm], k]
            parts.append(StateArcs(source, first[hmm] + k, label, torch.full_like(hmm, -1)))
            weights.append(weight)
            stays.append(torch.full_like(hmm, is_loop, dtype=torch.bool))
            if k == states - 1:
                kept, reached, totals = self._with_backoff(target[hmm], weight)
                parts.append(StateArcs(source[kept], reached, label[kept], unit[hmm][kept]))
                weights.append(totals)
                stays.append(stays[-1][kept])
        start, end = torch.full((2, size + len(keys) * states), -math.inf)
        start[:size] = self._start()
        end[:size] = self.end
        made = StateArcs(*map(torch.cat, zip(*parts, strict=True)))
        return self.state_graph(
            torch.stack(made, 1), torch.cat(weights), start, end, torch.cat(stays)
        )

    def state_graph(
        self, arcs: Tensor, weights: Tensor, start: Tensor, end: Tensor, stays: Tensor
    ) -> StateGraph:
        """An expansion of this graph, with the words that its arcs finish."""
        finished = StateArcs(*arcs.unbind(1)).units
        outputs = torch.where(finished >= 0, self.unit_columns.words[finished].clamp_min(-1), -1)
        return StateGraph(arcs, weights, start, end, outputs, stays)

    def by_source(self) -> "PhoneGraph":
        """With its arcs in the order of their sources. One that has them so is not copied."""
        sources = self.arcs[:, 0]
        if (sources[1:] >= sources[:-1]).all():
            return self
        order = sources.argsort(stable=True)
        return self._replace(arcs=self.arcs[order], weights=self.weights[order])

    def without_backoff(self) -> tuple[PhoneArcs, Tensor, Tensor]:
        """Arcs, weights and start scores. An arc is repeated to where its target backs off to."""
        arcs = self.arc_columns
        kept, targets, weights = self._with_backoff(arcs.targets, self.weights)
        return PhoneArcs(arcs.sources[kept], targets, arcs.units[kept]), weights, self._start()

    def _start(self) -> Tensor:
        start = torch.full_like(self.end, -math.inf)
        _, states, weights = self._with_backoff(torch.zeros(1, dtype=torch.int64), torch.zeros(1))
        start[states] = weights
        return start

    def _with_backoff(self, targets: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Some arcs, then the same with their targets backed off once, twice and so on.

        Returns each one's index among the given arcs, its target and its weight.
        """
        indices = torch.arange(len(targets))
        found = [(indices, targets, weights)]
        while (further := self.backoff_targets[targets] >= 0).any():
            if len(found) > limits.NGRAM_ORDER:
                raise ValueError("the graph backs off in a circle")
            indices = indices[further]
            targets = targets[further]
            weights = weights[further] + self.backoff_weights[targets]
            targets = self.backoff_targets[targets].long()
            found.append((indices, targets, weights))
        indices, targets, weights = map(torch.cat, zip(*found, strict=True))
        return indices, targets, weights


class GraphBuilder:
    """Collects the units and arcs of a `PhoneGraph`."""

    def __init__(self, states: int = 1) -> None:
        self.size = states
        self.units: dict[tuple[int, ...], int] = {}
        self.arcs: list[tuple[int, int, int]] = []
        self.weights: list[float] = []

    def add_word(
        self,
        source: int,
        target: int,
        word: int,
        phones: Sequence[int],
        labels: Sequence[tuple[int, ...]],
        weight: float,
    ) -> None:
        """A chain of arcs, with the weight on the first."""
        for i, (phone, states) in enumerate(zip(phones, labels, strict=True), 1):
            last = i == len(phones)
            unit = self.units.setdefault(
                (phone, word if last else INSIDE, *states), len(self.units)
            )
            self.arcs.append((source, target if last else self.size, unit))
            self.weights.append(weight)
            source = self.size
            weight = 0.0
            if not last:
                self.size += 1

    def finish(
        self, finals: dict[int, float], backoffs: dict[int, tuple[int, float]]
    ) -> PhoneGraph:
        states = range(self.size)
        targets, weights = zip(*(backoffs.get(s, (-1, 0.0)) for s in states), strict=True)
        return PhoneGraph(
            torch.tensor(self.arcs),
            torch.tensor(self.weights, dtype=torch.float32),
            torch.tensor([finals.get(s, -math.inf) for s in states], dtype=torch.float32),
            torch.tensor(targets),
            torch.tensor(weights, dtype=torch.float32),
            torch.tensor(list(self.units)),
        )
