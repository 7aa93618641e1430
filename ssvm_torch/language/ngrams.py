"""Back-off n-gram models: look-up, estimation, and their form as an automaton."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ssvm_torch.formats.arpa import Ngrams

BEGIN, END = "<s>", "</s>"


def conditional(ngrams: Ngrams, words: tuple[str, ...]) -> float:
    """The log probability of the last word, given those before it."""
    total = 0.0
    while words and words not in ngrams:
        total += ngrams.get(words[:-1], (0, 0))[1]
        words = words[1:]
    return total + ngrams[words][0] if words else -math.inf


def sentence_score(ngrams: Ngrams, sentence: Sequence[str]) -> float:
    words, order = (BEGIN, *sentence, END), max(map(len, ngrams))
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
    ngrams: Ngrams = {(word,): (-math.log(len(words)), 0.0) for word in words}
    ngrams[BEGIN,] = -99 * math.log(10), 0.0
    for n in range(1, order + 1 if padded else 0):
        counts = Counter(x[i : i + n] for x in padded for i in range(n == 1, len(x) - n + 1))
        totals, kinds = Counter[tuple[str, ...]](), Counter(x[:-1] for x in counts)
        for ngram, count in counts.items():
            totals[ngram[:-1]] += count
        for ngram in [(word,) for word in words] if n == 1 else counts:
            history, lower = ngram[:-1], math.exp(ngrams[ngram[1:] or ngram][0])
            mass = totals[history] + kinds[history]
            ngrams[ngram] = math.log((counts[ngram] + kinds[history] * lower) / mass), 0.0
            if history:
                ngrams[history] = ngrams[history][0], math.log(kinds[history] / mass)
    return ngrams


class Automaton(NamedTuple):
    """State 0 is the start. An arc is (source, target, word or None to back off, log weight)."""

    arcs: list[tuple[int, int, str | None, float]]
    finals: dict[int, float]


def to_automaton(ngrams: Ngrams) -> Automaton:
    """A state for each history that matters, with an arc to the next shorter one.

    A path may take that arc even where the longer n-gram exists, so a sentence's best path scores
    at least its true probability, and more where backing off pays.
    """
    order, ngrams = max(map(len, ngrams)), dict(ngrams)
    histories = dict.fromkeys(x[:n] for x in ngrams for n in range(len(x)))
    for history in histories:
        if history and history not in ngrams:  # pruning can leave an n-gram without its prefix
            ngrams[history] = conditional(ngrams, history), 0.0
    histories |= dict.fromkeys(
        x for x, (_, backoff) in ngrams.items() if backoff and len(x) < order
    )
    first = (BEGIN,) if (BEGIN,) in histories else ()
    states = {x: i for i, x in enumerate(dict.fromkeys([first, *histories]))}

    def state(words: tuple[str, ...]) -> int:
        return next(states[words[i:]] for i in range(len(words) + 1) if words[i:] in states)

    automaton = Automaton(
        [(i, state(x[1:]), None, ngrams[x][1]) for x, i in states.items() if x], {}
    )
    for words, (score, _) in ngrams.items():
        if words[-1] == END:
            automaton.finals[states[words[:-1]]] = score
        elif words[-1] != BEGIN:
            automaton.arcs.append((states[words[:-1]], state(words), words[-1], score))
    if not automaton.finals:  # a model without sentence marks
        automaton.finals[states[()]] = 0.0
    return automaton
