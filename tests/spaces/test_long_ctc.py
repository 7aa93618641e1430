"""Long CTC alignments, which keep no table, against the n-best search, which does."""

import math

import pytest
import torch

import ssvm_torch as ssvm

FRAMES, TOKENS = 6000, 1400  # just long enough


def problem(peak, tokens=TOKENS, labels=6):
    text = torch.randint(1, labels, (1, tokens))
    frames = torch.zeros(1, FRAMES, dtype=torch.long)
    frames[0, torch.arange(tokens) * FRAMES // tokens] = text[0]
    noise = torch.randn(1, FRAMES, labels)
    return noise + peak * torch.nn.functional.one_hot(frames, labels), text


@pytest.mark.parametrize(
    "case", ["peaked", "flat", "ties", "late speech", "forbidden", "crowded", "costs", "huge"]
)
def test_the_path_is_that_of_the_whole_table(case):
    emissions, text = problem(0 if case == "flat" else 12, 4800 if case == "crowded" else TOKENS)
    if case == "ties":
        emissions = (emissions / 8).round()
    elif case == "late speech":  # which leads a beam astray
        emissions = emissions.roll(FRAMES // 3, 1)
    elif case == "forbidden":
        emissions = emissions.masked_fill(torch.rand_like(emissions) < 0.02, -math.inf)
    elif case == "huge":
        emissions = emissions.double() + 1e9
    space = ssvm.Ctc(emissions).restrict(ssvm.Transcript(text))
    if case == "costs":
        space = space.augment(torch.randint(-1, 6, (1, FRAMES)), 3.0)
    best, wanted = space.viterbi(), space.nbest(2)
    assert best.score.isfinite().all()
    assert best.score.item() == pytest.approx(wanted.score[0, 0].item(), rel=1e-12)
    assert any(torch.equal(best.labels[0], x) for x in wanted.labels[0])


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_a_frame_without_a_number_gives_what_a_short_search_gives(value):
    emissions, text = problem(12)
    emissions[0, 5] = value
    long = ssvm.Ctc(emissions).restrict(ssvm.Transcript(text)).viterbi()
    short = ssvm.Ctc(emissions[:, :40]).restrict(ssvm.Transcript(text[:, :5])).viterbi()
    torch.testing.assert_close(long.score, short.score, equal_nan=True)
    assert (long.labels == -1).all()


def test_a_transcript_whose_repeats_do_not_fit_has_no_path():
    emissions, text = problem(0, 3001, labels=2)
    assert ssvm.Ctc(emissions).restrict(ssvm.Transcript(text)).viterbi().score == -math.inf


def test_samples_of_many_labels_follow_the_softmax():
    scores = torch.randn(70).masked_fill(torch.arange(70) % 3 == 0, -math.inf)
    drawn = ssvm.Ctc(scores.expand(1, 2000, -1)).sample(50).labels
    shares = drawn.flatten().bincount(minlength=70) / drawn.numel()
    assert not shares[::3].any() and (shares - scores.softmax(0)).abs().max() < 0.004
