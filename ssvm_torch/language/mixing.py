"""Linear interpolation of two n-gram models, as one back-off model."""

import math

import numpy as np

from ssvm_torch.formats.ngram_table import NgramTable, node_blocks
from ssvm_torch.language.automaton import Histories
from ssvm_torch.language.lexicon import normal_form
from ssvm_torch.language.ngrams import BEGIN, NEVER
from ssvm_torch.language.perplexity import Predictor

_LEAST_WEIGHT = 0.001  # so that the words of both models stay possible
_ROUNDING = 1e-12  # what is left of a probability of 1 when all of it has been subtracted


def mixable(table: NgramTable) -> NgramTable:
    """Any toolkit's model, spelt as normalised text is, and with distributions that sum to 1.

    Files often fall short of that: they give <s> a probability, or words were cut out of them.
    """
    scores = table.scores.clip(NEVER, 0)
    scores[1:][table.codes[1:] % len(table.words) == table.numbers.get(BEGIN, -1)] = NEVER
    backoffs = table.backoffs.clip(NEVER, -NEVER)
    backoffs[table.level(table.order)] = 0
    words = _normal_spellings(table)
    return _rescaled(NgramTable.of_arrays(words, table.codes, scores, backoffs, table.first))


def _normal_spellings(table: NgramTable) -> list[str]:
    """Of `THE` and `The`, the likelier becomes `the`, unless the model has that too."""
    words = list(table.words)
    taken = set(words)
    nodes = table.children(np.zeros(len(words), np.int32), np.arange(len(words)))
    for number in np.argsort(-table.scores[nodes], kind="stable").tolist():
        spelling = normal_form(words[number])
        if spelling not in taken:
            taken.add(spelling)
            words[number] = spelling
    return words


def _rescaled(table: NgramTable) -> NgramTable:
    """Divides each history's probabilities by their sum, from the shortest histories up.

    The result takes over the table's back-off weights, and lists any prefixes that were pruned.
    """
    histories = Histories(table)
    scores = histories.scores
    totals = np.zeros(len(scores))  # the logarithms of those sums
    totals[0] = np.logaddexp.reduce(scores[table.level(1)])
    scores[table.level(1)] -= totals[0]
    for order in range(1, table.order):
        level = table.level(order)
        listed, lower = _listed_mass(histories, order)
        backoffs = table.backoffs[level] + totals[histories.suffixes[level]]
        with np.errstate(divide="ignore"):
            totals[level] = np.logaddexp(np.log(listed), backoffs + _log_rest(lower))
        table.backoffs[level] = backoffs - totals[level]
        longer = table.level(order + 1)
        scores[longer] -= totals[table.codes[longer] // len(table.words)]
    scores[0] = math.nan
    return NgramTable.of_arrays(table.words, table.codes, scores, table.backoffs, table.first)


def _log_rest(probabilities: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(1 - probabilities, _ROUNDING))


def _listed_mass(histories: Histories, order: int) -> tuple[np.ndarray, np.ndarray]:
    """For each node of an order, the probability of the words that are listed after it.

    The first is that after the node itself, and the second that after its shorter history.
    """
    table = histories.table
    low, high = table.first[order : order + 2]
    listed = np.zeros(high - low)
    lower = np.zeros(high - low)
    for block in node_blocks(table.first, order + 1):
        parents, words = np.divmod(table.codes[block], len(table.words))
        shorter, _ = histories.look_up(histories.suffixes[parents], words)
        np.add.at(listed, parents - low, np.exp(histories.scores[block]))
        np.add.at(lower, parents - low, np.exp(shorter))
    return listed, lower


def best_weight(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The first model's weight that makes a text likeliest, from its words' log probabilities."""
    larger = np.maximum(ours, theirs)
    known = larger > -math.inf
    ours, theirs = (np.exp(x[known] - larger[known]) for x in (ours, theirs))
    low = _LEAST_WEIGHT
    high = 1 - _LEAST_WEIGHT
    while high - low > 1e-5:  # the log likelihood is concave, so its slope changes sign once
        weight = (low + high) / 2
        if ((ours - theirs) / (weight * ours + (1 - weight) * theirs)).sum() > 0:
            low = weight
        else:
            high = weight
    return round(low, 3)


def mix(ours: NgramTable, theirs: NgramTable, weight: float) -> NgramTable:
    """Mixes a smoothed model that has <unk> with a `mixable` one. `weight` is the first one's.

    An n-gram that either lists gets the weighted sum of their probabilities. Other n-grams back
    off, with weights that make each history's probabilities sum to 1.
    """
    table = _union(ours, theirs)
    _add_probabilities(table, ours, weight)
    _add_probabilities(table, theirs, 1 - weight)
    table.scores.clip(NEVER, 0, out=table.scores)
    histories = Histories(table)
    for order in range(1, table.order):  # each order's weights rest on those of the lower ones
        listed, lower = _listed_mass(histories, order)
        table.backoffs[table.level(order)] = _log_rest(listed) - _log_rest(lower)
    return table


def _union(*tables: NgramTable) -> NgramTable:
    """The n-grams of all the tables, as yet with no probability."""
    words = list(dict.fromkeys(x for table in tables for x in table.words))
    numbers = {x: i for i, x in enumerate(words)}
    renumbered = [np.array([numbers[x] for x in table.words]) for table in tables]
    places = [np.zeros(1, np.int64) for _ in tables]  # of each one's nodes of the last order
    codes = [np.array([-1])]
    first = [0, 1]
    for order in range(1, max(x.order for x in tables) + 1):
        wanted = {
            i: _codes_in_union(table, order, places[i], renumbered[i], len(words))
            for i, table in enumerate(tables)
            if table.order >= order
        }
        level = np.arange(len(words)) if order == 1 else np.sort(np.concatenate([*wanted.values()]))
        codes.append(level[np.diff(level, prepend=-1) > 0])
        for i, x in wanted.items():
            places[i] = first[-1] + codes[-1].searchsorted(x)
        first.append(first[-1] + len(codes[-1]))
    scores = np.full(first[-1], -math.inf)
    scores[0] = math.nan
    return NgramTable.of_arrays(words, np.concatenate(codes), scores, np.zeros(first[-1]), first)


def _codes_in_union(
    table: NgramTable, order: int, places: np.ndarray, numbers: np.ndarray, size: int
) -> np.ndarray:
    """Of one order, from the union's `places` of the order below and its `numbers` of the words."""
    shorter, low, high = table.first[order - 1 : order + 2]
    parents, words = np.divmod(table.codes[low:high], len(table.words))
    return places[parents - shorter] * size + numbers[words]


def _add_probabilities(table: NgramTable, part: NgramTable, weight: float) -> None:
    predictor = Predictor(part, table.words)
    nodes = np.zeros(len(table.codes), np.int32)  # the part's longest suffix of each n-gram
    for order in range(1, table.order + 1):
        for block in node_blocks(table.first, order):
            parents, words = np.divmod(table.codes[block], len(table.words))
            scores, nodes[block] = predictor.step(nodes[parents], words)
            table.scores[block] = np.logaddexp(table.scores[block], scores + math.log(weight))
