"""`Ctc.best_sequences` beside a list of all paths."""

import math

import pytest
import torch
from ctc_texts import path_sums

import ssvm_torch as ssvm


def random_logits(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def listed(found, b):
    rows = zip(found.labels[b].tolist(), found.lengths[b], found.score[b].tolist(), strict=True)
    return [(tuple(x[:n]), score) for x, n, score in rows if score > -math.inf]


def assert_best(found, b, logits, blank):
    sums = path_sums(logits, blank, tuple)
    expected = sorted(sums, key=sums.get, reverse=True)[: found.score.shape[1]]
    assert listed(found, b) == [(x, pytest.approx(sums[x])) for x in expected]


@pytest.mark.parametrize("n", [7, 1, 200])
@pytest.mark.parametrize("blank", [0, 2])
def test_the_sequences_are_those_of_enumeration(n, blank):
    logits = random_logits(4, 5, 4)
    logits[0, 1, 1] = -math.inf
    logits[1, 3:] = math.nan
    lengths = [5, 3, 1, 0]
    found = ssvm.Ctc(logits, lengths, blank).best_sequences(n)
    for b, length in enumerate(lengths):
        assert_best(found, b, logits[b, :length], blank)
    assert torch.equal(
        found.labels == -1, torch.arange(found.labels.shape[2]) >= found[1][..., None]
    )


def test_margins_and_restrictions_to_frames_count():
    logits = random_logits(1, 4, 3)
    labels = torch.tensor([[1, -1, 0, -1]])
    wrong = (torch.arange(3) != labels[0, :, None]) & (labels[0, :, None] >= 0)
    space = ssvm.Ctc(logits)
    assert_best(space.augment(labels, 2.0).best_sequences(9), 0, logits[0] + 2 * wrong, 0)
    forbidden = logits[0].masked_fill(wrong, -math.inf)
    assert_best(space.restrict(labels).best_sequences(9), 0, forbidden, 0)


def test_a_long_input_gives_distinct_sequences_with_exact_scores():
    space = ssvm.Ctc(5 * random_logits(1, 300, 32))
    found = space.best_sequences(50, beam=50)
    assert len(dict(listed(found, 0))) == 50
    last = ssvm.Transcript(found.labels[:, -1], found.lengths[:, -1])
    assert found.score[0, -1] == space.log_prob(last)
    greedy = ssvm.Transcript(torch.tensor(space.collapse(space.viterbi())))
    assert found.score[0, 0] >= space.log_prob(greedy)


def test_the_scores_have_gradients():
    logits = random_logits(2, 3, 3).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: ssvm.Ctc(x).best_sequences(3).score, logits)


def test_nan_stays_in_its_sequence_and_no_path_gives_no_sequence():
    logits = random_logits(3, 3, 3)
    logits[0, 1, 2] = math.nan
    logits[1, 1] = -math.inf
    found = ssvm.Ctc(logits).best_sequences(2)
    assert found.score[0].isnan().all()
    assert found.score[1].tolist() == [-math.inf] * 2
    assert_best(found, 2, logits[2], 0)
    assert ssvm.Ctc(logits[:0]).best_sequences(2).labels.shape == (0, 2, 0)


def test_bad_arguments_are_named():
    space = ssvm.Ctc(torch.zeros(1, 3, 2))
    with pytest.raises(ValueError, match="n must be at least 1"):
        space.best_sequences(0)
    with pytest.raises(ValueError, match="beam must be at least n"):
        space.best_sequences(3, beam=2)
    with pytest.raises(ValueError, match="restricted to a Transcript"):
        space.restrict(ssvm.Transcript(torch.tensor([[1]]))).best_sequences(1)
