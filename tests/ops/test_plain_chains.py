"""The quick search of plain chains: against the general one, and whatever its batch or threads."""

import math

import pytest
import torch
from log_chains import threads
from torch.testing import assert_close

import ssvm_torch as ssvm


def general(emissions, transitions, lengths, start, end):
    """The same paths as segments of one frame, which the quick search does not take."""
    durations = emissions.new_zeros(1, emissions.shape[2])
    return ssvm.SemiMarkov.from_frames(emissions, durations, transitions, lengths, start, end)


def problem(batch, frames, labels, dtype=torch.float32):
    shapes = [(batch, frames, labels), (labels, labels), (labels,), (labels,)]
    lengths = torch.randint(frames * 4 // 5, frames + 1, (batch,))
    return (
        [torch.randn(x, dtype=dtype) for x in shapes],
        lengths,
        torch.randint(labels, (batch, frames)),
    )


def answers(scores, lengths, reference, kind=ssvm.Chain, **options):
    """Each with a row for each sequence, gradients of the shared scores included."""
    space = kind(*scores[:2], lengths, *scores[2:], **options)
    found = [space.viterbi().labels, space.viterbi().score, space.log_partition()]
    found += [space._marginal_of(name)[1] for name in ("emissions", "transitions", "start", "end")]
    partial = reference.masked_fill(torch.arange(reference.shape[1]) % 3 == 1, -1)
    for labels in (reference, partial):
        found += [
            f(space, labels, reduction="none") for f in (ssvm.hinge_loss, ssvm.softmax_margin_loss)
        ]
    return [*found, space.restrict(partial).log_partition()]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("labels", [1, 2, 7, 9, 16, 19, 33, 50])
def test_a_batch_equals_its_sequences_alone_to_the_last_bit(instruction_set, labels, dtype):
    scores, lengths, reference = problem(37, 80, labels, dtype)
    lengths[[3, 9, 20]] = torch.tensor([0, 1, 2])
    scores[0][5, 7, 0], scores[0][6, 8] = math.nan, -math.inf
    together = answers(scores, lengths, reference)
    for b in (0, 1, 3, 5, 6, 9, 17, 20, 36):
        alone = answers([scores[0][[b]], *scores[1:]], lengths[[b]], reference[[b]])
        assert_close(alone, [x[[b]] for x in together], atol=0, rtol=0, equal_nan=True)
    wanted = answers([x.double() for x in scores], lengths, reference, general)
    tolerance = 1e-5 if dtype == torch.float32 else 1e-11
    assert_close(
        together, wanted, atol=tolerance, rtol=tolerance, equal_nan=True, check_dtype=False
    )


@pytest.mark.parametrize("labels", [3, 21])
def test_a_masked_batch_equals_its_kept_frames(instruction_set, labels):
    scores, _, reference = problem(33, 90, labels)
    mask = torch.rand(33, 90) < 0.8
    order = (~mask).long().argsort(dim=1, stable=True)
    packed = [scores[0].take_along_dim(order[..., None], 1), *scores[1:]]
    scores[0][~mask] = math.nan
    got = answers(scores, None, reference, mask=mask)
    wanted = answers(packed, mask.sum(1), reference.gather(1, order))
    got[0], got[3] = got[0].gather(1, order), got[3].take_along_dim(order[..., None], 1)
    assert_close(got[:9], wanted[:9], atol=0, rtol=0)


@pytest.mark.parametrize(("batch", "labels"), [(1, 21), (5, 21), (17, 3)])
def test_long_sequences_on_any_number_of_threads(instruction_set, batch, labels):
    scores, lengths, reference = problem(batch, 5200, labels)
    with threads(1):
        wanted = answers(scores, lengths, reference)
    with threads(3):
        assert_close(answers(scores, lengths, reference), wanted, atol=0, rtol=0)
    exact = answers([x.double() for x in scores], lengths, reference, general)
    assert_close(wanted[1:], exact[1:], atol=1e-5, rtol=1e-5, check_dtype=False)


@pytest.mark.parametrize("mixing", [True, False])
def test_threads_that_share_a_sequence_break_its_ties_alike(instruction_set, mixing):
    """Without mixing, two groups of labels never meet, so the guess for a part stays wrong."""
    emissions, transitions = (
        torch.randint(3, (1, 6000, 10)).float(),
        torch.randint(2, (10, 10)).float(),
    )
    if not mixing:
        group = torch.arange(10) < 5
        transitions[group[:, None] != group] = -math.inf
    with threads(2):
        found = ssvm.Chain(emissions, transitions).viterbi()
    wanted = general(emissions, transitions, None, None, None).viterbi()
    assert_close([found.labels, found.score], [wanted.labels, wanted.score], atol=0, rtol=0)


@pytest.mark.parametrize("frames", [30, 4200])
def test_a_path_that_underflows_from_both_ends(instruction_set, frames):
    """The second group of labels is far behind at either end, and wins by its middle."""
    (emissions, transitions, start, end), _, reference = problem(4, frames, 6)
    group = torch.arange(6) < 3
    transitions[group[:, None] != group] = -math.inf
    emissions[0, [0, -1], 3:] -= 300
    emissions[0, frames // 2 - 4 : frames // 2 + 4, 3:] += 200
    scores = [emissions, transitions, start, end]
    got = answers(scores, None, reference)
    wanted = answers([x.double() for x in scores], None, reference, general)
    assert (got[0][0] >= 3).all()
    assert_close(got[1:], wanted[1:], atol=1e-3, rtol=1e-4, check_dtype=False)


def test_what_is_forbidden_has_no_mass(instruction_set):
    (emissions, transitions, start, end), lengths, reference = problem(16, 40, 9)
    transitions[:, 0] = transitions[2, 3] = start[4] = end[5] = emissions[:, 7, 6] = -math.inf
    frames, steps, first, last = answers([emissions, transitions, start, end], lengths, reference)[
        3:7
    ]
    for x in (
        frames[:, 1:, 0],
        frames[:, 7, 6],
        steps[:, 2, 3],
        steps[:, :, 0],
        first[:, 4],
        last[:, 5],
    ):
        assert (x == 0).all()


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("factor", [1.0, -2.5])
def test_a_reduced_loss_and_its_gradients(reduction, factor):
    """`start` serves as `end` too, and the emissions are strided."""
    (emissions, transitions, start, _), lengths, reference = problem(5, 9, 4, torch.float64)
    leaves = [
        x.requires_grad_() for x in (emissions.transpose(0, 1).contiguous(), transitions, start)
    ]

    def loss(emissions, transitions, start):
        space = ssvm.Chain(emissions.transpose(0, 1), transitions, lengths, start, start)
        return factor * ssvm.softmax_margin_loss(space, reference, reduction=reduction)

    assert torch.autograd.gradcheck(loss, leaves, fast_mode=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(loss, leaves, fast_mode=True)
    wanted = torch.func.grad(lambda *x: loss(*x).sum(), (0, 1, 2))(*leaves)
    value = loss(*leaves).sum()
    for x in torch.autograd.grad(value, leaves, retain_graph=True):
        x.zero_()  # which must not reach the gradients that the graph keeps
    value.backward()
    assert_close([x.grad for x in leaves], wanted)


def test_a_score_that_changes_before_backward_is_refused():
    emissions = torch.randn(2, 3, 4, requires_grad=True) * 1
    loss = ssvm.cml_loss(
        ssvm.Chain(emissions, torch.zeros(4, 4)), torch.zeros(2, 3, dtype=torch.int64)
    )
    emissions.add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()
