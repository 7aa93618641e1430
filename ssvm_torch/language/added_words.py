"""Changes to an n-gram model, for words that a user adds or favours. It is not normalised again."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ssvm_torch.formats.ngram_table import Ngrams, NgramTable, Section
from ssvm_torch.language.automaton import Histories

_COMMON = 1e-3  # the probability of about the hundredth commonest word of a language
_TOGETHER = 0.05  # the most that a long list of words gets in all


def with_unigrams(ngrams: Ngrams, words: Sequence[str]) -> Ngrams:
    """Each word is as likely as a common one, and at least as likely as the median one."""
    if not words:
        return ngrams
    table = NgramTable.of(ngrams)
    wanted = math.log(min(_COMMON, _TOGETHER / len(words)))
    score = max(wanted, np.nanmedian(table.scores[table.level(1)]).item())
    return _extended(table, {(x,): score for x in words})


def boosted(ngrams: Ngrams, phrases: Mapping[tuple[str, ...], float]) -> Ngrams:
    """A sentence gains a phrase's weight each time that it holds it. The words must be unigrams."""
    histories = Histories(ngrams)
    table = histories.table
    needed = {}
    for phrase in phrases:
        history = 0
        for size, word in enumerate(phrase, 1):
            score, history = histories.step(history, table.numbers[word])
            needed[phrase[:size]] = score
    table = _extended(table, {words: x for words, x in needed.items() if words not in table})
    parents, last = np.divmod(table.codes, len(table.words))
    by_word = last.argsort(kind="stable")
    in_order = last[by_word]
    for phrase, weight in phrases.items():
        *before, number = (table.numbers[x] for x in phrase)
        nodes = by_word[slice(*in_order.searchsorted([number, number + 1]))]
        nodes = reached = nodes[nodes > 0]
        for earlier in reversed(before):
            reached = parents[reached]
            matches = (reached > 0) & (last[reached] == earlier)
            nodes, reached = nodes[matches], reached[matches]
        table.scores[nodes] += weight
    return table


def _extended(table: NgramTable, scores: Mapping[tuple[str, ...], float]) -> NgramTable:
    """A copy with more n-grams, which have no back-off weights."""
    words = list(dict.fromkeys([*table.words, *(x for key in scores for x in key)]))
    numbers = {x: i for i, x in enumerate(words)}
    sections = [table.section(order) for order in range(1, table.order + 1)]
    for key, score in scores.items():
        sections.append(Section(len(key)))
        sections[-1].words.extend(numbers[x] for x in key)
        sections[-1].scores.append(score)
        sections[-1].backoffs.append(0.0)
    return NgramTable(words, sections)
