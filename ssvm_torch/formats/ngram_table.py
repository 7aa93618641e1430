"""N-grams in a few arrays, at about 30 bytes each, behind the interface of a dict."""

import array
import math
from collections.abc import ItemsView, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

# An n-gram's log probability and its back-off weight as a history, in natural logarithms.
Ngrams = Mapping[tuple[str, ...], tuple[float, float]]

_BLOCK = 1 << 14  # n-grams that are spelt out at a time
_NODES = 1 << 18  # and those that are computed with at a time


class Vocabulary(dict[str, int]):
    """Numbers each word when it is first looked up."""

    def __missing__(self, word: str) -> int:
        self[word] = len(self)
        return len(self) - 1


class Section:
    """A run of n-grams of one order, while they are collected."""

    def __init__(self, order: int) -> None:
        self.order = order
        self.words = array.array("i")
        self.scores = array.array("d")
        self.backoffs = array.array("d")


class NgramTable(Mapping[tuple[str, ...], tuple[float, float]]):
    """A read-only trie. Node 0 is the empty n-gram, and the others are sorted by their `codes`.

    Attributes:
        words: The vocabulary. `numbers` is its inverse.
        codes: [N], for each node, its parent times `len(words)` plus its last word; -1 for node 0.
        scores: [N], log probabilities. NaN marks a node that is only the prefix of others.
        backoffs: [N], back-off weights.
        first: The first node of each order from 0, and then N.
    """

    def __init__(self, words: Sequence[str], sections: Sequence[Section]) -> None:
        self.words = list(words)
        self.numbers = {x: i for i, x in enumerate(words)}
        sections = [x for x in sections if x.scores]
        rows = [np.frombuffer(x.words, np.intc).reshape(-1, x.order) for x in sections]
        nodes = [np.zeros(len(x), np.int64) for x in rows]
        keys = [np.array([-1])]
        self.first = [0, 1]
        for depth in range(max((x.order for x in sections), default=0)):
            longer = [i for i, x in enumerate(sections) if x.order > depth]
            wanted = [nodes[i] * len(words) + rows[i][:, depth] for i in longer]
            level = np.sort(np.concatenate(wanted))
            keys.append(level[np.diff(level, prepend=-1) > 0])
            for i, x in zip(longer, wanted, strict=True):
                nodes[i] = self.first[-1] + keys[-1].searchsorted(x)
            self.first.append(self.first[-1] + len(keys[-1]))
        self.codes = np.concatenate(keys)
        self.scores = np.full(self.first[-1], math.nan)
        self.backoffs = np.zeros(self.first[-1])
        for section, places in zip(sections, nodes, strict=True):
            self.scores[places] = section.scores
            self.backoffs[places] = section.backoffs
        listed = np.concatenate([np.zeros(0, np.int32), *nodes], dtype=np.int32)
        if len(listed) > np.count_nonzero(~np.isnan(self.scores)):  # an n-gram was given twice
            listed = listed[np.sort(np.unique(listed, return_index=True)[1])]
        self._listed = listed

    @classmethod
    def of(cls, ngrams: Ngrams) -> "NgramTable":
        if isinstance(ngrams, NgramTable):
            return ngrams
        vocabulary = Vocabulary()
        sections: list[Section] = []
        for words, (score, backoff) in ngrams.items():
            if not sections or sections[-1].order != len(words):
                sections.append(Section(len(words)))
            sections[-1].words.extend(map(vocabulary.__getitem__, words))
            sections[-1].scores.append(score)
            sections[-1].backoffs.append(backoff)
        return cls(list(vocabulary), sections)

    @staticmethod
    def of_arrays(
        words: Sequence[str],
        codes: np.ndarray,
        scores: np.ndarray,
        backoffs: np.ndarray,
        first: Sequence[int],
    ) -> "NgramTable":
        """A trie that is built already. The arrays are not copied."""
        table = NgramTable(words, [])
        table.codes = codes
        table.scores = scores
        table.backoffs = backoffs
        table.first = list(first)
        table._listed = np.arange(len(codes), dtype=np.int32)[~np.isnan(scores)]
        return table

    @property
    def order(self) -> int:
        return len(self.first) - 2

    def level(self, order: int) -> slice:
        """The nodes of one order."""
        return slice(*self.first[order : order + 2])

    def child(self, node: int, word: int) -> int:
        """A node extended by a word's number, or 0 if there is no such node."""
        place = int(self.codes.searchsorted(code := node * len(self.words) + word))
        return place if place < len(self.codes) and self.codes.item(place) == code else 0

    def children(self, nodes: np.ndarray, words: np.ndarray) -> np.ndarray:
        """`child`, for many at once."""
        wanted = nodes.astype(np.int64) * len(self.words) + words
        places = self.codes.searchsorted(wanted).clip(max=len(self.codes) - 1)
        return np.where(self.codes[places] == wanted, places, 0)

    def count(self, order: int) -> int:
        return int(np.count_nonzero(~np.isnan(self.scores[self.level(order)])))

    def section(self, order: int) -> Section:
        """The n-grams of one order, from which another table can be built."""
        level = self.level(order)
        nodes = self._listed[(level.start <= self._listed) & (self._listed < level.stop)]
        section = Section(order)
        section.scores.frombytes(self.scores[nodes].astype(np.float64).tobytes())
        section.backoffs.frombytes(self.backoffs[nodes].astype(np.float64).tobytes())
        rows = np.empty((len(nodes), order), np.intc)
        for column in reversed(range(order)):
            nodes, rows[:, column] = np.divmod(self.codes[nodes], len(self.words))
        section.words.frombytes(rows.tobytes())
        return section

    def of_order(self, order: int) -> Iterator[tuple[tuple[str, ...], tuple[float, float]]]:
        """The items of one length, in the order in which they were given."""
        low, high = (self.first[min(x, self.order + 1)] for x in (order, order + 1))
        return self._items(self._listed[(low <= self._listed) & (self._listed < high)])

    def _items(self, nodes: np.ndarray) -> Iterator[tuple[tuple[str, ...], tuple[float, float]]]:
        names = np.array(self.words, object)
        orders = np.searchsorted(self.first, nodes, "right") - 1
        cuts = np.union1d(np.flatnonzero(np.diff(orders, prepend=-1)), range(0, len(nodes), _BLOCK))
        for block in np.split(nodes, cuts.astype(np.int64))[1:]:
            values = zip(self.scores[block].tolist(), self.backoffs[block].tolist(), strict=True)
            columns = []
            while block[0]:
                block, words = np.divmod(self.codes[block], len(names))
                columns.append(names[words].tolist())
            yield from zip(zip(*reversed(columns), strict=True), values, strict=True)

    def __getitem__(self, words: tuple[str, ...]) -> tuple[float, float]:
        node = 0
        for word in words if isinstance(words, tuple) else ():
            if word not in self.numbers or not (node := self.child(node, self.numbers[word])):
                raise KeyError(words)
        if math.isnan(self.scores[node]):
            raise KeyError(words)
        return float(self.scores[node]), float(self.backoffs[node])

    def __iter__(self) -> Iterator[tuple[str, ...]]:
        return (words for words, _ in self._items(self._listed))

    def __len__(self) -> int:
        return len(self._listed)

    def items(self) -> ItemsView[tuple[str, ...], tuple[float, float]]:
        return _Items(self)

    def __or__(self, other: Ngrams) -> dict[tuple[str, ...], tuple[float, float]]:
        return dict(self.items()) | dict(other.items())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class _Items(ItemsView[tuple[str, ...], tuple[float, float]]):
    """Iterates without looking each n-gram up."""

    _mapping: NgramTable

    def __iter__(self) -> Iterator[tuple[tuple[str, ...], tuple[float, float]]]:
        return self._mapping._items(self._mapping._listed)


def node_blocks(first: Sequence[int], order: int) -> Iterator[slice]:
    """A trie's nodes of one order, in runs short enough that working on one takes little memory."""
    low, high = first[order : order + 2]
    return (slice(x, min(x + _NODES, high)) for x in range(low, high, _NODES))


def unigrams(ngrams: Ngrams) -> list[str]:
    if isinstance(ngrams, NgramTable):
        return [words[0] for words, _ in ngrams.of_order(1)]
    return [words[0] for words in ngrams if len(words) == 1]


def highest_order(ngrams: Ngrams) -> int:
    return ngrams.order if isinstance(ngrams, NgramTable) else max(map(len, ngrams))
