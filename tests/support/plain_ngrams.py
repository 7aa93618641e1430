"""N-gram smoothing straight from its formulas, and texts to try it on."""

import functools
import math
from collections import Counter

import numpy as np

from ssvm_torch.language.ngrams import BEGIN, END, conditional


def random_sentences(count, words=60, seed=0):
    """The words' frequencies fall as in real text, and depend on the word before."""
    random = np.random.default_rng(seed)
    weights = 1 / np.arange(1, words + 1) ** 1.5
    draws = (
        random.choice(words, random.integers(1, 9), p=weights / weights.sum()) for _ in range(count)
    )
    return [[f"w{x}" for x in (ranks + np.roll(ranks, 1) % 2) % words] for ranks in draws]


def occurrences(sentences, order):
    padded = [(BEGIN, *x, END) for x in sentences]
    found = Counter(
        x[i : i + n] for n in range(1, order + 1) for x in padded for i in range(len(x) - n + 1)
    )
    del found[BEGIN,]
    return found


def plain_kneser_ney(sentences, order):
    """The probability of the last of some words, given the others."""
    seen = occurrences(sentences, order)
    before = Counter(x[1:] for x in seen)
    counts = {x: n if len(x) == order or x[0] == BEGIN else before[x] for x, n in seen.items()}
    vocabulary = {x[-1] for x in seen} | {"<unk>"}

    @functools.cache
    def discounts(length):
        n = Counter(count for x, count in counts.items() if len(x) == length)
        if n[1] and n[2] and n[3]:
            y = n[1] / (n[1] + 2 * n[2])
            found = [1 - 2 * y * n[2] / n[1], 2 - 3 * y * n[3] / n[2], 3 - 4 * y * n[4] / n[3]]
            if min(found) > 1e-9:
                return [0, *found]
        return [0, 0.5, 1, 1.5]

    @functools.cache
    def probability(words):
        if not words:
            return 1 / len(vocabulary)
        following = [n for x in vocabulary if (n := counts.get((*words[:-1], x)))]
        if not following:
            return probability(words[1:])
        discount = discounts(len(words))
        own = counts.get(words, 0)
        freed = sum(discount[min(n, 3)] for n in following)
        return (own - discount[min(own, 3)] + freed * probability(words[1:])) / sum(following)

    return probability


def plain_witten_bell(sentences, order, vocabulary):
    seen = occurrences(sentences, order)

    def probability(words):
        if not words:
            return 1 / len(vocabulary)
        following = [n for x in vocabulary if (n := seen[(*words[:-1], x)])]
        lower = probability(words[1:])
        return (seen[words] + len(following) * lower) / (sum(following) + len(following))

    return probability


def worst_total(ngrams):
    """How far from 1 the probabilities after a history can sum."""
    ngrams = dict(ngrams.items())
    order = max(map(len, ngrams))
    words = [x[0] for x in ngrams if len(x) == 1]
    histories = [(), *(x for x in ngrams if len(x) < order)]
    totals = [sum(math.exp(conditional(ngrams, (*h, x))) for x in words) for h in histories]
    return np.abs(np.array(totals) - 1).max()
