"""A back-off n-gram model as arrays: exact look-up, and its form as an automaton."""

import math
from typing import NamedTuple

import numpy as np

from ssvm_torch.formats.ngram_table import Ngrams, NgramTable, node_blocks
from ssvm_torch.language.ngrams import BEGIN, END


class Histories:
    """The nodes of an `NgramTable` as histories.

    A history matters if it can change a later score: it has children, or a back-off weight.

    Attributes:
        scores: [N], as the table's. A prefix that pruning removed has its score by backing off.
        suffixes: [N], each node's longest proper suffix that is a node.
        shortened: [N], each node's longest suffix that matters, which may be itself.
        start: The history at the beginning of a sentence.
    """

    def __init__(self, ngrams: Ngrams) -> None:
        self.table = table = NgramTable.of(ngrams)
        self.scores = table.scores.copy()
        self.suffixes = np.zeros(len(table.scores), np.int32)
        self.scores[: table.first[2]][np.isnan(self.scores[: table.first[2]])] = -math.inf
        matters = table.backoffs != 0
        matters[table.first[-2] :] = False
        matters[table.codes[1:] // len(table.words)] = True
        self.shortened = np.where(matters, np.arange(len(matters), dtype=np.int32), 0)
        for level in (x for n in range(2, table.order + 1) for x in node_blocks(table.first, n)):
            parents, words = np.divmod(table.codes[level], len(table.words))
            lower, self.suffixes[level] = self.look_up(self.suffixes[parents], words)
            missing = np.isnan(self.scores[level])
            self.scores[level][missing] = (table.backoffs[parents] + lower)[missing]
            idle = ~matters[level]
            self.shortened[level][idle] = self.shortened[self.suffixes[level][idle]]
        self.start = self.step(0, table.numbers.get(BEGIN, -1))[1]

    def look_up(self, histories: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each word's log probability after a node, and the node of the n-gram that gave it."""
        scores = np.zeros(len(words))
        nodes = np.zeros(len(words), np.int32)
        waiting = np.arange(len(words))
        while len(waiting):
            nodes[waiting] = found = self.table.children(histories, words[waiting])
            further = (found == 0) & (histories > 0)
            waiting = waiting[further]
            histories = histories[further]
            scores[waiting] += self.table.backoffs[histories]
            histories = self.suffixes[histories]
        return scores + self.scores[nodes], nodes

    def step(self, history: int, word: int, absent: float = -math.inf) -> tuple[float, int]:
        """One word's log probability, and the next history. `absent` stands in for a unigram."""
        total = 0.0
        while not (node := self.table.child(history, word) if word >= 0 else 0):
            if not history:
                return total + absent, 0
            total = total + self.table.backoffs.item(history)
            history = self.suffixes.item(history)
        return total + self.scores.item(node), self.shortened.item(node)


class Automaton(NamedTuple):
    """State 0 is the start. Arcs are sorted by source, and weights are log probabilities."""

    sources: np.ndarray  # [A]
    targets: np.ndarray  # [A]
    words: np.ndarray  # [A]
    weights: np.ndarray  # [A]
    end: np.ndarray  # [S]
    backoff_targets: np.ndarray  # [S], or -1
    backoff_weights: np.ndarray  # [S]


def to_automaton(ngrams: Ngrams, labels: dict[str, int]) -> Automaton:
    """A state for each history that matters, with an arc to the next shorter one.

    A path may take that arc even where the longer n-gram exists, so a sentence's best path scores
    at least its true probability, and more where backing off pays.

    Only the words in `labels` get arcs, which carry those numbers. States that lie on no sentence
    are left out, so there are none if the model allows no sentence.
    """
    histories = Histories(ngrams)
    table = histories.table
    scores = histories.scores
    parents, words = (x.astype(np.int32) for x in np.divmod(table.codes, len(table.words)))
    end = np.full(len(scores), -math.inf, np.float32)
    if len(endings := 1 + np.flatnonzero(words[1:] == table.numbers.get(END, -1))):
        end[parents[endings]] = scores[endings]
    else:  # a model without sentence marks
        end[0] = 0
    words = np.array([labels.get(x, -1) for x in table.words], np.int32)[words]
    arcs = np.flatnonzero((words >= 0) & (scores > -math.inf))
    shorter = histories.shortened[histories.suffixes]
    backs_off = (histories.shortened == np.arange(len(scores))) & (table.backoffs > -math.inf)
    backs_off[0] = False

    sources = np.concatenate([parents[arcs], np.flatnonzero(backs_off)], dtype=np.int32)
    targets = np.concatenate([histories.shortened[arcs], shorter[backs_off]])
    useful = _reached(np.arange(len(scores)) == histories.start, sources, targets)
    useful &= _reached(end > -math.inf, targets, sources)
    states = np.flatnonzero(useful)
    states = states[np.argsort(states != histories.start, kind="stable")]
    numbers = np.full(len(scores), -1, np.int32)
    numbers[states] = np.arange(len(states))

    arcs = arcs[useful[parents[arcs]] & useful[histories.shortened[arcs]]]
    arcs = arcs[np.argsort(numbers[parents[arcs]], kind="stable")]
    backoff_targets = np.where(backs_off[states], numbers[shorter[states]], -1)
    return Automaton(
        numbers[parents[arcs]],
        numbers[histories.shortened[arcs]],
        words[arcs],
        scores[arcs],
        end[states],
        backoff_targets,
        np.where(backoff_targets >= 0, table.backoffs[states], 0),
    )


def _reached(marked: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Marks every state to which arcs lead from a marked one."""
    while (ready := marked[sources]).any():
        marked[targets[ready]] = True
        sources = sources[~ready]
        targets = targets[~ready]
    return marked
