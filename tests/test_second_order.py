"""The second-order segmental search, against a list of all paths."""

import itertools
import math

import pytest
import torch

from ssvm_torch.ops.second_order import BEGIN, END, SecondOrderProblem
from ssvm_torch.passes.ngram_features import NgramFeatures

SENTENCES = [[0, 1], [1, 1, 2], [2], [0, 1, 0]]


def draw(frames, order, states=3, labels=3, longest=3):
    ngrams = NgramFeatures(order)
    ngrams.fit(SENTENCES)
    ngrams.weights.data.normal_()
    columns = [(0, states), (0, states), (0, labels), (-2, 4)]
    arcs = torch.stack([torch.randint(*x, (6,)) for x in columns], 1)
    edges = torch.randn(2, states).masked_fill(torch.rand(2, states) < 0.25, -math.inf)
    scores = torch.randn(frames, labels), torch.randn(frames), *torch.randn(2, longest, labels)
    ordered = arcs[arcs[:, 0].argsort()]
    return SecondOrderProblem(
        ordered, torch.randn(6), *edges, *scores, ngrams.table, ngrams.weights
    ), ngrams


def all_paths(problem, path=()):
    time = path[-1][1] if path else 0
    if time == len(problem.emissions):
        yield path
    for arc, (source, *_) in enumerate(problem.arcs.tolist()):
        if not path or source == problem.arcs[path[-1][0], 1]:
            for end in range(time + 1, min(time + len(problem.rates), len(problem.emissions)) + 1):
                yield from all_paths(problem, (*path, (arc, end)))


def ngram_score(ngrams, words):
    """Counts each n-gram of `SENTENCES` in the words, apart from the module's own look-up."""
    listed = [()]
    for history, word, _ in ngrams.table[1:].tolist():
        listed.append((*listed[history], word))
    padded = (BEGIN, *words, END)
    return sum(
        weight
        for ngram, weight in zip(listed, ngrams.weights.tolist(), strict=True)
        for end in range(2, len(padded) + 1)
        if padded[max(end - len(ngram), 0) : end] == ngram
    )


def score(problem, ngrams, rate_weight, path):
    arcs, weights, start, end, emissions, boundaries, durations, rates = (
        x.tolist() for x in problem[:8]
    )
    total, first, speeds = start[arcs[path[0][0]][0]] + end[arcs[path[-1][0]][1]], 0, []
    for arc, stop in path:
        label = arcs[arc][2]
        total += weights[arc] + sum(x[label] for x in emissions[first:stop])
        total += durations[stop - first - 1][label] + (boundaries[first] if first else 0)
        speeds.append(rates[stop - first - 1][label])
        first = stop
    total += rate_weight * sum((a - b) ** 2 for a, b in itertools.pairwise(speeds))
    return total + ngram_score(ngrams, [arcs[arc][3] for arc, _ in path if arcs[arc][3] >= 0])


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("rate_weight", [-1.5, 0, 0.7])
def test_the_search_matches_enumeration(order, rate_weight):
    solved = 0
    for frames in (1, 2, 3, 4, 4, 5, 5):
        problem, ngrams = draw(frames, order)
        scores = [score(problem, ngrams, rate_weight, x) for x in all_paths(problem)]
        path, total = problem.search(rate_weight, math.inf, 10**6)
        assert total == pytest.approx(max(scores, default=-math.inf))
        assert bool(path) == (total > -math.inf)
        if path:
            assert score(problem, ngrams, rate_weight, path) == pytest.approx(total)
            solved += 1
    assert solved >= 3


def test_ngram_features_count_what_the_search_counts():
    ngrams = draw(1, 3)[1]
    for words in ([], [3], [1, 1, 2, 0, 1, 0, 1], *SENTENCES):
        assert ngrams(words).item() == pytest.approx(ngram_score(ngrams, words), abs=1e-5)


def test_a_long_pruned_search_keeps_its_path_whole():
    problem, ngrams = draw(20_000, 2, states=1)
    problem = problem._replace(start=torch.zeros(1), end=torch.zeros(1))
    path, total = problem.search(-1, 30, 1000)
    assert path[-1][1] == 20_000
    assert score(problem, ngrams, -1, path) == pytest.approx(total)
    assert problem.search(-1, math.inf, 10**6)[1] == pytest.approx(total)
    assert problem.search(-1, 1, 2)[1] < total


def test_indices_are_checked():
    problem = draw(3, 2)[0]
    for change in ({"arcs": problem.arcs + 3}, {"ngrams": problem.ngrams + 1}):
        with pytest.raises(ValueError, match="outside"):
            problem._replace(**change).search(0, 1, 1)
    assert (
        problem._replace(emissions=torch.zeros(0, 3), boundaries=torch.zeros(0)).search(0, 1, 1)[0]
        == []
    )
