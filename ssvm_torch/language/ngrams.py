"""Back-off n-gram models: look-up and estimation."""

import array
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ssvm_torch.formats.ngram_table import (
    Ngrams,
    NgramTable,
    Vocabulary,
    highest_order,
    node_blocks,
)

BEGIN, END = "<s>", "</s>"
NEVER = -99 * math.log(10)  # what ARPA files have for the logarithm of 0


def conditional(ngrams: Ngrams, words: tuple[str, ...]) -> float:
    """The log probability of the last word, given those before it."""
    total = 0.0
    while words and words not in ngrams:
        total += ngrams.get(words[:-1], (0, 0))[1]
        words = words[1:]
    return total + ngrams[words][0] if words else -math.inf


def sentence_score(ngrams: Ngrams, sentence: Sequence[str]) -> float:
    words = (BEGIN, *sentence, END)
    order = highest_order(ngrams)
    return sum(
        conditional(ngrams, words[max(end - order, 0) : end]) for end in range(2, len(words) + 1)
    )


class Sentences(NamedTuple):
    """A text as numbers. Its `words` may include some that it does not use."""

    words: list[str]
    tokens: np.ndarray  # [T], each sentence from its <s> to its </s>

    @classmethod
    def of(cls, sentences: Iterable[Iterable[str]], words: Iterable[str] = ()) -> "Sentences":
        """The `words` are numbered first, then the sentence marks, and then any others."""
        vocabulary = Vocabulary({x: i for i, x in enumerate(dict.fromkeys((*words, BEGIN, END)))})
        tokens = array.array("i")
        for sentence in sentences:
            tokens.extend(map(vocabulary.__getitem__, (BEGIN, *sentence, END)))
        return cls(list(vocabulary), np.frombuffer(tokens, np.intc))

    @property
    def begins(self) -> np.ndarray:
        """[T], whether each token is <s>."""
        return self.tokens == self.words.index(BEGIN)


class Counts(NamedTuple):
    """How often each n-gram occurs. The nodes are an `NgramTable`'s, and every word has one."""

    words: list[str]
    codes: np.ndarray  # [N]
    first: list[int]
    suffixes: np.ndarray  # [N], the node without its first word
    counts: np.ndarray  # [N]

    @property
    def order(self) -> int:
        return len(self.first) - 2

    def level(self, order: int) -> slice:
        return slice(*self.first[order : order + 2])


def count(sentences: Sentences, order: int) -> Counts:
    """The n-grams within sentences, up to the `order` or to the length of the longest sentence."""
    words, tokens = sentences
    predicted = ~sentences.begins  # <s> is never predicted, so it has no count as a unigram
    codes = [np.arange(-1, len(words))]
    suffixes = [np.zeros(1 + len(words), np.int32)]
    counts = [np.bincount(tokens[predicted] + 1, minlength=1 + len(words)).astype(np.int32)]
    first = [0, 1, 1 + len(words)]
    nodes = tokens + 1  # of the n-gram that ends at each token, or 0
    for _ in range(1, order):
        ends = predicted & np.roll(nodes > 0, 1)
        if not ends.any():
            break
        wanted = np.roll(nodes, 1)[ends].astype(np.int64) * len(words) + tokens[ends]
        level, places = np.unique(wanted, return_inverse=True)
        codes.append(level)
        counts.append(np.bincount(places).astype(np.int32))
        suffixes.append(np.zeros(len(level), np.int32))
        suffixes[-1][places] = nodes[ends]
        nodes = np.zeros_like(nodes)
        nodes[ends] = first[-1] + places
        first.append(first[-1] + len(level))
        del wanted, places  # the next order needs their memory
    return Counts(
        words, np.concatenate(codes), first, np.concatenate(suffixes), np.concatenate(counts)
    )


# From an order and some of its counts, the weight that each n-gram keeps and that which it gives
# to the next lower order.
Smoothing = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]


def interpolate(counts: Counts, smoothing: Smoothing) -> NgramTable:
    """An interpolated model, in back-off form. Below the unigrams, all words are equally likely.

        P(w | h) = (kept(h w) + given(h) P(w | shorter h)) / (kept(h) + given(h))

    `kept(h)` and `given(h)` are sums over the words that follow h.
    """
    size = len(counts.words)
    scores = np.empty(len(counts.codes))
    scores[0] = -math.log(size - 1)
    backoffs = np.zeros(len(counts.codes))
    for order in range(1, counts.order + 1):
        histories = counts.level(order - 1)
        given = np.zeros(histories.stop - histories.start)
        totals = np.zeros_like(given)
        for block in node_blocks(counts.first, order):
            parents = counts.codes[block] // size - histories.start
            kept, spare = smoothing(order, counts.counts[block])
            np.add.at(given, parents, spare)
            np.add.at(totals, parents, kept + spare)
        for block in node_blocks(counts.first, order):
            parents = counts.codes[block] // size - histories.start
            kept, _ = smoothing(order, counts.counts[block])
            lower = np.exp(scores[counts.suffixes[block]])
            scores[block] = np.log((kept + given[parents] * lower) / totals[parents])
        followed = totals > 0
        backoffs[histories][followed] = np.log(given[followed] / totals[followed])
    scores[0] = math.nan
    backoffs[0] = 0
    scores[1 + counts.words.index(BEGIN)] = NEVER
    return NgramTable.of_arrays(counts.words, counts.codes, scores, backoffs, counts.first)


def estimate(
    sentences: Iterable[Sequence[str]], order: int, vocabulary: Iterable[str] = ()
) -> Ngrams:
    """Interpolated Witten-Bell smoothing, over the sentences' words and the `vocabulary`.

    Each n-gram keeps its count, and gives 1 to the lower order. Order 0 is a loop of equally likely
    words. The unigrams are sorted, and the others are in the order of their first use.
    """
    padded = [(BEGIN, *sentence, END) for sentence in sentences]
    words = sorted({*vocabulary, *(x for sentence in padded for x in sentence), END} - {BEGIN})
    ngrams: dict[tuple[str, ...], tuple[float, float]] = {
        (word,): (-math.log(len(words)), 0.0) for word in words
    }
    ngrams[BEGIN,] = NEVER, 0.0
    if not padded or not order:
        return ngrams
    for n in range(2, order + 1):
        ngrams |= {x[i : i + n]: (0.0, 0.0) for x in padded for i in range(len(x) - n + 1)}
    counts = count(Sentences.of((x[1:-1] for x in padded), words), order)
    return ngrams | dict(interpolate(counts, lambda _, x: (x, (x > 0).astype(float))).items())
