"""Graphs with arcs that take no frame, against a list of all their paths."""

import math
import random

import pytest
import torch
from torch.testing import assert_close

import ssvm_torch as ssvm

EPSILON = -7


def random_table(rng, states=4, labels=3):
    """Epsilon arcs lead down a shuffled order of the states, so they form no cycle."""
    order = rng.sample(range(states), states)
    rows = [(rng.randrange(states), rng.randrange(states), rng.randrange(labels)) for _ in range(6)]
    for _ in range(4):
        first, second = sorted(rng.sample(range(states), 2))
        rows.append((order[first], order[second], EPSILON))
    rows.append((99, -3, -1))  # padding
    rng.shuffle(rows)
    return rows


def walks(table, state, frames):
    """Each one's arcs and last state."""
    if frames == 0:
        yield [], state
    for a, (source, target, label) in enumerate(table):
        if source == state and (label == EPSILON or (label >= 0 and frames > 0)):
            for rest, last in walks(table, target, frames - (label >= 0)):
                yield [a, *rest], last


def path_scores(table, emissions, weights, start, end):
    scores = [emissions.new_tensor(-math.inf)]
    for first in range(4) if start is not None else [0]:
        for taken, last in walks(table, first, len(emissions)):
            labels = [table[a][2] for a in taken if table[a][2] >= 0]
            score = weights[taken].sum() + emissions[range(len(labels)), labels].sum()
            edges = [x[i] for x, i in ((start, first), (end, last)) if x is not None]
            scores.append(score + sum(edges))
    return torch.stack(scores)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shared", [True, False])
def test_questions_match_enumeration(seed, shared):
    rng, lengths = random.Random(seed), [2, 1]
    tables = [random_table(rng)] * 2 if shared else [random_table(rng) for _ in lengths]
    emissions, weights, start, end = [
        torch.randn(x, dtype=torch.float64, requires_grad=True) for x in [(2, 2, 3), (11,), 4, 4]
    ]
    start, end = start if seed % 3 else None, end if seed % 2 else None
    arcs = torch.tensor(tables[0] if shared else tables)
    graph = ssvm.Graph(emissions, arcs, weights, lengths, start, end, epsilon=EPSILON)
    leaves = [x for x in (emissions, weights, start, end) if x is not None]
    for b, length in enumerate(lengths):
        scores = path_scores(tables[b], emissions[b, :length], weights, start, end)
        best = scores.sort(descending=True).values[:4]
        assert_close(graph.nbest(len(best)).score[b], best)
        assert_close(graph.log_partition()[b], scores.logsumexp(0))
        if len(scores) == 1:
            continue
        logs = scores[1:].log_softmax(0)
        assert_close(graph.entropy()[b], -(logs.exp() * logs).sum())
        got, wanted = (
            torch.autograd.grad(x, leaves, retain_graph=True)
            for x in (graph.log_partition()[b], scores.logsumexp(0))
        )
        assert_close(got, wanted)


COMPACT_CTC = [[0, 0, 0], [0, 1, 1], [1, 1, 1], [1, 0, -1], [0, 2, 2], [2, 2, 2], [2, 0, -1]]


def test_a_negative_label_is_padding_unless_it_is_named():
    arguments = 5 * torch.eye(3)[None, [0, 1, 1, 0, 2]], torch.tensor(COMPACT_CTC), torch.zeros(7)
    assert ssvm.Graph(*arguments).viterbi().labels.tolist() == [[0, 1, 1, 1, 1]]
    graph = ssvm.Graph(*arguments, epsilon=-1)
    assert graph.viterbi().labels.tolist() == [[0, 1, 1, 0, 2]]
    assert graph.arcs[0, :7].tolist() == COMPACT_CTC
    assert graph.arcs.shape[1] == 11


def test_an_epsilon_arc_may_have_an_output():
    arcs = torch.tensor([[0, 1, 9, 5], [1, 2, 0, -1], [2, 3, 1, -1], [3, 4, 9, 6], [4, 4, 0, -1]])
    graph = ssvm.Graph(torch.eye(2)[None, [0, 1, 0]], arcs, torch.zeros(5), epsilon=9)
    assert graph.arcs[0, graph.viterbi().arcs[0], 3].tolist() == [5, 6, -1]
    assert graph.log_prob(ssvm.Transcript(torch.tensor([[5, 6]]))) == 0
    assert graph.log_prob(ssvm.Transcript(torch.tensor([[5]]))) == -math.inf


def test_a_chain_of_back_off_arcs_grows_in_proportion():
    """Many histories back off to one state that has an arc for every word."""
    words = torch.arange(1, 2001)
    spoken = torch.stack([0 * words, words, words % 3], 1)
    arcs = torch.cat([spoken, torch.stack([words, 0 * words, 0 * words - 1], 1)])
    graph = ssvm.Graph(torch.zeros(1, 2, 3).double(), arcs, torch.zeros(4000), epsilon=-1)
    assert graph.arcs.shape[1] == 6000
    assert_close(graph.log_partition().item(), math.log(2000 * 2000 * 2))


@pytest.mark.parametrize(
    ("arcs", "epsilon", "message"),
    [
        ([[0, 1, 0], [1, 2, -1], [2, 1, -1]], -1, "cycle of epsilon arcs, which state 1"),
        ([[0, 0, 0], [1, 1, -1]], -1, "cycle of epsilon arcs"),
        ([[0, 1, 0, 3], [1, 2, -1, 4]], -1, "outputs 3 and 4 on one frame"),
        ([[0, 1, 0], [5, 0, -1]], -1, "holds 5, outside 0 to 2"),
        ([[0, 1, 0]], True, "epsilon must be an integer"),
    ],
)
def test_a_bad_graph_is_named(arcs, epsilon, message):
    scores = torch.zeros(1, 2, 2), torch.tensor(arcs), torch.zeros(len(arcs))
    with pytest.raises((TypeError, ValueError), match=message):
        ssvm.Graph(*scores, end=torch.zeros(3), epsilon=epsilon)
