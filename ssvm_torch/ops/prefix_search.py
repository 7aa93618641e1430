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


class SpellingArrays(NamedTuple):
    """An n-gram of the bytes of a word, with H histories. The defaults score every word 0."""

    columns: np.ndarray = np.zeros(256, np.int32)  # of each byte; a space ends the word
    scores: np.ndarray = np.zeros((1, 1), np.float32)  # [H, columns]
    following: np.ndarray = np.zeros((1, 1), np.int32)  # [H, columns], the next history
    start: int = 0


_ANY_SPELLING = SpellingArrays()


class DenseNgram(NamedTuple):
    """An n-gram of C labels that lists all of them after each of H histories, and then the end."""

    scores: np.ndarray  # [H, C + 1]
    following: np.ndarray  # [H, C + 1], the next history
    start: int

    def as_trie(self) -> NgramArrays:
        """The histories are its first nodes, and each has a leaf for every label."""
        count, width = self.scores.shape
        nodes = np.arange(count + count * width + 1)

        def leaves(x: np.ndarray, dtype: type = np.int32) -> np.ndarray:
            return np.pad(x.ravel(), (count, 0)).astype(dtype)

        return NgramArrays(
            first_child=(count + width * np.minimum(nodes, count)).astype(np.int32),
            words=leaves(np.tile(np.arange(width), count)),
            suffixes=np.zeros(len(nodes) - 1, np.int32),
            shortened=leaves(self.following),
            scores=leaves(self.scores, np.float32),
            backoffs=np.zeros(len(nodes) - 1, np.float32),
            end=width - 1,
        )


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
        spelling: Scores the words that are not among `words`.
    """

    def __init__(
        self,
        tokens: Sequence[str],
        blank: int,
        words: Mapping[str, int],
        closed: bool,
        ngrams: NgramArrays,
        spelling: SpellingArrays = _ANY_SPELLING,
    ) -> None:
        self._arguments = tokens, blank, words, closed, ngrams, spelling
        self._native = native.core.PrefixTables(
            tokens, blank, list(words), list(words.values()), closed, ngrams, spelling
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
    log_probs: Tensor,
    lengths: Sequence[int],
    blank: int,
    count: int,
    beam: int,
    ngram: DenseNgram | None,
) -> list[list[list[int]]]:
    """The search with each label as a word, so that texts differ if labels do."""
    words = {str(label): label for label in range(log_probs.shape[2])}
    tokens = [f"{word} " for word in words]
    if ngram is None:
        tables, weights = PrefixTables(tokens, blank, {}, False, NgramArrays()), Weights()
    else:
        tables = PrefixTables(tokens, blank, words, False, ngram.as_trie())
        weights = Weights(lm_weight=1.0, start=ngram.start)
    found = tables.search(log_probs, lengths, count, Pruning(beam, beam), weights, {})
    return [[x.tokens for x in row] for row in found]
