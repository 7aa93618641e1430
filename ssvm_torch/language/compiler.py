"""Compiles a lexicon L and a grammar G into a deterministic graph, equivalent to L o G."""

import itertools
import logging
import math
import sys
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from tqdm import tqdm

from ssvm_torch import limits
from ssvm_torch.errors import InputError
from ssvm_torch.formats.lexicon import Pronunciations
from ssvm_torch.formats.ngram_table import Ngrams, highest_order, unigrams
from ssvm_torch.language.automaton import Automaton, to_automaton
from ssvm_torch.language.graphs import BETWEEN, INSIDE, GraphBuilder, PhoneGraph
from ssvm_torch.language.lexicon import GARBAGE, MARKS, SILENCE, UNKNOWN, Lexicon
from ssvm_torch.language.tying import Tying, triphones
from ssvm_torch.ops.word_trees import WordTrees

log = logging.getLogger(__name__)

_NOT_WORDS = MARKS | {UNKNOWN}
_BLOCK = 1 << 16  # n-grams between two updates of the progress bar

# A pronunciation's phones by number, the labels of each one's states, and its log probability.
_Spelling = tuple[list[int], list[tuple[int, ...]], float]


class Compiler:
    """Builds `PhoneGraph`s. A silence around words has `silence_probability`; 0 allows none.

    Unless it is `labelled`, a unit is only a phone and a word, and has no labels.
    """

    def __init__(
        self, tying: Tying, silence_probability: float = 0.5, labelled: bool = True
    ) -> None:
        self.tying = tying
        self.silence_probability = silence_probability
        self.labelled = labelled
        self.phones = [*tying.trees, GARBAGE]
        self.numbers = {phone: i for i, phone in enumerate(self.phones)}
        self._in_context: dict[tuple[str, str, str], tuple[int, ...]] = {}

    def sentence(self, words: Sequence[tuple[str | None, Pronunciations]]) -> PhoneGraph:
        """The given words in order. Each is named by its position."""
        builder = GraphBuilder(len(words) + 1)
        for i, (word, variants) in enumerate(words):
            for spelling in self._spellings(word, variants):
                builder.add_word(i, i + 1, i, *spelling)
        for spelling, i in itertools.product(self._silences(), range(len(words) + 1)):
            builder.add_word(i, i, BETWEEN, *spelling)
        return builder.finish({len(words): 0.0}, {})

    def grammar(self, lexicon: Lexicon, ngrams: Ngrams, garbage: bool = False) -> PhoneGraph:
        """The sentences of a language model. Words are named by their numbers in the lexicon.

        With `garbage`, the model's `<unk>` is spoken as the garbage unit, and otherwise never.

        The first states are the model's histories, and the rest lie inside words. `arcs` and
        `backoff_targets` are int32. Arcs are sorted by source, and then by descending weight.
        """
        _log_missing_words(lexicon, ngrams)
        numbers = match_words(lexicon, ngrams)
        if garbage:
            numbers[UNKNOWN] = lexicon.numbers[UNKNOWN]
        if not numbers:
            raise InputError("the language model and the lexicon have no word in common")
        limits.check("the language model", highest_order(ngrams), limits.NGRAM_ORDER, "orders")
        spelt = _SpeltWords()
        for number in numbers.values():
            word = lexicon.words[number]
            spelt.add(number, self._spellings(word, lexicon.pronunciations(word)))
        spelt.add(BETWEEN, self._silences())
        self._in_context.clear()
        automaton = to_automaton(ngrams, {word: i for i, word in enumerate(numbers)})
        if not len(automaton.end):
            raise InputError("the language model allows no sentence of the lexicon's words")
        phones = np.array(spelt.sizes)[automaton.words].sum()
        advice = "; prune the language model"
        limits.check("the graph", phones, limits.GRAPH_PHONES, "phones on its n-grams", advice)
        states, arcs, weights = _grow_trees(automaton, spelt).finish()

        def by_state(values: np.ndarray, inside: float, dtype: torch.dtype) -> torch.Tensor:
            padded = torch.full((states,), inside, dtype=dtype)
            padded[: len(values)] = torch.from_numpy(values)
            return padded

        return PhoneGraph(
            arcs,
            weights,
            by_state(automaton.end, -math.inf, torch.float32),
            by_state(automaton.backoff_targets, -1, torch.int32),
            by_state(automaton.backoff_weights, 0, torch.float32),
            torch.from_numpy(np.array(list(spelt.units), np.int64)),
        )

    def check(self, word: str | None, variants: Pronunciations) -> None:
        """Refuses a phone that the model lacks."""
        for phone in itertools.chain(*variants):
            if phone not in self.numbers:
                raise InputError(
                    f"the lexicon gives {word!r} the phone {phone!r}, which the model lacks"
                )

    def _spellings(self, word: str | None, variants: Pronunciations) -> Iterator[_Spelling]:
        self.check(word, variants)
        for phones, probability in variants.items():
            numbers = [self.numbers[x] for x in phones]
            yield numbers, self._labels(word, phones), math.log(probability)

    def _silences(self) -> Iterator[_Spelling]:
        probability = self.silence_probability
        return self._spellings(None, {(SILENCE,): probability} if probability else {})

    def _labels(self, word: str | None, phones: Sequence[str]) -> list[tuple[int, ...]]:
        if not self.labelled:
            return [()] * len(phones)
        if word in self.tying.words:
            return self.tying.labels(word, phones)
        known = self._in_context
        return [
            known.get(x) or known.setdefault(x, self.tying.in_context(*x))
            for x in triphones(phones)
        ]


