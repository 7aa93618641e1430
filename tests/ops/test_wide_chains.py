"""Chains of many labels: sparse transitions, few contenders, and gradients summed over a batch."""

import math

import pytest
import torch
from log_chains import chain_totals, threads
from torch.nn.functional import one_hot
from torch.testing import assert_close

import ssvm_torch as ssvm

LABELS = 301


def pattern(name):
    """Where a transition is allowed."""
    before, after = torch.arange(LABELS)[:, None], torch.arange(LABELS)
    return {
        "full": (before >= 0) & (after >= 0),
        "band": (before - after).abs() < 6,
        "ring": (after - before) % LABELS < 3,
        "hub": (before == after) | (before == 7) | (after == 200),
        "unreached": ((before - after).abs() < 6) & ((after < 64) | (after >= 128)),
    }[name]


def problem(name, batch, frames, draw=torch.randn):
    emissions, transitions = draw(batch, frames, LABELS), draw(LABELS, LABELS)
    transitions = transitions.masked_fill(~pattern(name), -math.inf)
    lengths = torch.randint(frames * 9 // 10, frames + 1, (batch,))
    return [emissions, transitions, *draw(2, LABELS)], lengths


def chain(scores, lengths=None):
    return ssvm.Chain(*scores[:2], lengths, *scores[2:])


def few_values(*shape):
    return torch.randint(3, shape).float()


def first_best_path(emissions, transitions, start, end):
    rows = [start + emissions[0]]
    for frame in emissions[1:]:
        rows.append((rows[-1][:, None] + transitions).amax(0) + frame)
    path = [int((rows.pop() + end).argmax())]
    while rows:
        path.insert(0, int((rows.pop() + transitions[:, path[0]]).argmax()))
    return path


NAMES = ["full", "band", "ring", "hub", "unreached"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("sharpness", [1, 8])
def test_ties_go_to_the_first_label(instruction_set, name, sharpness):
    scores, lengths = problem(name, 7, 12, few_values)
    scores[0] *= sharpness
    scores[0][1, 3] = math.nan
    with threads(1):
        found = chain(scores, lengths).viterbi()
    assert found.score[1].isnan()
    assert torch.equal(chain(scores, lengths).nbest(2).labels[:, 0], found.labels)
    for b in (0, 2, 5, 6):
        wanted = first_best_path(scores[0][b, : lengths[b]], *scores[1:])
        assert found.labels[b, : lengths[b]].tolist() == wanted


@pytest.mark.parametrize("name", ["full", "band"])
def test_threads_that_share_a_long_sequence(name):
    scores, _ = problem(name, 1, 4100, few_values)
    scores[0] *= 8
    with threads(1):
        wanted = chain(scores).viterbi().labels
    with threads(3):
        assert torch.equal(chain(scores).viterbi().labels, wanted)


@pytest.mark.parametrize("name", NAMES)
def test_sums_and_entropy(instruction_set, name):
    scores, lengths = problem(name, 5, 6)
    scores[0] *= 10
    leaves = [x.requires_grad_() for x in scores]
    with threads(1):
        space = chain(leaves, lengths)
        totals, marginals = space.log_partition(), space.marginals()
    wanted = chain_totals(leaves, lengths)
    got, counts = (torch.autograd.grad(x.sum(), leaves) for x in (totals, wanted))
    assert_close([totals, *got], [wanted.float(), *counts], atol=1e-4, rtol=1e-5)
    for b in range(5):
        alone = chain([leaves[0][[b]], *leaves[1:]], lengths[[b]])
        assert torch.equal(alone.marginals()[0], marginals[b])
    general = ssvm.SemiMarkov.from_frames(
        leaves[0], torch.zeros(1, LABELS), leaves[1], lengths, *leaves[2:]
    )
    got, wanted = (
        [x, *torch.autograd.grad(x.sum(), leaves)] for x in (space.entropy(), general.entropy())
    )
    assert_close(got, wanted)


@pytest.mark.parametrize("name", ["full", "band"])
@pytest.mark.parametrize("loss", [ssvm.hinge_loss, ssvm.softmax_margin_loss, ssvm.cml_loss])
@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_a_large_batchs_gradient_is_the_sum_of_its_sequences(name, loss, reduction):
    """With a sequence for each way that a search can go."""
    scores, lengths = problem(name, 47, 5)
    labels = chain(scores).sample(1).labels[:, 0]
    scores[0][0, 2, 3], scores[0][1, 1] = math.nan, -math.inf
    scores[0][2] *= 100
    lengths[3], lengths[4], labels[5, 2], labels[6] = 0, 1, -1, -1
    reference = labels
    if loss is ssvm.cml_loss:
        reference = one_hot(labels.clamp_min(0), LABELS).bool() | (labels < 0)[..., None]
    leaves = [x.requires_grad_() for x in scores]
    weights = torch.randn(47) if reduction == "none" else torch.full((47,), 1 / 47)

    def gradients():
        value = loss(chain(leaves, lengths), reference, reduction=reduction)
        return torch.autograd.grad(value, leaves, weights if reduction == "none" else None)

    with threads(1):
        got = gradients()
    with threads(3):
        assert_close(gradients(), got, atol=0, rtol=0)
    alone = [
        loss(chain([leaves[0][[b]], *leaves[1:]], lengths[[b]]), reference[[b]]) for b in range(47)
    ]
    assert_close(got, torch.autograd.grad(torch.stack(alone), leaves, weights))
