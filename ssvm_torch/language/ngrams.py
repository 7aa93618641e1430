"""Back-off n-gram models: look-up and estimation."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from ssvm_torch.formats.ngram_table import Ngrams, highest_order

BEGIN, END = "<s>", "</s>"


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


def estimate(
    sentences: Iterable[Sequence[str]], order: int, vocabulary: Iterable[str] = ()
) -> Ngrams:
    """Interpolated Witten-Bell smoothing, over the sentences' words and the `vocabulary`.

        P(w | h) = (count(h w) + kinds(h) P(w | shorter h)) / (count(h) + kinds(h))

    `kinds(h)` is how many different words follow h. Order 0 is a loop of equally likely words.
    """
    padded = [(BEGIN, *sentence, END) for sentence in sentences]
    words = sorted({*vocabulary, *(x for sentence in padded for x in sentence), END} - {BEGIN})
    ngrams: dict[tuple[str, ...], tuple[float, float]] = {
        (word,): (-math.log(len(words)), 0.0) for word in words
    }
    ngrams[BEGIN,] = -99 * math.log(10), 0.0
    if not padded:
        return ngrams
    for n in range(1, order + 1):
        first = 1 if n == 1 else 0  # <s> is never predicted, so it has no count as a unigram
        counts = Counter(x[i : i + n] for x in padded for i in range(first, len(x) - n + 1))
        totals = Counter[tuple[str, ...]]()
        kinds = Counter(x[:-1] for x in counts)
        for ngram, count in counts.items():
            totals[ngram[:-1]] += count
        for ngram in [(word,) for word in words] if n == 1 else counts:
            history = ngram[:-1]
            lower = math.exp(ngrams[ngram[1:] or ngram][0])
            mass = totals[history] + kinds[history]
            ngrams[ngram] = math.log((counts[ngram] + kinds[history] * lower) / mass), 0.0
            if history:
                ngrams[history] = ngrams[history][0], math.log(kinds[history] / mass)
    return ngrams
