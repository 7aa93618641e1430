"""Counts of n-grams as features (Keshet 2007, 4.2)."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch.ops.second_order import BEGIN, END


class NgramFeatures(nn.Module):
    """A weight for each n-gram that `fit` saw, up to `order` words. The first is for any word.

    `table` lists them, as `csrc/cpu/decoding/ngram_features.h` describes.
    """

    table: Tensor

    def __init__(self, order: int) -> None:
        super().__init__()
        self.order = order
        self.register_buffer("table", torch.zeros(1, 3, dtype=torch.int64))
        self.weights = nn.Parameter(torch.zeros(1))
        self._numbers: dict[tuple[int, ...], int] = {}

    def fit(self, sentences: Iterable[Sequence[int]]) -> None:
        seen = {x for sentence in sentences for x in self._within(sentence)}
        listed = sorted(seen | {(), (BEGIN,)}, key=lambda x: (len(x), x))
        numbers = {x: i for i, x in enumerate(listed)}
        rows = [(numbers[x[:-1]], x[-1] if x else 0, numbers[x[1:]]) for x in listed]
        self._resize(torch.tensor(rows))

    def forward(self, sentence: Sequence[int]) -> Tensor:
        if not self._numbers:
            listed: list[tuple[int, ...]] = [()]
            for history, word, _ in self.table[1:].tolist():
                listed.append((*listed[history], word))
            self._numbers = {x: i for i, x in enumerate(listed)}
        found = [self._numbers[x] for x in self._within(sentence) if x in self._numbers]
        return self.weights[found].sum()

    def _within(self, sentence: Sequence[int]) -> list[tuple[int, ...]]:
        words = (BEGIN, *sentence, END)
        ends = range(2, len(words) + 1)
        return [words[end - n : end] for end in ends for n in range(min(self.order, end) + 1)]

    def _resize(self, table: Tensor) -> None:
        self.table = table
        self._numbers = {}
        self.weights.data = self.weights.new_zeros(len(table))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "table" in state:
            self._resize(torch.zeros_like(state[prefix + "table"]))
        super()._load_from_state_dict(state, prefix, *rest)
