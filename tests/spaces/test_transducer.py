"""The transducer beside torchaudio's, its penalties, and its pruned form."""

import itertools
import math

import emulation
import pytest
import torch
from torch.testing import assert_close
from torchaudio.functional import rnnt_loss as torchaudio_loss

import ssvm_torch as ssvm
from ssvm_torch.compat import rnnt_loss
from ssvm_torch.ops import picks


def batch(size=37, frames=(50, 31, 1, 9), counts=(12, 0, 3, 12)):
    logits = 3 * torch.randn(len(frames), max(frames), max(counts) + 1, size)
    targets = torch.randint(1, size - 1, (len(frames), max(counts)))
    return logits.requires_grad_(), targets.int(), *torch.tensor([frames, counts]).int()


def with_gradient(loss, logits, *given, **options):
    value = loss(logits, *given, **options)
    weights = torch.arange(1.0, value.numel() + 1).view_as(value)
    return value, torch.autograd.grad(value, logits, weights)[0]


@pytest.mark.parametrize(
    "options",
    [{}, {"blank": 0, "reduction": "none"}, {"reduction": "sum"}, {"fused_log_softmax": False}],
)
def test_it_equals_torchaudio(instruction_set, options):
    logits, *given = batch()
    if "fused_log_softmax" in options:
        logits = logits.log_softmax(3)
    got, want = (with_gradient(f, logits, *given, **options) for f in (rnnt_loss, torchaudio_loss))
    assert_close(got, want, atol=5e-4, rtol=1e-4)


def test_clamp_bounds_each_sequences_gradient_before_its_weight():
    logits, *given = batch()
    loss, whole = with_gradient(rnnt_loss, logits, *given, reduction="sum")
    got = with_gradient(rnnt_loss, logits, *given, clamp=0.1)
    assert_close(got, (loss / 4, whole.clamp(-0.1, 0.1) / 4))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("emulated", [False, True])
def test_half_logits_are_read_as_they_are(dtype, emulated, request):
    logits, *given = batch(frames=(9, 4), counts=(3, 2))
    half = logits.detach().to(dtype).requires_grad_()
    loss, gradient = with_gradient(rnnt_loss, half.detach().float().requires_grad_(), *given)
    if emulated:
        with emulation.emulating(request.getfixturevalue("emulator")):
            got = with_gradient(rnnt_loss, half, *given)
    else:
        got = with_gradient(rnnt_loss, half, *given)
    assert_close(got, (loss, gradient.to(dtype)))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_every_half_number_is_converted(instruction_set, dtype):
    every = torch.arange(-(2**15), 2**15).to(torch.int16).view(dtype)
    logits = torch.stack([every, torch.zeros_like(every)], 1).requires_grad_()
    tokens = torch.tensor([0, 1]).expand(len(every), 2)
    got, want = (f(logits, tokens) for f in (picks.log_probabilities, picks._composite))
    assert_close(got, want, equal_nan=True)
    weights = torch.randn_like(got) * 10 ** torch.empty(len(every), 1).uniform_(-9, 6)
    got, want = (torch.autograd.grad(x, logits, weights)[0][every.abs() < 1] for x in (got, want))
    same = got.isfinite() & want.isfinite()
    assert (got.isfinite() != want.isfinite()).float().mean() < 1e-4
    assert torch.isclose(got[same], want[same], atol=0, rtol=0.01).float().mean() > 0.999


def test_the_loss_of_its_own_transcript():
    logits, targets, frames, counts = batch()
    said = ssvm.Transcript(targets, counts)
    space = ssvm.Transducer(logits, said, frames)
    want = torchaudio_loss(logits, targets, frames, counts, 0, reduction="none")
    assert_close(ssvm.cml_loss(space, said, "none"), want)
    assert_close(ssvm.cml_loss(space, said, "token_mean"), want.sum() / counts.sum())
    assert_close(space.log_prob(ssvm.Transcript(targets.repeat(1, 2), counts)), -want)
    assert space.lengths.tolist() == frames.tolist()
    with pytest.raises(ValueError, match="not the transcript"):
        ssvm.cml_loss(space, ssvm.Transcript(targets.flip(1), counts))
    with pytest.raises(TypeError, match="TransducerSearch"):
        ssvm.hinge_loss(space, said)


def test_empty_transcripts_and_no_frames():
    logits, nothing = torch.randn(2, 3, 1, 4), ssvm.Transcript(torch.zeros(2, 0, dtype=torch.int64))
    space = ssvm.Transducer(logits.requires_grad_(), nothing, [3, 0])
    want = logits.log_softmax(3)[0, :, 0, 0].sum()
    assert_close(space.log_partition(), torch.stack([want, 0 * want]))
    assert_close(*(torch.autograd.grad(x, logits) for x in (space.viterbi().score.sum(), want)))
    said = ssvm.Transcript(torch.tensor([[1]]))
    for frames in (0, 2):
        assert (
            ssvm.cml_loss(ssvm.Transducer(torch.zeros(1, frames, 2, 4), said, [0]), said)
            == math.inf
        )