class _SpeltWords:
    """Words as sequences of units. Word i has the `spellings` from `first[i]` to `first[i + 1]`."""

    def __init__(self) -> None:
        self.units: dict[tuple[int, ...], int] = {}
        self.spellings: list[tuple[int, ...]] = []
        self.weights: list[float] = []
        self.first = [0]
        self.sizes: list[int] = []  # each word's phones, over all its spellings

    def add(self, word: int, spellings: Iterator[_Spelling]) -> None:
        units = self.units
        size = 0
        for phones, labels, weight in spellings:
            rows = [(x, INSIDE, *states) for x, states in zip(phones, labels, strict=True)]
            rows[-1] = (phones[-1], word, *labels[-1])
            self.spellings.append(tuple([units.setdefault(x, len(units)) for x in rows]))
            self.weights.append(weight)
            size += len(phones)
        self.first.append(len(self.spellings))
        self.sizes.append(size)


def _grow_trees(automaton: Automaton, spelt: _SpeltWords) -> WordTrees:
    """Spells the arcs out of each history, and a loop of the last word, which is silence."""
    histories = len(automaton.end)
    total = len(automaton.sources)
    trees = WordTrees(histories, spelt.spellings)
    silence = len(spelt.sizes) - 1
    first = np.array(spelt.first)
    variants = np.diff(spelt.first)
    priors = np.array(spelt.weights)
    first_arc = automaton.sources.searchsorted(np.arange(histories + 1))
    cuts = sorted({0, *automaton.sources[::_BLOCK].tolist(), histories})
    with tqdm(
        desc="Graph",
        total=total,
        unit=" n-grams",
        leave=False,
        disable=None if total > _BLOCK else True,
        file=sys.stderr,
    ) as bar:
        for low, high in itertools.pairwise(cuts):
            block = slice(first_arc[low], first_arc[high])
            loops = np.arange(low, high)
            places = first_arc[low:high] - block.start
            words = np.insert(automaton.words[block], places, silence)
            counts = variants[words]
            before = counts.cumsum() - counts
            spellings = np.arange(counts.sum()) + np.repeat(first[words] - before, counts)
            trees.add(
                np.add.reduceat(counts, places + loops - low),
                spellings,
                np.insert(automaton.targets[block], places, loops).repeat(counts),
                np.insert(automaton.weights[block], places, 0).repeat(counts) + priors[spellings],
            )
            bar.update(block.stop - block.start)
    return trees


def match_words(lexicon: Lexicon, ngrams: Ngrams) -> dict[str, int]:
    """The lexicon's number for each word of the model. Of `The` and `the`, the exact one wins."""
    words = _spoken_words(ngrams)
    claims = {
        lexicon.find(word): word for word in sorted(words, key=lambda x: x in lexicon.numbers)
    }
    return {word: lexicon.numbers[entry] for entry, word in claims.items() if entry is not None}


def _log_missing_words(lexicon: Lexicon, ngrams: Ngrams) -> None:
    if missing := [word for word in _spoken_words(ngrams) if lexicon.find(word) is None]:
        shown = ", ".join(missing[:8]) + (", ..." if len(missing) > 8 else "")
        log.info("Left out %d language-model words that the lexicon lacks: %s", len(missing), shown)


def _spoken_words(ngrams: Ngrams) -> list[str]:
    return [x for x in unigrams(ngrams) if x.casefold() not in _NOT_WORDS]
