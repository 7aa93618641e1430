"""An unsmoothed n-gram of aligned phones, as a graph of their HMMs (Povey and others 2016, 2.2).

The graph is read off the alignments, so it holds just the contexts and the tied states that they
have, under any tying. Each aligned utterance is one of its paths.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ssvm_torch import forking
from ssvm_torch.language.graphs import INSIDE, PhoneGraph, StateArcs

_WHOLE_HISTORY = 2  # phones, up to which every history that was seen is a junction


class HmmGraph(NamedTuple):
    """Arcs lead from junctions into left-to-right HMMs, each of which ends at one junction.

    A path starts and ends in any HMM state.
    """

    junctions: int
    arcs: Tensor  # [A, 2], a junction and an HMM
    weights: Tensor  # [A]
    targets: Tensor  # [H], the junction after each HMM
    labels: Tensor  # [H, K]
    start: Tensor  # [H], the score of starting in any one of its states


class FrameArcs(NamedTuple):
    """A graph as `ssvm_torch.Graph` takes it."""

    arcs: Tensor  # [A, 3]
    weights: Tensor  # [A]
    loops: Tensor  # [A] bool, whether an arc stays in an HMM state
    end: Tensor  # [S]


class PhoneNgram:
    """Estimates the graph from utterances' phones [N] and the labels [N, K] of their states.

    A junction is a state between HMMs, and stands for a history: the last `order - 1` phones. If
    labels depend on the next phone (`looks_right`), the history ends with that next phone. Of the
    histories longer than two phones only the commonest are kept, as many as `histories`, which
    bounds the graph's size.

    Attributes:
        graph: The HMMs and the arcs into them.
        groups: [C], the phone of each label up to the last one that is used.
        routes: For each utterance, the arc [N] that each of its phones takes.
    """

    def __init__(
        self,
        utterances: Sequence[tuple[Tensor, Tensor]],
        order: int,
        histories: int | None = 2000,
        looks_right: bool = True,
    ) -> None:
        phones, labels = (torch.cat(x).numpy() for x in zip(*utterances, strict=True))
        sizes = [len(x) for x, _ in utterances]
        kept = len(phones) if histories is None else histories
        sources, targets = _junctions(phones, sizes, order - 1, kept, looks_right)
        hmm_at, hmms, hmm_counts = _distinct(targets, phones, *labels.T)
        arc_at, arcs, arc_counts = _distinct(sources, hmms)
        shares = arc_counts / np.bincount(sources)[sources[arc_at]]
        self.graph = HmmGraph(
            int(max(sources.max(), targets.max())) + 1,
            torch.from_numpy(np.stack([sources[arc_at], hmms[arc_at]], 1)),
            torch.from_numpy(np.log(shares)).float(),
            torch.from_numpy(targets[hmm_at]),
            torch.from_numpy(labels[hmm_at]).long(),
            torch.from_numpy(np.log(hmm_counts / labels.size)).float(),
        )
        self.phones = torch.from_numpy(phones[hmm_at]).long()
        groups = np.zeros(labels.max() + 1, np.int64)
        groups[labels[hmm_at]] = phones[hmm_at, None]
        self.groups = torch.from_numpy(groups)
        self.routes = torch.from_numpy(arcs).int().split(sizes)

    def phone_graph(self) -> PhoneGraph:
        """The same arcs, with a unit for each HMM. Paths end at any junction."""
        graph = self.graph
        sources, hmms = self.graph.arcs.unbind(1)
        words = torch.full_like(self.phones, INSIDE)
        zeros = torch.zeros(graph.junctions)
        return PhoneGraph(
            torch.stack([sources, graph.targets[hmms], hmms], 1),
            graph.weights,
            zeros,
            torch.full((graph.junctions,), -1),
            zeros,
            torch.column_stack([self.phones, words, graph.labels]),
        )

    @forking.cached_property
    def frame_arcs(self) -> FrameArcs:
        """The same paths with an arc for each frame. A new state 0 leads to every HMM state."""
        graph = self.graph
        expanded = self.phone_graph().expand()
        sources, targets, labels, _ = StateArcs(*expanded.arcs.unbind(1))
        state = sources - graph.junctions
        count = graph.labels.shape[1]
        loops = (state >= 0) & ((sources == targets) | (state % count == count - 1))
        arcs = torch.stack([sources + 1, targets + 1, labels], 1)
        entries = arcs[loops] * torch.tensor([0, 1, 1])
        end = torch.zeros(1 + len(expanded.end))
        end[: 1 + graph.junctions] = -torch.inf  # a path that ends there also ends in its HMM
        return FrameArcs(
            torch.cat([arcs, entries]),
            torch.cat([expanded.weights, graph.start[state[loops] // count]]),
            torch.cat([loops, loops.new_zeros(len(entries))]),
            end,
        )


def _distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Numbers the distinct rows in order: a place of each, each row's number, and their counts."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        keys = numbers * (int(column.max()) + 1) + column
        _, places, numbers, counts = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
    return places, numbers, counts


def _junctions(
    phones: np.ndarray, sizes: list[int], longest: int, histories: int, looks_right: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The junction before each phone, and the one after it."""
    # The utterances lie end to end, with enough zeros between them that no history spans two.
    gap = longest + 2
    places = np.arange(len(phones)) + gap * np.repeat(np.arange(1, len(sizes) + 1), sizes)
    text = np.zeros(places[-1] + 2, np.int64)
    text[places] = phones + 1
    before = places if looks_right else places - 1  # where the history before each phone ends
    ends, inverse = np.unique(np.concatenate([before, before + 1]), return_inverse=True)
    history = junction = np.zeros(len(ends), np.int64)
    longer = []
    for length in range(1, longest + 1):
        _, history, counts = _distinct(history, text[ends - length + 1])
        if length <= _WHOLE_HISTORY:
            junction = history
        else:
            longer.append((history, counts))
    if longer:
        ranks = np.argsort(-np.concatenate([x for _, x in longer]), kind="stable").argsort()
        first = 0
        taken = junction.max() + 1
        for history, counts in longer:
            rank = ranks[first + history]
            junction = np.where(rank < histories, taken + rank, junction)
            first = first + len(counts)
    numbers = _distinct(junction)[1][inverse]
    return numbers[: len(phones)], numbers[len(phones) :]
