"""How well an n-gram model predicts a text."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ssvm_torch.formats.ngram_table import NgramTable
from ssvm_torch.language.automaton import Histories
from ssvm_torch.language.lexicon import UNKNOWN
from ssvm_torch.language.ngrams import Sentences


class Predictor:
    """A model that is asked about words by their numbers in another vocabulary.

    A word that it lacks has no probability, and in a history it is the model's <unk>.
    """

    def __init__(self, table: NgramTable, words: Sequence[str]) -> None:
        self.histories = Histories(table)
        unknown = table.numbers.get(UNKNOWN, -1)
        self.numbers = np.array([table.numbers.get(x, unknown) for x in words])
        self.known = np.array([x in table.numbers for x in words])

    def step(self, histories: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each word's log probability after a node of the model, and the node that follows."""
        numbers = self.numbers[words]
        scores, nodes = self.histories.look_up(histories, numbers.clip(min=0))
        return np.where(self.known[words], scores, -math.inf), np.where(numbers >= 0, nodes, 0)


def word_scores(table: NgramTable, sentences: Sentences) -> np.ndarray:
    """The log probability of each word and each </s>. That of an unknown word is -inf."""
    predictor = Predictor(table, sentences.words)
    predictor.known &= np.array([x != UNKNOWN for x in sentences.words])
    begins = sentences.begins
    nodes = np.zeros(len(begins), np.int32)
    for _ in range(table.order):  # each round lets the histories grow by one word
        scores, nodes = predictor.step(np.where(begins, 0, np.roll(nodes, 1)), sentences.tokens)
    return scores[~begins]


def perplexity(scores: np.ndarray) -> float:
    """Over the known words and the sentence ends."""
    return math.exp(-scores[scores > -math.inf].mean())


def unknown_words(scores: np.ndarray, sentences: Sentences) -> dict[str, int]:
    """With their counts, the commonest first."""
    unknown = sentences.tokens[~sentences.begins][scores == -math.inf]
    return {sentences.words[x]: n for x, n in Counter(unknown.tolist()).most_common()}