def test_the_delay_penalty_weighs_each_path_by_its_times():
    logits, said = torch.randn(1, 5, 3, 4), ssvm.Transcript(torch.tensor([[2, 1]]))
    plain = ssvm.Transducer(logits, said, [4])
    penalised = ssvm.Transducer(logits, said, [4], delay_penalty=0.7)
    scores = [
        plain.restrict(torch.tensor([times])).log_partition() + 0.7 * sum(1.5 - t for t in times)
        for times in itertools.combinations_with_replacement(range(4), 2)
    ]
    assert_close(penalised.log_partition(), torch.stack(scores).logsumexp(0))


def test_fastemit_scales_the_tokens_gradient():
    logits = torch.randn(1, 4, 3, 4, requires_grad=True)
    said = ssvm.Transcript(torch.tensor([[2, 1]]))
    plain, fast = (ssvm.Transducer(logits, said, fastemit=x) for x in (0, 0.3))
    assert fast.log_partition() == plain.log_partition()
    tokens = logits.log_softmax(3)[0, :, [0, 1], [2, 1]].T
    want = plain.log_partition() + 0.3 * (plain.marginals().detach() * tokens).sum()
    assert_close(*(torch.autograd.grad(x, logits) for x in (fast.log_partition(), want)))


def parts(frames=(12, 7, 3, 5), counts=(9, 2, 4, 0)):
    encoded = torch.randn(len(frames), max(frames), 6, dtype=torch.float64, requires_grad=True)
    predicted = torch.randn(
        len(frames), max(counts) + 1, 6, dtype=torch.float64, requires_grad=True
    )
    return (
        encoded,
        predicted,
        ssvm.Transcript(torch.randint(1, 6, (len(frames), max(counts))), counts),
        frames,
    )


@pytest.mark.parametrize("width", [2, 3, 5, 10, 99])
def test_a_pruned_space_is_the_whole_one_within_a_band(width):
    encoded, predicted, said, frames = parts()
    sizes = []

    def joiner(x, y):
        sizes.append((x + y).numel())
        return 4 * (x + y).tanh()

    pruned = ssvm.Transducer.pruned(encoded, predicted, joiner, said, frames, width=width)
    assert max(sizes) <= 4 * 12 * width * 6
    whole = ssvm.Transducer(joiner(encoded[:, :, None], predicted[:, None]), said, frames)
    fits = torch.tensor(said.lengths) <= torch.tensor(frames) * (width - 1)
    assert torch.equal(pruned.log_partition().isfinite(), fits)
    got, want = (x.log_partition()[fits] for x in (pruned, whole.restrict(pruned.marginals() > 0)))
    assert_close(got, want)
    assert_close(*(torch.autograd.grad(x.sum(), [encoded, predicted]) for x in (got, want)))
    if width >= 10:
        assert_close(got, whole.log_partition())


def test_the_band_follows_a_sure_network():
    times = torch.tensor([0, 0, 1, 17, 17, 17, 18, 18, 19])
    due = (times <= torch.arange(20)[:, None]).sum(1)

    def joiner(due, place):
        return 20 * torch.cat([place >= due, place < due], 3).float()

    said = ssvm.Transcript(torch.ones(1, 9, dtype=torch.int64))
    places = torch.arange(10)[None, :, None]
    space = ssvm.Transducer.pruned(due[None, :, None], places, joiner, said, width=4)
    assert space.log_partition() > -1e-5
    assert torch.equal(space.viterbi().labels[0], times)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"logits": torch.zeros(1, 3, 2, 4)}, "logits must have shape .* U=2"),
        ({"transcript": ssvm.Transcript(torch.tensor([[1, 0]]))}, "holds 0, which is the blank"),
        ({"transcript": ssvm.Transcript(torch.tensor([[1, 4]]))}, "holds 4, which is not one"),
        ({"transcript": ssvm.Transcript(torch.tensor([[1, -1]]))}, "holds -1 within"),
        ({"transcript": torch.tensor([[1, 2]])}, "transcript must be a Transcript"),
        ({"lengths": [4]}, "lengths holds 4"),
        ({"blank": 4}, "blank is 4"),
        ({"delay_penalty": -1}, "delay_penalty must"),
        ({"fastemit": math.nan}, "fastemit must"),
    ],
)
def test_a_bad_argument_is_named(changed, message):
    given = {
        "logits": torch.zeros(1, 3, 3, 4),
        "transcript": ssvm.Transcript(torch.tensor([[1, 2]])),
    }
    with pytest.raises((TypeError, ValueError), match=message):
        ssvm.Transducer(**given | changed)


def test_a_bad_argument_of_pruned_is_named():
    encoded, predicted, said, frames = parts()
    for arguments, message in [
        ((encoded, predicted[:, 1:], torch.add, said), "predicted must have shape"),
        ((encoded, predicted, lambda x, y: x, said), "joiner's output must have shape"),
        ((encoded, predicted, torch.add, said, frames, 0, 1), "width must be at least 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            ssvm.Transducer.pruned(*arguments)


@pytest.mark.parametrize("name", ["targets", "logit_lengths", "target_lengths"])
def test_rnnt_loss_names_its_own_arguments(name):
    given = dict(
        zip(["logits", "targets", "logit_lengths", "target_lengths"], batch(), strict=True)
    )
    with pytest.raises(ValueError, match=f"^{name} holds"):
        rnnt_loss(**given | {name: given[name] + 99})
