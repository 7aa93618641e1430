"""Which label of the scorer each HMM state of a pronunciation uses."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ssvm_torch.language.lexicon import GARBAGE

EDGE = ""  # the context at a word's first and last phone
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
    """

    size: int
    trees: dict[str, list[Node]]
    words: dict[str, dict[str, int]] = field(default_factory=dict)

    @classmethod
    def monophones(cls, phones: Sequence[str], states: int) -> "Tying":
        trees = {x: list(range(i * states, (i + 1) * states)) for i, x in enumerate(phones)}
        return cls(len(phones) * states, trees)

    @property
    def states(self) -> int:
        return len(next(iter(self.trees.values())))

    def with_whole_words(self, spoken: Iterable[tuple[str, tuple[str, ...]]]) -> "Tying":
        """Gives these pronunciations as many states of their own as their phones have."""
        size, words = self.size, dict[str, dict[str, int]]()
        for word, phones in sorted(set(spoken)):
            words.setdefault(word, {})[" ".join(phones)] = size
            size += len(phones) * self.states
        return Tying(size, self.trees, words)

    def labels(self, word: str | None, phones: Sequence[str]) -> list[tuple[int, ...]]:
        """For each phone, the label of each state."""
        states, first = self.states, self.words.get(word or "", {}).get(" ".join(phones))
        if first is not None:
            return [
                tuple(range(first + i * states, first + (i + 1) * states))
                for i in range(len(phones))
            ]
        return [self.in_context(*x) for x in triphones(phones)]

    def in_context(self, left: str, phone: str, right: str) -> tuple[int, ...]:
        if phone == GARBAGE:
            return (self.size,) * self.states
        return tuple(_descend(node, left, right) for node in self.trees[phone])


def triphones(phones: Sequence[str]) -> list[tuple[str, str, str]]:
    return list(zip([EDGE, *phones], phones, [*phones[1:], EDGE], strict=False))


def _descend(node: Node, left: str, right: str) -> int:
    while not isinstance(node, int):
        side, phones, yes, no = node
        node = yes if (left if side == LEFT else right) in phones else no
    return node
