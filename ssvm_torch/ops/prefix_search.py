"""The native CTC prefix search. The headers in `csrc/cpu/ctc` state what it maximises."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.ops import native

NONE = -1  # in place of a word's number


class NgramArrays(NamedTuple):
    """A back-off model as a trie of N nodes. The defaults score every word 0."""

    first_child: np.ndarray = np.ones(2, np.int32)  # [N + 1]
    words: np.ndarray = np.zeros(1, np.int32)  # [N], the last of each node
    suffixes: np.ndarray = np.zeros(1, np.int32)  # [N], as in `Histories`
    shortened: np.ndarray = np.zeros(1, np.int32)  # [N], likewise
    scores: np.ndarray = np.zeros(1, np.float32)  # [N]
    backoffs: np.ndarray = np.zeros(1, np.float32)  # [N]
    unknown: int = NONE  # the number of <unk>
    end: int = NONE  # the number of </s>
    unknown_score: float = 0.0  # the unigram of <unk>, or what stands in for it


class Weights(NamedTuple):
    lm_weight: float = 0.0
    word_bonus: float = 0.0
    unknown_penalty: float = 0.0
    spelling_penalty: float = 0.0
    start: int = 0  # the history before the first word
    ends_sentence: bool = True


class Pruning(NamedTuple):
    beam: int
    per_context: int
    threshold: float = math.inf


class Found(NamedTuple):
    """A text, with the tokens and the words of its best path."""

    tokens: list[int]
    words: list[tuple[str, int, int, float]]  # the label, start, end and confidence of each
    acoustic: float  # the log probability of the text's paths that the search kept
    score: float
    history: int  # after the last word

    @property
    def text(self) -> str:
        return " ".join([word[0] for word in self.words])


class PrefixTables:
    """What every search of a decoder reads. Searching does not change it.

    Args:
        tokens: The text of each token, in which a space parts words.
        blank: Which token is the blank.
        words: Each word's number in `ngrams`, or `NONE`.
        closed: Whether only these words, and hot words, may be spelt.
        ngrams: The language model.
    """

    def __init__(
        self,
        tokens: Sequence[str],
        blank: int,
        words: Mapping[str, int],
        closed: bool,
        ngrams: NgramArrays,
    ) -> None:
        self._arguments = tokens, blank, words, closed, ngrams
        self._native = native.core.PrefixTables(
            tokens, blank, list(words), list(words.values()), closed, ngrams
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def search(
        self,
        log_probs: Tensor,
        lengths: Sequence[int],
        count: int,
        pruning: Pruning,
        weights: Weights,
        hotwords: Mapping[str, float],
    ) -> list[list[Found]]:
        """Up to `count` distinct texts for each sequence of [B, T, C], which holds no NaN."""
        frames = log_probs.detach().to("cpu", torch.float32).contiguous().numpy()
        phrases = list(hotwords), list(hotwords.values())
        threads = torch.get_num_threads()
        found = self._native.search(frames, lengths, *phrases, weights, pruning, count, threads)
        return [[Found(*x) for x in row] for row in found]


def best_labels(
    log_probs: Tensor, lengths: Sequence[int], blank: int, count: int, beam: int
) -> list[list[list[int]]]:
    """The search with no language model. Each label is a word, so texts differ if labels do."""
    tokens = [f"{label} " for label in range(log_probs.shape[2])]
    tables = PrefixTables(tokens, blank, {}, False, NgramArrays())
    found = tables.search(log_probs, lengths, count, Pruning(beam, beam), Weights(), {})
    return [[x.tokens for x in row] for row in found]
