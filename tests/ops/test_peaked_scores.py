"""The searches under scores like a trained model's, where rescaled probabilities underflow."""

import math

import pytest
import torch
from log_chains import bio, chain_totals, segment_total, threads
from torch.nn.functional import one_hot
from torch.testing import assert_close

import ssvm_torch as ssvm


def tagger(batch, frames, labels, peak, dtype=torch.float32, forbidden=-math.inf):
    """The network is sure of a well-formed path, but at a few frames just as sure of an error."""
    transitions = bio(labels, forbidden, dtype)
    start, end = torch.randn(2, labels, dtype=dtype)
    noise = torch.randn(batch, frames, labels, dtype=dtype)
    tags = ssvm.Chain(noise, transitions).sample(1).labels[:, 0]
    emissions = peak * (one_hot(tags, labels) + noise / 5)
    emissions = torch.where(torch.rand(batch, frames, 1) < 0.03, emissions.roll(1, 2), emissions)
    lengths = torch.randint(frames * 4 // 5, frames + 1, (batch,))
    return [emissions, transitions, start, end], lengths, tags


def chain(scores, lengths=None, **options):
    return ssvm.Chain(*scores[:2], lengths, *scores[2:], **options)


def with_gradients(function, scores):
    leaves = [x.detach().requires_grad_() for x in scores]
    values = function(leaves)
    weights = torch.linspace(1, -0.5, values.numel()).view(values.shape).to(values)
    return [values.detach(), *torch.autograd.grad(values, leaves, weights)]


def assert_near(got, wanted, scale=1.0):
    unit = 1e-6 if got[0].dtype == torch.float32 else 1e-13
    assert_close(got, wanted, atol=unit * (50 + 4 * scale), rtol=10 * unit, check_dtype=False)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("labels", [5, 21])
@pytest.mark.parametrize("peak", [40, 60, 90, 200, 600, 900])
def test_sums_under_constraints(instruction_set, peak, labels, dtype):
    scores, lengths, _ = tagger(17, 70, labels, peak, dtype)
    got = with_gradients(lambda x: chain(x, lengths).log_partition(), scores)
    assert_near(got, with_gradients(lambda x: chain_totals(x, lengths), scores), peak)
    assert_close(chain(scores, lengths).log_partition(), got[0], atol=0, rtol=0)
    marginals = chain(scores, lengths).marginals()
    for b in range(0, 17, 3):
        alone = chain([scores[0][[b]], *scores[1:]], lengths[[b]])
        assert torch.equal(alone.marginals()[0], marginals[b])
        assert alone.log_partition() == got[0][b]


@pytest.mark.parametrize("behind", range(50, 130, 8))
def test_a_path_that_catches_up_is_not_lost(instruction_set, behind):
    """Two groups of labels never meet. The second falls behind at both ends, and draws level."""
    group = torch.arange(6) < 3
    transitions = torch.zeros(6, 6).masked_fill(group[:, None] != group, -math.inf)
    emissions = torch.zeros(1, 40, 6)
    emissions[0, [2, -2], 3:] = -behind
    emissions[0, 10:30, :3] = -behind / 10
    assert_close(ssvm.Chain(emissions, transitions).marginals(), torch.full((1, 40, 6), 1 / 6))


def test_a_dead_end_has_no_mass_where_sums_underflow(instruction_set):
    (emissions, transitions, start, end), _, _ = tagger(16, 30, 9, 1)
    emissions[:, ::2, 1:3] -= 100
    transitions[3], end[[3, 5]] = -math.inf, -math.inf
    scores = [emissions, transitions, start, end]
    _, frames, steps, first, last = with_gradients(lambda x: chain(x).log_partition(), scores)
    for x in (frames[..., 3], frames[:, -1, 5], steps[:, 3], first[3], last[[3, 5]]):
        assert (x == 0).all()


def test_a_long_sequence(instruction_set):
    scores, lengths, _ = tagger(3, 5200, 5, 70)
    with threads(3):
        got = with_gradients(lambda x: chain(x, lengths).log_partition(), scores)

    def general(x):
        once = torch.zeros(1, 5, dtype=torch.float64)
        return ssvm.SemiMarkov.from_frames(x[0], once, x[1], lengths, *x[2:]).log_partition()

    assert_near(got, with_gradients(general, [x.double() for x in scores]), 70)


@pytest.mark.parametrize("labels", [5, 9, 70])
@pytest.mark.parametrize("share", [0.0, 0.02, 0.5])
@pytest.mark.parametrize("kind", ["sets", "unknown"])
def test_references_that_leave_labels_open(instruction_set, kind, share, labels):
    scores, lengths, tags = tagger(6, 20, labels, 4)
    if kind == "sets":
        reference = sets = (torch.rand(6, 20, labels) < share) | one_hot(tags, labels).bool()
    else:
        reference = tags.masked_fill(torch.rand(6, 20) < share, -1)
        sets = one_hot(tags, labels).bool() | (reference < 0)[..., None]

    def wanted(x):
        own = x[0].masked_fill(~sets, -math.inf)
        return chain_totals(x, lengths) - chain_totals([own, *x[1:]], lengths)

    for reduction, reduce in [("none", torch.clone), ("mean", torch.mean)]:
        got = with_gradients(
            lambda x, r=reduction: ssvm.cml_loss(chain(x, lengths), reference, r), scores
        )
        assert_near(got, with_gradients(lambda x, f=reduce: f(wanted(x)), scores))


@pytest.mark.parametrize("share", [0.0, 0.6])
def test_sets_with_a_mask_and_with_unusual_sequences(share):
    scores, _, tags = tagger(5, 8, 5, 2, torch.float64)
    sets = (torch.rand(5, 8, 5) < share) | one_hot(tags, 5).bool()
    scores[1] = scores[1].clamp_min(-9)
    mask = torch.ones(5, 8, dtype=torch.bool)
    mask[0, 3], sets[0, 3], mask[1], sets[2, 4], scores[0][3, 2, 1] = (
        False,
        False,
        False,
        False,
        math.nan,
    )

    def loss(x):
        return ssvm.cml_loss(chain(x, mask=mask), sets, "none")

    got = with_gradients(loss, scores)
    assert got[0][1] == 0 and got[0][2] == math.inf and got[0][3].isnan()
    assert (got[1][1:4] == 0).all()
    space = chain(scores, mask=mask)
    wanted = space.log_partition() - space.restrict(sets).log_partition()
    assert_close(got[0], wanted, equal_nan=True)
    leaves = [x.requires_grad_() for x in scores[1:]]
    assert torch.autograd.gradgradcheck(
        lambda *x: loss([scores[0], *x])[[0, 4]], leaves, fast_mode=True
    )


def expectation(scores, lengths, directions):
    """The expected sum of the directions on a path, as a derivative of each log Z."""
    steps = torch.zeros(len(lengths), dtype=torch.float64, requires_grad=True)
    totals = []
    for b, step in enumerate(steps):
        moved = [x + step * y for x, y in zip(scores, directions, strict=True)]
        totals.append(chain_totals([moved[0][[b]], *moved[1:]], lengths[[b]]))
    return torch.autograd.grad(torch.cat(totals).sum(), steps, create_graph=True)[0]


@pytest.mark.parametrize("labels", [5, 19])
@pytest.mark.parametrize("peak", [3, 60, 700])
def test_expectations(instruction_set, peak, labels):
    scores, lengths, tags = tagger(3, 70, labels, peak)
    others = [x + torch.randn_like(x) for x in scores]

    def allowed(x):
        return [y.double().where(y.isfinite(), 0) for y in x]

    def cross_entropy(x, y):
        wide = [z.double() for z in x]
        return chain_totals(y, lengths) - expectation(wide, lengths, allowed(y))

    def wrong_frames(x):
        cost = [1.0 - one_hot(tags, labels), 0, 0, 0]
        return expectation([z.double() for z in x], lengths, cost)

    for ours, wanted in [
        (lambda x: chain(x, lengths).entropy(), lambda x: cross_entropy(x, x)),
        (lambda x: ssvm.mbr_loss(chain(x, lengths), tags, "none"), wrong_frames),
    ]:
        assert_near(with_gradients(ours, scores), with_gradients(wanted, scores))
    got = with_gradients(lambda x: chain(x[:4], lengths).kl(chain(x[4:], lengths)), scores + others)
    wanted = with_gradients(
        lambda x: cross_entropy(x[:4], x[4:]) - cross_entropy(x[:4], x[:4]), scores + others
    )
    assert_near(got, wanted)


def test_a_tiny_entropy_is_precise_in_float32():
    emissions = 20 * one_hot(torch.zeros(1, 50, dtype=torch.int64), 2).float()
    wanted = 50 * 21 * math.exp(-20)
    assert ssvm.Chain(emissions, torch.zeros(2, 2)).entropy().item() == pytest.approx(wanted, 1e-5)


def test_second_derivatives_of_a_divergence_whose_scores_depend_on_each_other():
    def divergence(emissions, transitions):
        teacher = ssvm.Chain(emissions, transitions, [3, 0, 2])
        return teacher.kl(ssvm.Chain(emissions.sin(), transitions, [3, 0, 2]))

    leaves = [torch.randn(x, dtype=torch.float64, requires_grad=True) for x in [(3, 3, 2), (2, 2)]]
    plain, traced = (
        torch.autograd.grad(divergence(*leaves).sum(), leaves, create_graph=x)
        for x in (False, True)
    )
    assert_close(plain, traced)
    assert torch.autograd.gradgradcheck(divergence, leaves, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("peak", [30, 100, 400])
def test_segments_with_least_durations_and_no_repeats(instruction_set, peak, dtype):
    labels = torch.randint(35, (1, 6)).repeat_interleave(5, 1)
    emissions = torch.randn(1, 30, 35, dtype=dtype) + peak * one_hot(labels, 35)
    durations = torch.randn(9, 35, dtype=dtype)
    durations[torch.arange(9)[:, None] < torch.randint(8, (35,))] = -math.inf
    scores = [emissions, durations, torch.randn(35, 35, dtype=dtype).fill_diagonal_(-math.inf)]
    got = with_gradients(lambda x: ssvm.SemiMarkov.from_frames(*x).log_partition(), scores)
    assert_near(got, with_gradients(lambda x: segment_total(x[0][0], *x[1:])[None], scores), peak)
