"""Graphs and lattices, beyond the contract suite."""

import math

import families
import pytest
import torch
from contract import assert_same, posteriors
from enumeration import allowed, overlap_price, reduce, segmentation
from torch.testing import assert_close

import ssvm_torch as ssvm


def test_a_fully_connected_graph_is_a_chain(instruction_set):
    size, lengths = 21, [70, 33, 1, 0]
    shapes = (4, 70, size), (size, size), (size,), (size,)
    leaves = emissions, transitions, start, end = [
        torch.randn(x).double().requires_grad_() for x in shapes
    ]
    # State 0 is the start, and state c + 1 follows label c.
    arcs = torch.tensor([(i, c + 1, c) for i in range(size + 1) for c in range(size)])
    weights, finals = torch.cat([start, transitions.flatten()]), torch.cat([end[:1], end])
    spaces = (
        ssvm.Graph(emissions, arcs, weights, lengths, end=finals),
        ssvm.Chain(emissions, transitions, lengths, start, end),
    )
    assert torch.equal(*(space.nbest(5).labels for space in spaces))
    transcript = ssvm.Transcript(torch.randint(size, (4, 9)), [9, 4, 1, 0])
    for reference in (torch.randint(-1, size, (4, 70)), transcript):
        for loss in (ssvm.hinge_loss, ssvm.softmax_margin_loss, ssvm.cml_loss, ssvm.mbr_loss):
            values = [loss(space, reference) + space.entropy().sum() for space in spaces]
            assert_close(*values)
            assert_close(*(torch.autograd.grad(x, leaves, retain_graph=True) for x in values))


def test_a_path_names_its_arcs():
    arcs = torch.tensor([[0, 1, 1, -1], [1, 1, 0, -1], [1, 2, 1, 5]])
    end = torch.tensor([-math.inf, -math.inf, 0])
    space = ssvm.Graph(torch.zeros(2, 4, 2), arcs, torch.zeros(3), [4, 2], end=end)
    assert space.viterbi().arcs.tolist() == [[0, 1, 1, 2], [0, 2, -1, -1]]
    assert space.arc_marginals().tolist() == [[1, 2, 1], [1, 0, 1]]


@pytest.mark.parametrize(
    ("arcs", "times"),
    [
        ([[0, 1, 2]], [0, 2]),
        ([[0, 2, 0]], [0, 2]),
        ([[-1, 1, 0]], [0, 2]),
        ([[0, 1]], [0, 2]),
        ([[0, 1, 0]], [2, 2]),
    ],
)
def test_bad_arcs_are_named(arcs, times):
    with pytest.raises(ValueError, match="arcs"):
        ssvm.Lattice(
            torch.zeros(1, 2, 2), torch.tensor(arcs), torch.zeros(1), torch.tensor([times])
        ).viterbi()


def test_the_arc_cost_gives_minimum_phone_error():
    case = families.Lattices([5], labels=3, longest=3, seed=2)
    paths = allowed(case.paths(0))
    wanted, cost = paths[-1].segments, ssvm.OverlapCost(silence=[0])
    prices = [overlap_price(path.segments, wanted) for path in paths]
    risk = sum(p * price for p, price in zip(posteriors(paths), prices, strict=True))
    assert_same(ssvm.mbr_loss(case.space(), segmentation(wanted), "none", cost=cost), [risk], case)
    rival = reduce([path.score + price for path, price in zip(paths, prices, strict=True)], "max")
    own = reduce([path.score for path in paths if path.segments == wanted], "max")
    assert_same(
        ssvm.hinge_loss(case.space(), segmentation(wanted), 1, "none", cost=cost),
        [rival - own],
        case,
    )


def test_rescoring_by_each_kind_of_scorer():
    case = families.Lattices([5], labels=3, longest=3, seed=2)
    dense, (frames, onset, offset) = (
        torch.randn(1, 5, 2, 3).double(),
        torch.randn(3, 1, 5, 3).double(),
    )
    for scores, price in [
        (frames, lambda a, b, c: frames[0, a:b, c].sum()),
        (
            (frames, onset, offset),
            lambda a, b, c: frames[0, a:b, c].sum() + onset[0, a, c] + offset[0, b - 1, c],
        ),
        (dense, lambda a, b, c: dense[0, a, b - a - 1, c] if b - a <= 2 else -math.inf),
        (torch.ones(1, case.sizes["A"]), lambda *_: 1),
    ]:
        totals = [path.score + sum(price(*x) for x in path.segments) for path in case.paths(0)]
        assert_close(case.space().rescore(scores).log_partition()[0], reduce(totals, "sum"))
