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


def through_states(problem, label, first, stop):
    """The best of all the ways to share the frames among a label's states."""
    chain = [x for x in problem.chains[label].tolist() if x >= 0]
    cuts = itertools.combinations(range(first + 1, stop), len(chain) - 1)
    spans = (zip(chain, itertools.pairwise([first, *x, stop]), strict=True) for x in cuts)
    totals = (sum(problem.state_scores[a:b, k].sum().item() for k, (a, b) in x) for x in spans)
    return max(totals, default=-math.inf)


@pytest.mark.parametrize("longest", [1, 2, 4])
@pytest.mark.parametrize("rate_weight", [-1.5, 0.7])
def test_the_search_through_ordered_states_matches_enumeration(longest, rate_weight):
    solved = 0
    for frames in (1, 3, 4, 5, 5, 6):
        problem, ngrams = draw(frames, 2, longest=longest)
        chains = torch.randint(4, (3, 3)).masked_fill(torch.ones(3, 3).triu(1).bool(), -1)
        problem = problem._replace(state_scores=torch.randn(frames, 4).double(), chains=chains)
        rows = torch.arange(frames).clamp_max(longest - 1)  # a longer segment scores as the longest
        plain = problem._replace(durations=problem.durations[rows], rates=problem.rates[rows])

        def total(path, plain=plain, ngrams=ngrams):
            pairs = itertools.pairwise([(None, 0), *path])
            within = (through_states(plain, plain.arcs[y[0], 2], x[1], y[1]) for x, y in pairs)
            return score(plain, ngrams, rate_weight, path) + sum(within)

        path, best = problem.search(rate_weight, math.inf, 10**6)
        assert best == pytest.approx(max(map(total, all_paths(plain)), default=-math.inf))
        if path:
            assert total(path) == pytest.approx(best)
            solved += 1
    assert solved >= 2


def test_long_segments_keep_their_history_when_records_are_collected():
    problem, ngrams = draw(40_000, 2, states=1)
    labels = (torch.arange(40_000) // 50) % 3
    arcs = torch.tensor([[0, 0, 0, 0], [0, 0, 1, 1], [0, 0, 2, 2]])
    problem = SecondOrderProblem(
        arcs, torch.full((3,), -20.0), *torch.zeros(2, 1), torch.zeros(40_000, 3),
        torch.zeros(40_000), *torch.zeros(2, 3, 3), ngrams.table, 0 * ngrams.weights,
        5 * torch.eye(3)[labels], torch.arange(3)[:, None].repeat(1, 2),
    )  # fmt: skip
    path, total = problem.search(0, 200, 1000)
    assert path == [(i % 3, 50 * (i + 1)) for i in range(800)]
    assert total == 5 * 40_000 - 20 * 800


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
