"""Rounding takes no probability outside [0, 1], and no entropy, divergence or loss below 0."""

import math

import pytest
import torch
from torch.nn.functional import one_hot
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.compat import CRF
from ssvm_torch.formats.slf import Link

B, T, C = 16, 24, 5
PAIRS = torch.cartesian_prod(torch.arange(C), torch.arange(C))
STEPS = torch.cartesian_prod(torch.arange(T), torch.arange(C))


def lattice(x, moves):
    """Arcs of one frame and of two."""
    first, label = STEPS.T
    arcs = torch.cat([torch.stack([first, first + n, label], 1) for n in (1, 2)])
    times = torch.arange(T + 2).expand(B, -1)
    return ssvm.Lattice(x, arcs, -20 * (arcs[:, 1] - arcs[:, 0]).to(x), times)


SPACES = {
    "chain": ssvm.Chain,
    "masked": lambda x, moves: ssvm.Chain(x, moves, mask=(torch.arange(T) != 3).expand(B, -1)),
    "segments": lambda x, moves: ssvm.SemiMarkov.from_frames(x, 10 * moves[:3], moves),
    "graph": lambda x, moves: ssvm.Graph(x, PAIRS[:, [0, 1, 1]], moves.flatten()),
    "lattice": lattice,
    "ctc": lambda x, moves: ssvm.Ctc(x),
}
OTHER_MARGINALS = {
    "chain": "transition_marginals",
    "masked": "transition_marginals",
    "segments": "segment_marginals",
    "lattice": "arc_marginals",
}


def confident(dtype):
    """Scores in which the right label leads by 10 to 55, by sequence."""
    labels = torch.randint(C, (B, T))
    leads = (10 + 3 * torch.arange(B)).view(B, 1, 1)
    x = torch.randn(B, T, C) + leads * one_hot(labels, C)
    return x.to(dtype), torch.randn(C, C, dtype=dtype), labels


@pytest.mark.parametrize("learning", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", SPACES)
def test_marginals_are_probabilities(kind, dtype, learning):
    x, moves, labels = confident(dtype)
    whole = SPACES[kind](x.requires_grad_(learning), moves)
    text = ssvm.Transcript(labels[:, :3].clamp_min(1), split=True)
    for space in (whole, whole.restrict(labels), whole.restrict(text)):
        for question in ("marginals", OTHER_MARGINALS.get(kind, "marginals")):
            p = getattr(space, question)()
            assert p.min() >= 0 and p.max() <= 1
    assert whole.marginals().max() > 0.999


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", SPACES)
def test_entropies_divergences_and_losses_are_not_negative(kind, dtype):
    x, moves, labels = confident(dtype)
    space, near = SPACES[kind](x, moves), SPACES[kind](x * (1 + 1e-7), moves)
    values = [space.entropy(), space.kl(near), space.cross_entropy(near), -space.log_prob(labels)]
    values += [loss(space, labels, reduction="none") for loss in (ssvm.cml_loss, ssvm.mce_loss)]
    for loss in (ssvm.hinge_loss, ssvm.softmax_margin_loss, ssvm.mbr_loss):
        for cost in (None, 0.3 * (1 - torch.eye(C)), 0.3 * (1 - one_hot(labels, C))):
            values.append(loss(space, labels, reduction="none", cost=cost))
    assert [i for i, value in enumerate(values) if not value.min() >= 0] == []


def test_a_negative_cost_can_still_give_a_negative_loss():
    space, labels = ssvm.Chain(torch.zeros(1, 3, 2), torch.zeros(2, 2)), torch.tensor([[0, 1, 1]])
    assert ssvm.hinge_loss(space, labels, cost=-torch.ones(2, 2)) == -3


def test_a_graphs_arc_can_be_taken_more_than_once():
    loop = ssvm.Graph(torch.zeros(1, 3, 1), torch.zeros(1, 3, dtype=torch.int64), torch.zeros(1))
    assert_close(loop.arc_marginals(), torch.tensor([[3.0]]))


def test_a_marginal_that_rounded_above_one_keeps_its_derivatives():
    x, moves, _ = confident(torch.float32)
    x.requires_grad_()
    raw = torch.autograd.grad(ssvm.Chain(x, moves).log_partition().sum(), x, create_graph=True)[0]
    above = (raw > 1).float()
    assert above.any()
    wanted = torch.autograd.grad(raw, x, above)[0]
    assert wanted.any()
    assert_close(
        torch.autograd.grad(ssvm.Chain(x, moves).marginals(), x, above)[0],
        wanted,
        atol=0,
        rtol=1e-5,
    )
    tangent = torch.func.jvp(lambda y: ssvm.Chain(y, moves).marginals(), (x.detach(),), (above,))[1]
    assert_close(tangent, wanted, atol=0, rtol=1e-5)


def test_the_stand_ins_likelihood_is_at_most_one():
    x, _, labels = confident(torch.float32)
    assert CRF(C, batch_first=True)(x, labels, reduction="none").max() <= 0


def test_a_word_lattices_posteriors_are_probabilities():
    for scores in (-1000 * torch.rand(20, 8, dtype=torch.float64)).tolist():
        links = [Link(i // 2, i // 2 + 1, f"word{i // 2}", x / 100) for i, x in enumerate(scores)]
        links += [Link(4 + i, 5 + i, "only", x) for i, x in enumerate(scores)]
        found = ssvm.WordLattice(tuple(i / 10 for i in range(13)), tuple(links))
        in_slots = [x.posterior for slot in found.confusion_network() for x in slot]
        assert all(0 <= x <= 1 for x in found.posteriors() + in_slots)
        assert all(math.isclose(x, 1) for x in in_slots)
