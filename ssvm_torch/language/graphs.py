"""Graphs of phones, and their expansion into graphs of HMM states."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ssvm_torch.spaces import Graph

INSIDE, BETWEEN = -1, -2  # in place of a word: a phone that does not end one, and a silence


class StateGraph(NamedTuple):
    """`arcs` [A, 4] holds source, target, label, and the unit that the arc finishes or -1."""

    arcs: Tensor
    weights: Tensor
    start: Tensor
    end: Tensor
    outputs: Tensor  # [A], the word that an arc finishes, or -1

    def space(
        self, emissions: Tensor, lengths: Tensor | None = None, penalty: Tensor | float = 0
    ) -> Graph:
        """All its paths, with `penalty` taken off for each word. A `Transcript` spells words."""
        arcs, weights, start, end, outputs = (x.to(emissions.device) for x in self)
        arcs = torch.cat([arcs[:, :3], outputs[:, None]], 1)
        return Graph(emissions, arcs, weights - penalty * (outputs >= 0), lengths, start, end)


class PhoneGraph(NamedTuple):
    """An acceptor of units that starts in state 0. A unit is a phone in its context.

    A word's last phone is a unit of its own that names the word. So homophones need no extra
    symbols, and a search knows where each word ends.
    """

    arcs: Tensor  # [A, 3]: source, target, unit
    weights: Tensor  # [A]
    end: Tensor  # [S]
    backoff_targets: Tensor  # [S], a state reached without a phone, or -1
    backoff_weights: Tensor  # [S]
    units: Tensor  # [N, 2 + K]: phone, word (or INSIDE or BETWEEN), and the K states' labels

    def expand(self) -> StateGraph:
        """Puts a left-to-right HMM with self-loops on each arc.

        Arcs with one unit and one target share their HMM. Every arc of the result takes a frame:
        an arc into an HMM's last state is repeated to the phone's target, and to each state that
        the target backs off to.
        """
        size, count, states = len(self.end), len(self.units), self.units.shape[1] - 2
        keys, hmm_of_arc = (self.arcs[:, 1] * count + self.arcs[:, 2]).unique(return_inverse=True)
        hmms, target, unit = torch.arange(len(keys)), keys // count, keys % count
        first = size + hmms * states
        # The entries, the self-loops and the steps forward, as source, HMM and position reached.
        moves = [(self.arcs[:, 0], hmm_of_arc, 0)]
        moves += [(first + k, hmms, k + step) for step in (0, 1) for k in range(states - step)]
        rows, weights = [], []
        for i, (source, hmm, k) in enumerate(moves):
            weight = torch.zeros(len(source)) if i else self.weights
            label = self.units[unit[hmm], 2 + k]
            rows.append(torch.stack([source, first[hmm] + k, label, torch.full_like(hmm, -1)], 1))
            weights.append(weight)
            if k == states - 1:
                exits = torch.stack([source, target[hmm], label, unit[hmm]], 1)
                for shorter, backed_off in self._backing_off(exits, weight):
                    rows.append(shorter)
                    weights.append(backed_off)
        start, end = torch.full((2, size + len(keys) * states), -math.inf)
        start[:size], end[:size] = self._start(), self.end
        arcs = torch.cat(rows)
        outputs = torch.where(arcs[:, 3] >= 0, self.units[arcs[:, 3], 1].clamp_min(-1), -1)
        return StateGraph(arcs, torch.cat(weights), start, end, outputs)

    def without_backoff(self) -> tuple[Tensor, Tensor, Tensor]:
        """Arcs, weights and start scores. An arc is repeated to where its target backs off to."""
        arcs, weights = zip(*self._backing_off(self.arcs, self.weights), strict=True)
        return torch.cat(arcs), torch.cat(weights), self._start()

    def _start(self) -> Tensor:
        start = torch.full_like(self.end, -math.inf)
        for row, weight in self._backing_off(torch.zeros(1, 2, dtype=torch.int64), torch.zeros(1)):
            start[row[:, 1]] = weight
        return start

    def _backing_off(self, rows: Tensor, weights: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The arcs, then the same with their targets (column 1) backed off once, twice..."""
        found: list[tuple[Tensor, Tensor]] = []
        while len(rows):
            if len(found) > 64:
                raise ValueError("the graph backs off in a circle")
            found.append((rows, weights))
            further = self.backoff_targets[rows[:, 1]] >= 0
            rows, weights = rows[further], weights[further]
            weights = weights + self.backoff_weights[rows[:, 1]]
            rows[:, 1] = self.backoff_targets[rows[:, 1]]
        return found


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
            source, weight, self.size = self.size, 0.0, self.size + (not last)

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
