"""Trees and alignments too large to list, beside other libraries and exact arithmetic."""

import math

import mpmath
import networkx
import pytest
import torch
import torch_struct
from torch.testing import assert_close

import ssvm_torch as ssvm

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*arg_constraints"),
    pytest.mark.usefixtures("kernels"),
]
LENGTHS = torch.tensor([21, 1, 13, 2, 21, 8, 17, 5, 20, 3, 11])  # more than a vector's lanes


def assert_same(got, want, scores):
    assert_close(got, want)
    assert_close(*(torch.autograd.grad(x.sum(), scores, retain_graph=True) for x in (got, want)))


def random(*shape):
    return torch.randn(shape, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("single_root", [True, False])
def test_projective_trees_equal_torch_struct(single_root):
    scores = random(len(LENGTHS), 22, 22)
    folded = scores[:, 1:, 1:].diagonal_scatter(scores[:, 0, 1:], 0, 1, 2)
    theirs = torch_struct.DependencyCRF(folded, LENGTHS, multiroot=not single_root)
    ours = ssvm.DependencyTree(scores, LENGTHS, True, single_root)
    assert_same(ours.log_partition(), theirs.partition, scores)
    assert_close(ours.viterbi().score, theirs.max)


def test_span_trees_equal_torch_struct():
    scores = random(len(LENGTHS), 21, 21, 3)
    ours, theirs = ssvm.SpanTree(scores, LENGTHS), torch_struct.TreeCRF(scores, LENGTHS)
    assert_same(ours.log_partition(), theirs.partition, scores)
    assert_close(ours.viterbi().score, theirs.max)
    assert_close(ours.entropy(), theirs.entropy)


@pytest.mark.parametrize("single_root", [True, False])
def test_the_best_tree_equals_networkx(single_root):
    scores = random(len(LENGTHS), 22, 22).detach()
    found = ssvm.DependencyTree(scores, LENGTHS, single_root=single_root).viterbi().labels
    for row, heads, n in zip(scores.tolist(), found.tolist(), LENGTHS.tolist(), strict=True):
        graph = networkx.DiGraph()
        for h, d in ((h, d) for h in range(n + 1) for d in range(1, n + 1) if h != d):
            graph.add_edge(h, d, weight=1000 + row[h][d] - 100 * (single_root and h == 0))
        best = networkx.maximum_spanning_arborescence(graph)
        assert heads[:n] == [next(best.predecessors(d)) for d in range(1, n + 1)]


@pytest.mark.parametrize("single_root", [True, False])
@pytest.mark.parametrize("peak", [1, 30, 400])
def test_the_matrix_tree_sum_stays_right_on_peaked_scores(single_root, peak):
    """Pairs of words prefer each other, so that a determinant in float64 cancels to nothing."""
    n = 12
    scores = random(n + 1, n + 1).detach() * math.sqrt(peak)
    words = torch.arange(n)
    scores[words + 1, (words ^ 1) + 1] += peak
    with mpmath.workdps(1500):
        weights = mpmath.matrix(scores.tolist()).apply(mpmath.exp)

        def determinant(factors):
            """Of the Laplacian, where the arcs in `factors` weigh so much more."""
            table = weights.copy()
            for arc, factor in factors.items():
                table[arc] *= factor
            laplacian = -table[1:, 1:]
            for d in range(n):
                heads = range(single_root, n + 1)
                laplacian[d, d] = sum(table[h, d + 1] for h in heads if h != d + 1)
            if single_root:
                laplacian[0, :] = table[0, 1:]
            return mpmath.det(laplacian)

        total = determinant({})
        shares = [float(1 - determinant({(h, 3): 0}) / total) for h in (0, 1, 4, 9)]
        total = float(mpmath.log(total))
    space = ssvm.DependencyTree(scores[None], single_root=single_root)
    assert space.log_partition().item() == pytest.approx(total, rel=1e-12)
    assert space.marginals()[0, [0, 1, 4, 9], 3].tolist() == pytest.approx(shares, abs=1e-10)


def test_monotonic_alignment_equals_a_chain_along_its_targets():
    scores, frames = random(len(LENGTHS), 70, 21), LENGTHS * 3 + 7
    ours = ssvm.Alignment(scores, frames, LENGTHS)
    order = ssvm.Transcript(torch.arange(21).expand(len(LENGTHS), -1), LENGTHS)
    chain = ssvm.Chain(scores, torch.zeros(21, 21), frames).restrict(order)
    assert_same(ours.log_partition(), chain.log_partition(), scores)
    assert_close(tuple(ours.viterbi())[:3], tuple(chain.viterbi())[:3])
    assert ssvm.Alignment(scores, LENGTHS - 1, LENGTHS).log_partition().isneginf().all()


@pytest.mark.parametrize("band", [None, 3])
def test_warping_equals_its_recursion(band):
    scores = random(30, 30)
    space = ssvm.Alignment(scores[None], steps="dtw", band=band)
    for reduce, got in [
        (torch.logsumexp, space.log_partition()),
        (torch.amax, space.viterbi().score),
    ]:
        totals = {(-1, -1): scores.new_zeros(())}
        for t, u in ((t, u) for t in range(30) for u in range(30) if abs(t - u) <= (band or 30)):
            before = [totals[x] for x in [(t - 1, u), (t, u - 1), (t - 1, u - 1)] if x in totals]
            totals[t, u] = scores[t, u] + reduce(torch.stack(before), 0)
        assert_same(got[0], totals[29, 29], scores)
    assert_close(space.cells(space.viterbi())[0].double(), torch.autograd.grad(got, scores)[0])
