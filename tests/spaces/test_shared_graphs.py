"""A graph that a batch shares, against the search that gives each sequence its own."""

import math

import pytest
import torch
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.language.phone_ngram import PhoneNgram


def random_graph():
    arcs = torch.cat([torch.randint(12, (90, 2)), torch.randint(-1, 5, (90, 1))], 1)
    return arcs, torch.randn(90), torch.randn(12), torch.randn(12)


def twinned_graph():
    """Each arc has copies into further states, one of which has no other way in."""
    arcs, weights, start, end = random_graph()
    arcs = torch.cat([arcs, arcs + torch.tensor([0, 12, 0]), arcs + torch.tensor([12, 0, 0])])
    arcs[90:180:2, 1] = 12
    return arcs, weights.repeat(3), torch.randn(24), torch.cat([end, start])


def hmm_graph(states=3, phones=4, length=12, utterances=19):
    spoken = torch.randint(phones, (utterances, length))
    labels = spoken[..., None] * states + torch.arange(states)
    arcs, weights, _, end = PhoneNgram(list(zip(spoken, labels, strict=True)), 4).frame_arcs
    return arcs, weights, None, end


def forced_graph():
    """From left to right, so most states cannot reach the end in time."""
    at = torch.arange(12)
    arcs = torch.cat([torch.stack([at + stays, at + 1, at % 5], 1) for stays in (0, 1)])
    return arcs, torch.zeros(24), None, torch.eye(13)[-1].log()


GRAPHS = [random_graph, twinned_graph, hmm_graph, forced_graph]


def both(graph, lengths, dtype, spread=1.0, learnt=False):
    """The shared space, the same in float64 with arcs for each sequence, and what they learn."""
    arcs, *scores = graph
    emissions = spread * torch.randn(len(lengths), max(lengths), int(arcs[:, 2].max()) + 1)
    emissions[torch.arange(max(lengths)) >= torch.tensor(lengths)[:, None]] = math.nan
    names = "emissions", "weights", "start", "end"
    pairs = zip(names, [emissions, *scores], strict=True)
    given = {name: x.to(dtype, copy=True) for name, x in pairs if x is not None}
    leaves = [x.requires_grad_() for name, x in given.items() if learnt or name != "weights"]
    wide = {name: x.double() for name, x in given.items()}
    own = ssvm.Graph(arcs=arcs.expand(len(lengths), -1, -1), lengths=lengths, **wide)
    return ssvm.Graph(arcs=arcs, lengths=lengths, **given), own, leaves


def assert_same(shared, own, leaves, tolerance):
    best = shared.viterbi(), own.viterbi()
    assert torch.equal(best[0].arcs, best[1].arcs)
    for pair in [x.log_partition() for x in (shared, own)], [x.score for x in best]:
        assert_close(pair[0].double(), pair[1], atol=tolerance, rtol=tolerance)
        found, wanted = (torch.autograd.grad(x.sum(), leaves, retain_graph=True) for x in pair)
        assert_close(found, wanted, atol=tolerance, rtol=tolerance)
        assert all((x[y == 0].abs() < 1e-40).all() for x, y in zip(found, wanted, strict=True))


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("batch", "learnt"), [(0, False), (16, False), (16, True)])
def test_sums_and_best_paths(graph, dtype, batch, learnt, instruction_set):
    lengths = [0, 1, 25, *torch.randint(1, 25, (batch,)).tolist()]
    shared, own, leaves = both(graph(), lengths, dtype, learnt=learnt)
    tolerance = 1e-5 if dtype == torch.float32 else 1e-11
    assert_same(shared, own, leaves, tolerance)
    labels = own.sample(1).labels[:, 0].masked_fill(torch.rand(len(lengths), 25) < 0.3, -1)
    assert_same(shared.augment(labels, 0.5), own.augment(labels, 0.5), leaves, tolerance)
    assert_same(shared.restrict(labels), own.restrict(labels), leaves, tolerance)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("spread", [10, 40, 3000])
@pytest.mark.parametrize("where", ["emissions", "weights", "ends"])
def test_underflow_changes_nothing(graph, spread, where, instruction_set):
    arcs, weights, start, end = graph()
    if where == "weights":
        weights = weights + spread * torch.randn_like(weights)
    if where == "ends":
        start, end = (x if x is None else x + spread * torch.randn_like(x) for x in (start, end))
    scale = spread if where == "emissions" else 1
    assert_same(*both((arcs, weights, start, end), [30] * 9, torch.float32, scale), 1e-4)


def test_a_trellis_too_large_to_keep_gives_the_same():
    graph = hmm_graph(phones=20, length=100, utterances=80)
    assert len(graph[3]) * 330 * 16 > 48 << 20
    assert_same(*both(graph, [330, 323], torch.float64, learnt=True), 1e-9)


def test_each_sequence_may_have_its_own_start_and_end():
    arcs, weights, _, _ = twinned_graph()
    graph = arcs, weights, *torch.randn(2, 5, 24)
    assert_same(*both(graph, [3, 9, 1, 9, 4], torch.float64), 1e-11)


def test_equal_paths_are_chosen_alike():
    arcs, weights, start, end = twinned_graph()
    graph = arcs, weights.round(), start.round(), end.round()
    assert_same(*both(graph, [9, 4], torch.float32, spread=0), 1e-5)


def test_a_sequence_does_not_depend_on_its_batch(instruction_set):
    arcs, weights, start, end = twinned_graph()
    emissions = torch.randn(21, 30, 5)

    def totals(rows):
        return ssvm.Graph(emissions[rows], arcs, weights, start=start, end=end).log_partition()

    assert torch.equal(totals(slice(None)), torch.cat([totals([b]) for b in range(21)]))
