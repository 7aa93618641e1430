import itertools

import families
import pytest
import torch
from contract import assert_same, number
from enumeration import allowed, frame_labels, overlap_price, reduce, runs, segmentation
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.spaces.costs import cost_terms

SEGMENTAL = [families.DenseSegments, families.FrameSegments]
REFERENCE = ((0, 2, 1), (2, 3, 0), (3, 5, 2))


def check(case, cost, price, keep=lambda path: True, space=None):
    """`price` gives a listed path's cost from the definition."""
    paths = [path for path in allowed(case.paths(0)) if keep(path)]
    own = [path.score for path in paths if path.segments == REFERENCE]
    space, reference = space or case.space(), segmentation(REFERENCE)
    scores = torch.stack([path.score for path in paths])
    prices = number([float(price(path)) for path in paths])
    augmented = scores + 0.5 * prices
    for loss, total, how in [
        (ssvm.hinge_loss, augmented.max(), "max"),
        (ssvm.softmax_margin_loss, augmented.logsumexp(0), "sum"),
    ]:
        got = loss(space, reference, 0.5, reduction="none", cost=cost)
        assert_same(got, [total - reduce(own, how)], case)
    assert_same(
        ssvm.mbr_loss(space, reference, "none", cost=cost), [scores.softmax(0) @ prices], case
    )


@pytest.mark.parametrize("family", [families.Chains, *SEGMENTAL])
def test_a_confusion_matrix_and_a_tensor(family):
    case, wanted = family([5], labels=3, longest=3), frame_labels(REFERENCE)
    matrix, table = torch.rand(3, 3).double(), torch.randn(1, 5, 3).double()
    check(case, matrix, lambda path: matrix[wanted, path.labels].sum())
    check(case, table, lambda path: table[0, range(5), path.labels].sum())


@pytest.mark.parametrize("family", SEGMENTAL)
def test_costs_of_segments(family):
    case, table = family([5], labels=3, longest=3), torch.rand(1, 5, 3, 3).double()
    check(case, table, lambda path: sum(table[0, a, b - a - 1, c] for a, b, c in path.segments))
    check(case, ssvm.OverlapCost(silence=[0]), lambda path: overlap_price(path.segments, REFERENCE))
    check(
        case,
        ssvm.BoundaryCost(),
        lambda path: sum(min(abs(x[0] - y[0]) for y in REFERENCE) for x in path.segments),
    )


@pytest.mark.parametrize("family", [families.Chains, *SEGMENTAL])
@pytest.mark.parametrize("tolerance", [0, 1])
def test_boundary_distance_along_a_transcript(family, tolerance):
    case = family([5], labels=3, longest=3)

    def price(path):
        pairs = zip(path.segments, REFERENCE, strict=True)
        return sum(max(abs(x[0] - y[0]) - tolerance, 0) for x, y in pairs)

    space = case.space().restrict(ssvm.Transcript(torch.tensor([[1, 0, 2]])))
    check(
        case,
        ssvm.BoundaryCost(tolerance),
        price,
        lambda p: [x[2] for x in p.segments] == [1, 0, 2],
        space,
    )


def test_the_worked_example_of_zhang_figure_6_14():
    one, two, three, oh = range(4)
    reference = segmentation(runs([one] * 10 + [two] * 10 + [three] * 20))
    space = ssvm.SemiMarkov(torch.zeros(1, 40, 20, 4), torch.zeros(4, 4))
    table = cost_terms(space, reference, ssvm.OverlapCost())["segments"][0]
    arcs = zip(itertools.pairwise([0, 10, 18, 23, 40]), [one, two, two, oh], strict=True)
    got = torch.stack([table[first, end - first - 1, label] for (first, end), label in arcs])
    assert_close(got, torch.tensor([0.0, 0.2, 0.8, 1.0]))


@pytest.mark.parametrize(
    ("options", "error", "name"),
    [
        ({"cost": torch.zeros(2, 2)}, ValueError, "cost"),
        ({"cost": "hamming"}, TypeError, "cost"),
        ({"cost": ssvm.OverlapCost()}, ValueError, "cost"),
        ({"margin": -1}, ValueError, "margin"),
        ({"reduction": "max"}, ValueError, "reduction"),
    ],
)
def test_bad_options_are_named(options, error, name):
    with pytest.raises(error, match=name):
        ssvm.hinge_loss(families.Chains([5], labels=3).space(), segmentation(REFERENCE), **options)
