"""The native construction of a decoding graph, which `csrc/cpu/decoding/word_trees.h` describes."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.ops import native


class WordTrees:
    """`spellings` holds each pronunciation's units. None may be a prefix of another."""

    def __init__(self, histories: int, spellings: Sequence[tuple[int, ...]]) -> None:
        self._native = native.core.WordTrees(histories)
        order = sorted(range(len(spellings)), key=spellings.__getitem__)
        self._ranks = np.argsort(order)
        self._spellings = {
            "units": np.fromiter(itertools.chain(*(spellings[i] for i in order)), np.int64),
            "first_unit": np.cumsum([0, *(len(spellings[i]) for i in order)]),
        }

    def add(
        self, counts: np.ndarray, spellings: np.ndarray, targets: np.ndarray, weights: np.ndarray
    ) -> None:
        """Builds the next histories' trees. `counts` says how many of the entries each has."""
        entries = {
            "first_entry": np.concatenate([[0], counts.cumsum()]),
            "pronunciations": self._ranks[spellings],
            "targets": targets.astype(np.int64),
            "weights": weights,
        }
        self._native.add(self._spellings | entries)

    def finish(self) -> tuple[int, Tensor, Tensor]:
        """The number of states, the int32 rows of source, target and unit, and their weights."""
        count = self._native.arcs
        arcs = np.empty((count, 3), np.int32)
        weights = np.empty(count, np.float32)
        self._native.write(arcs, weights)
        return self._native.states, torch.from_numpy(arcs), torch.from_numpy(weights)
