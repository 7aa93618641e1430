"""Stretches of frames under HMMs, against a list of all their alignments."""

import itertools

import pytest
import torch

from ssvm_torch.ops.hmm_segments import HmmSegments

CHAINS = torch.tensor([[0, 1, 2], [3, -1, -1], [2, 2, -1], [1, 0, 3]])
SPANS = torch.tensor([[2, 8], [0, 3], [2, 5], [0, 7], [4, 8], [2, 6]])


def listed(emissions, first, end, chain):
    """The score of each way to give every state at least one frame."""
    chain = chain[chain >= 0]
    for cuts in itertools.combinations(range(first + 1, end), len(chain) - 1):
        states = chain.repeat_interleave(torch.tensor([first, *cuts, end]).diff())
        yield emissions[torch.arange(first, end), states].sum()


@pytest.fixture(params=[False, True], ids=["viterbi", "forward"])
def segments(request):
    return HmmSegments(CHAINS, SPANS, torch.randint(4, (len(SPANS), 3)), request.param)


@pytest.mark.parametrize("size", [1, 1000])
def test_scores_and_gradients_match_enumeration(segments, size):
    emissions = (size * torch.randn(8, 4, dtype=torch.float64)).requires_grad_()
    reduce, weights = torch.logsumexp if segments.summed else torch.amax, torch.randn(6, 3)
    wanted = [
        reduce(torch.stack(list(listed(emissions, *span, CHAINS[chain]))), 0)
        for span, row in zip(SPANS.tolist(), segments.rows, strict=True)
        for chain in row
    ]
    both = segments.scores(emissions), torch.stack(wanted).view(6, 3)
    torch.testing.assert_close(*both)
    torch.testing.assert_close(*(torch.autograd.grad((x * weights).sum(), emissions) for x in both))


def test_expectations_are_the_derivative_of_the_scores(segments):
    emissions, values = torch.randn(2, 8, 4, dtype=torch.float64)
    change = segments.scores(emissions + 1e-6 * values) - segments.scores(emissions - 1e-6 * values)
    torch.testing.assert_close(segments.expectations(emissions, values), change / 2e-6)
    assert torch.autograd.gradcheck(
        lambda x: segments.expectations(emissions, x), values.requires_grad_()
    )


def test_a_short_stretch_skips_states():
    emissions = torch.randn(3, 4)
    short = HmmSegments(CHAINS, torch.tensor([[0, 1], [1, 3]]), torch.tensor([[0], [3]]))
    wanted = torch.stack([emissions[0, 1], emissions[1, 1] + emissions[2, 3]])
    torch.testing.assert_close(short.scores(emissions)[:, 0], wanted)


@pytest.mark.parametrize(
    "change",
    [
        {"spans": SPANS + 1},
        {"spans": SPANS.flip(1)},
        {"chains": CHAINS + 1},
        {"chains": CHAINS[:1]},
    ],
)
def test_indices_are_checked(segments, change):
    with pytest.raises(ValueError, match="outside"):
        segments._replace(**change).scores(torch.zeros(8, 4))


def test_a_second_derivative_is_refused():
    segments = HmmSegments(
        torch.tensor([[0, 1]]), torch.tensor([[0, 3]]), torch.tensor([[0]]), True
    )
    with pytest.raises(NotImplementedError, match="only once"):
        torch.autograd.functional.hvp(lambda x: segments.scores(x).sum(), *torch.randn(2, 4, 2))
