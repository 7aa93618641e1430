"""A wildcard in a transcript, for speech that it lacks."""

import itertools
import math

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import default_collate

import ssvm_torch as ssvm
from ssvm_torch.lightning import collate


def starred(*labels, **options):
    return ssvm.Transcript(torch.tensor([labels]), wildcard=-1, **options)


def test_it_takes_the_frames_that_the_text_lacks():
    logits = 8 * torch.eye(6)[None, [1, 0, 3, 2, 4, 5, 3, 0, 2, 0]]
    for scores in (logits, logits.log_softmax(2)):
        space = ssvm.Ctc(scores)
        found = space.token_spans(space.restrict(starred(1, -1, 2)).viterbi())
        assert found == [[(1, 0, 1), (6, 2, 7), (2, 8, 9)]]


def test_the_ctc_loss_is_that_of_one_label_more():
    logits = torch.randn(2, 9, 4, dtype=torch.float64, requires_grad=True)
    labels, lengths, sizes = torch.tensor([[1, 9, 2], [9, 3, -1]]), [9, 6], [3, 2]
    transcript = ssvm.Transcript(labels, sizes, wildcard=9, wildcard_cost=0.1)

    def ours(logits):
        return ssvm.cml_loss(ssvm.Ctc(logits, lengths), transcript, reduction="none")

    wider = torch.nn.functional.pad(logits.log_softmax(2), (0, 1), value=-0.1).transpose(0, 1)
    wanted = torch.ctc_loss(wider, labels.clamp(0, 4), lengths, sizes, reduction=0)
    assert_close(ours(logits), wanted)
    assert torch.autograd.gradcheck(ours, logits, fast_mode=True)


def test_the_loss_may_fall_below_0():
    """All paths agree with a lone wildcard, and most do so in several ways."""
    loss = ssvm.cml_loss(ssvm.Ctc(torch.zeros(1, 3, 2)), starred(-1, wildcard_cost=0))
    assert_close(loss, -torch.tensor(1 + 2 * 0.5 + 3 * 0.25).log())


def test_on_a_chain_it_has_no_transitions():
    emissions, transitions = torch.randn(1, 5, 3).double(), torch.randn(3, 3).double()
    anything = emissions[0].logsumexp(1) - 0.5
    scores = []
    for first, last in itertools.combinations(range(1, 5), 2):
        spoken = emissions[0, :first, 2].sum() + emissions[0, last:, 0].sum()
        loops = (first - 1) * transitions[2, 2] + (4 - last) * transitions[0, 0]
        scores.append(spoken + loops + anything[first:last].sum())
    own = ssvm.Chain(emissions, transitions).restrict(starred(2, -1, 0))
    assert_close(own.nbest(6).score[0], torch.stack(scores).sort(descending=True).values)
    assert own.marginals().shape == (1, 5, 4)


def test_on_segments_it_takes_one_or_with_split_several():
    emissions, zeros = 9 * torch.eye(3)[None, [0, 1, 2, 1, 1, 0]], torch.zeros(3, 3)
    segments = torch.stack([emissions, emissions + emissions.roll(-1, 1)], 2)
    segments[:, -1, 1] = math.nan  # past the end
    for space in (
        ssvm.SemiMarkov.from_frames(emissions, zeros[:2], zeros),
        ssvm.SemiMarkov(segments, zeros),
    ):
        assert space.restrict(starred(0, -1, 0)).viterbi().labels.tolist() == [[0, 0, 3, 3, 0, 0]]
        split = space.restrict(starred(0, -1, 0, split=True)).viterbi()
        assert split.labels.tolist() == [[0, 3, 3, 3, 3, 0]]


def test_padding_and_forbidden_frames_give_no_nan():
    logits = torch.randn(2, 6, 3)
    logits[0, 4:], logits[1, 2] = math.nan, -math.inf
    transcript = ssvm.Transcript(torch.tensor([[1, -1]] * 2), wildcard=-1)
    losses = ssvm.cml_loss(ssvm.Ctc(logits.requires_grad_(), [4, 6]), transcript, "none")
    assert losses[0].isfinite() and losses[1] == math.inf
    (gradient,) = torch.autograd.grad(losses.sum(), logits)
    assert gradient[0, :4].abs().sum() > 0
    assert (gradient[0, 4:] == 0).all() and (gradient[1] == 0).all()


def test_batches_and_transforms_keep_it():
    one = ssvm.Transcript(torch.tensor([1, -1]), wildcard=-1, wildcard_cost=2.0)
    plain = ssvm.Transcript(torch.tensor([1, 2]))
    batches = (
        default_collate([plain, one]),
        collate([(torch.zeros(4, 3), x) for x in (plain, one)])[2],
    )
    logits = torch.randn(2, 4, 3)
    for batch in batches:
        assert (batch.to("cpu").wildcard, batch.wildcard_cost) == (-1, 2.0)
        found, _ = torch.func.vjp(lambda x, y=batch: ssvm.cml_loss(ssvm.Ctc(x), y), logits)
        assert_close(found, ssvm.cml_loss(ssvm.Ctc(logits), batch))
    rows = ssvm.Transcript(batch.labels[:, None], wildcard=-1, wildcard_cost=2.0)
    mapped = torch.vmap(lambda x, y: ssvm.cml_loss(ssvm.Ctc(x), y))(logits[:, None], rows)
    assert_close(mapped.mean(), found)
    with pytest.raises(ValueError, match="same wildcard"):
        default_collate([one, ssvm.Transcript(one.labels, wildcard=-1)])


@pytest.mark.parametrize(
    "loss",
    [
        ssvm.hinge_loss,
        ssvm.softmax_margin_loss,
        ssvm.frame_margin_loss,
        ssvm.mbr_loss,
        ssvm.mce_loss,
        ssvm.Ctc.augment,
    ],
)
def test_what_needs_a_cost_refuses_it(loss):
    with pytest.raises(ValueError, match=f"wildcard, which {loss.__name__} does not take"):
        loss(ssvm.Ctc(torch.zeros(1, 4, 3)), starred(1, -1))


def test_bad_input_is_named():
    logits = torch.zeros(1, 4, 3)
    rivals = ssvm.TokenNgram.estimate([[1, 2]], num_labels=3, order=2)
    for space, transcript, message in [
        (ssvm.Ctc(logits), ssvm.Transcript(torch.tensor([[1, -1]])), "holds -1"),
        (ssvm.Ctc(logits), starred(3, -1), "holds 3, outside 0 to 2"),
        (ssvm.Ctc(logits), starred(-1, wildcard_cost=-1.0), "wildcard_cost must be"),
        (ssvm.Ctc(logits), ssvm.Transcript(torch.tensor([[1]]), wildcard=True), "an integer"),
        (ssvm.Ctc(logits, rivals=rivals), starred(-1), "with rivals do not take"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            ssvm.cml_loss(space, transcript)
