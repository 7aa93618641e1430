"""Which label of the scorer each HMM state of a pronunciation uses."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ssvm_torch import forking
from ssvm_torch.language.lexicon import GARBAGE, SILENCE
from ssvm_torch.ops.beam import Contexts

EDGE = ""  # the context at a word's first and last phone, unless contexts cross words
LEFT, RIGHT = "left", "right"

# A label, or [side, phones, node if that neighbour is one of them, node if not].
Node = Any


@dataclass
class Tying:
    """Monophones, triphones or whole words, as plain data.

    Attributes:
        size: The number of labels. The garbage unit takes label `size`, after the scorer's.
        trees: For each phone, a decision tree for each state. A monophone's is a single leaf.
        words: For each word with states of its own, the first label of each pronunciation.
        cross_word: Whether a phone's neighbours may lie in other words. An utterance then counts
            as having silence around it, and garbage counts as silence.
    """

    size: int
    trees: dict[str, list[Node]]
    words: dict[str, dict[str, int]] = field(default_factory=dict)
    cross_word: bool = False

    @classmethod
    def monophones(cls, phones: Sequence[str], states: int) -> "Tying":
        trees = {x: list(range(i * states, (i + 1) * states)) for i, x in enumerate(phones)}
        return cls(len(phones) * states, trees)

    @property
    def states(self) -> int:
        return len(next(iter(self.trees.values())))

    @forking.cached_property
    def looks_right(self) -> bool:
        """Whether any label depends on the phone that follows."""
        return bool(self.words) or any(_asks(x, RIGHT) for y in self.trees.values() for x in y)

    @forking.cached_property
    def contexts(self) -> tuple[Contexts, Tensor]:
        """The HMMs of the phones and then of garbage, and the number of each as a neighbour."""
        names = np.array([SILENCE, *(x for x in self.trees if x != SILENCE)])
        rights = names if self.looks_right else names[:1]
        sides = {LEFT: names[:, None], RIGHT: rights[None]}
        shape = len(self.trees) + 1, sides[LEFT].size, sides[RIGHT].size, self.states
        table = np.full(shape, self.size, np.int32)
        for hmms, nodes in zip(table, self.trees.values(), strict=False):
            for k, node in enumerate(nodes):
                hmms[..., k] = _descend_all(node, sides)
        numbers = {x: i for i, x in enumerate(names.tolist())}
        return Contexts(torch.from_numpy(table)), torch.tensor([*map(numbers.get, self.trees), 0])

    @forking.cached_property
    def sounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The labels without their contexts: each one's group, and each group's symbol.

        A group is a state of a phone, and its symbol a number for that phone. Phones that share
        their labels are one. Silence is group 0, with the symbol -1.
        """
        groups = np.full(self.size, -1)
        groups[[y for x in self.trees[SILENCE] for y in _leaves(x)]] = 0
        symbols = [-1]
        for symbol, nodes in enumerate(self.trees.values()):
            for node in nodes:
                if new := [x for x in _leaves(node) if groups[x] < 0]:
                    groups[new] = len(symbols)
                    symbols.append(symbol)
        own = np.flatnonzero(groups < 0)  # the states of whole words
        groups[own] = len(symbols) + np.arange(len(own))
        return groups, np.append(symbols, len(self.trees) + np.arange(len(own)) // self.states)

    def with_whole_words(self, spoken: Iterable[tuple[str, tuple[str, ...]]]) -> "Tying":
        """Gives these pronunciations as many states of their own as their phones have."""
        size = self.size
        words: dict[str, dict[str, int]] = {}
        for word, phones in sorted(set(spoken)):
            words.setdefault(word, {})[" ".join(phones)] = size
            size += len(phones) * self.states
        return Tying(size, self.trees, words)

    def labels(self, word: str | None, phones: Sequence[str]) -> list[tuple[int, ...]]:
        """For each phone, the label of each state. The word is taken to be spoken alone."""
        states = self.states
        first = self.words.get(word or "", {}).get(" ".join(phones))
        if first is not None:
            return [
                tuple(range(first + i * states, first + (i + 1) * states))
                for i in range(len(phones))
            ]
        return [self.in_context(*x) for x in triphones(phones)]

    def along(self, words: Sequence[tuple[str | None, Sequence[str]]]) -> Tensor:
        """[N, K], the labels of the phones of an utterance's words and silences."""
        if not self.cross_word:
            return torch.tensor([x for word, phones in words for x in self.labels(word, phones)])
        contexts, neighbours = self.contexts
        numbers = {x: i for i, x in enumerate(self.trees)}
        phones = torch.tensor([numbers.get(x, len(numbers)) for _, y in words for x in y])
        around = torch.nn.functional.pad(neighbours[phones], (1, 1))
        rights = around[2:] if self.looks_right else torch.zeros_like(phones)
        return contexts.table[phones, around[:-2], rights].long()

    def in_context(self, left: str, phone: str, right: str) -> tuple[int, ...]:
        if phone == GARBAGE:
            return (self.size,) * self.states
        if self.cross_word:
            left = as_neighbour(left)
            right = as_neighbour(right)
        return tuple(_descend(node, left, right) for node in self.trees[phone])


def triphones(phones: Sequence[str]) -> list[tuple[str, str, str]]:
    return list(zip([EDGE, *phones], phones, [*phones[1:], EDGE], strict=False))


def _descend(node: Node, left: str, right: str) -> int:
    while not isinstance(node, int):
        side, phones, yes, no = node
        node = yes if (left if side == LEFT else right) in phones else no
    return node


def _descend_all(node: Node, sides: dict[str, np.ndarray]) -> np.ndarray:
    """The labels for arrays of neighbours."""
    if isinstance(node, int):
        return np.array(node)
    side, phones, yes, no = node
    return np.where(np.isin(sides[side], phones), _descend_all(yes, sides), _descend_all(no, sides))


def _leaves(node: Node) -> list[int]:
    return [node] if isinstance(node, int) else _leaves(node[2]) + _leaves(node[3])


def _asks(node: Node, side: str) -> bool:
    return not isinstance(node, int) and (node[0] == side or any(_asks(x, side) for x in node[2:]))


def as_neighbour(phone: str) -> str:
    """What stands for a phone in the contexts that cross words."""
    return SILENCE if phone in (EDGE, GARBAGE) else phone


def with_variants(tying: Tying, bases: Mapping[str, str]) -> Tying:
    """A tying of base phones, for the phones that have those bases."""
    variants: dict[str, list[str]] = {}
    for phone, base in bases.items():
        variants.setdefault(base, []).append(phone)

    def widened(node: Node) -> Node:
        if isinstance(node, int):
            return node
        side, phones, yes, no = node
        return [side, [x for y in phones for x in variants.get(y, [y])], widened(yes), widened(no)]

    trees = {x: [widened(node) for node in tying.trees[base]] for x, base in bases.items()}
    return Tying(tying.size, trees, tying.words, tying.cross_word)
