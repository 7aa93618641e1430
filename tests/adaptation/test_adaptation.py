"""Noise compensation and speaker transforms, on frames drawn from known models."""

import copy

import pytest
import torch

from ssvm_torch.adaptation.adaptive_training import AdaptiveTraining
from ssvm_torch.adaptation.speaker_training import SpeakerTransforms
from ssvm_torch.adaptation.vts import normalized, unnormalized
from ssvm_torch.errors import InputError
from ssvm_torch.features import LogMel, Mfcc
from ssvm_torch.recognizer import PhoneRecognizer
from ssvm_torch.recognizer.search import Search
from ssvm_torch.scorers.moments import Gaussians

LABELS = 12
PATH = "ssvm_torch.adaptation."


def recognizer(kind, covariance="diagonal", **options):
    scorer = {"_target_": "ssvm_torch.scorers.GaussianMixture", "components": 2}
    parts = {"encoder": None, "scorer": scorer | {"covariance": covariance}, "max_duration": None}
    front_end = {"num_coefficients": 4, "deltas": 1, "subtract_mean": False}
    model = PhoneRecognizer(
        {
            "features": {"_target_": "ssvm_torch.features.Mfcc"} | front_end,
            "model": parts | {"kind": "phones", "states_per_label": 1},
            "labels": list(map(str, range(LABELS))),
        }
    )
    model.set_adaptation({"_target_": PATH + kind} | options)
    model.normalize.mean[0], model.normalize.deviation[:4] = 50, 10
    variances = 0.02 + 0.03 * torch.rand(LABELS, 2, 8)
    model.scorer.assign(torch.rand(LABELS, 2).softmax(1), torch.randn(LABELS, 2, 8), variances)
    return model.requires_grad_(False)


def sample(gaussians, count):
    states = torch.randint(LABELS, (count,))
    chosen = torch.multinomial(gaussians.log_weights.softmax(1)[states], 1)[:, 0]
    means, variances = (x[states, chosen] for x in gaussians[1:])
    return means + variances.sqrt() * torch.randn_like(means), states


def likelihood(model, x, states, condition):
    scores = model.adaptation.scores(model, x, condition)
    return scores.gather(1, states[:, None]).mean().item()


def noise(level=50.0):
    condition = torch.cat([3 * torch.randn(2, 4), torch.tensor([[4.0] * 4, [0.04] * 4])])
    condition[0, 0] += level
    return condition


def test_moments_score_as_the_mixture_does():
    mixture, x = recognizer("Vts").scorer, torch.randn(5, 8)
    mixture.shift += 0.1 * torch.randn_like(mixture.shift)  # no longer a density
    mixture.active[3, 1] = False
    torch.testing.assert_close(Gaussians.of(mixture).scores(x), mixture(x), rtol=1e-4, atol=1e-3)


def test_leaving_out_unused_components_changes_no_score_or_gradient():
    model, x, condition = recognizer("Vts"), torch.randn(1100, 8), noise()
    model.scorer.active[3, 1] = model.scorer.active[7, 0] = False
    clean = Gaussians(*(part.clone().requires_grad_() for part in Gaussians.of(model.scorer)))
    everyone = model.adaptation.compensate(unnormalized(clean, model.normalize), condition)[0]
    wanted = normalized(everyone, model.normalize).components(x).logsumexp(1)
    found = model.adaptation.adapt(model, clean, x, condition)[0].scores(x)
    results = [(y, *torch.autograd.grad(y.mean(), clean)) for y in (found, wanted)]
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-3)


def test_the_cepstral_matrix_is_the_front_ends():
    samples, options = (
        0.1 * torch.randn(4000),
        {"num_bins": 23, "deltas": 0, "subtract_mean": False},
    )
    mfcc = Mfcc(**options)
    made = LogMel(**options)(samples) @ mfcc.cepstral_matrix().T
    torch.testing.assert_close(made, mfcc(samples), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("exponent", [0.5, 1])
def test_the_jacobian_matches_finite_differences(exponent):
    vts, points = recognizer("Vts", exponent=exponent).adaptation, 8 * torch.randn(3, 4).double()
    jacobian, identity = vts.mismatch(*points)[1], torch.eye(4, dtype=torch.float64)
    assert 0.05 < jacobian.trace() / 4 < 0.95
    for which, wanted in enumerate([jacobian, identity - jacobian, jacobian]):  # x, n and h
        ahead, behind = (
            vts.mismatch(*(x + step * identity * (i == which) for i, x in enumerate(points)))[0]
            for step in (1e-5, -1e-5)
        )
        torch.testing.assert_close((ahead - behind).T / 2e-5, wanted)


def test_the_mismatch_adds_powers():
    vts, (clean, added) = recognizer("Vts").adaptation, 8 * torch.randn(2, 4).double()
    powers = (clean @ vts.to_energies).exp() + (added @ vts.to_energies).exp()
    torch.testing.assert_close(vts.mismatch(clean, added, 0)[0], powers.log() @ vts.to_cepstra)


def test_compensated_moments_match_those_of_noisy_samples():
    vts, condition = recognizer("Vts").adaptation, noise(0).double()
    condition[2:] = 0.1
    clean = Gaussians(
        torch.zeros(1), 3 * torch.randn(1, 8).double(), 0.1 * torch.ones(1, 8).double()
    )
    x, n = 0.1**0.5 * torch.randn(2, 100_000, 8).double()
    x, n = x + clean.means, n + torch.cat([condition[0], torch.zeros(4)])
    # A delta is the change over a short time.
    now, later = (
        vts.mismatch(x[:, :4] + t * x[:, 4:], n[:, :4] + t * n[:, 4:], condition[1])[0]
        for t in (0, 1e-6)
    )
    noisy, wanted = vts.compensate(clean, condition)[0], torch.cat([now, (later - now) / 1e-6], 1)
    torch.testing.assert_close(noisy.means[0], wanted.mean(0), rtol=0, atol=0.03)
    torch.testing.assert_close(noisy.variances[0], wanted.var(0), rtol=0.1, atol=0)


def test_noise_and_channel_are_recovered():
    model, true = recognizer("Vts", rounds=8, steps=3, prior_frames=0), noise()
    x, states = sample(
        model.adaptation.adapt(model, Gaussians.of(model.scorer), None, true)[0], 3000
    )
    found = model.adaptation.condition(model, x, lambda _: states)
    assert likelihood(model, x, states, found) > likelihood(model, x, states, true) - 0.01
    torch.testing.assert_close(found[:2], true[:2], rtol=0, atol=0.7)


def test_the_channels_prior_counts_as_so_many_frames():
    """Far above the noise, the channel is a plain offset, whose best estimate has a closed form."""
    model, start = recognizer("Vts", prior_frames=30), noise(-500)
    model.scorer.assign(
        torch.ones(LABELS, 2) / 2, torch.zeros(LABELS, 2, 8), torch.ones(LABELS, 2, 8)
    )
    x, states = torch.full((10, 8), 0.5), torch.zeros(10, dtype=torch.int64)
    observed = x * model.normalize.deviation + model.normalize.mean
    statistics = Gaussians.of(model.scorer).statistics(x, states, observed)
    channel = model.adaptation.refine(model, statistics, start)[1]
    assert channel.tolist() == pytest.approx([5 * 10 / (10 + 30)] * 4, abs=0.01)


def test_the_first_estimate_of_the_noise_is_from_both_ends():
    model, x = recognizer("Vts", rounds=0, edge_frames=2), torch.full((9, 8), 100.0)
    x[[0, 1, 7, 8]] = torch.tensor([1.0, 2, 3, 6])[:, None]  # mean 3, variance 14 / 3
    wanted = torch.tensor([[80, 30, 30, 30], [0] * 4, [1400 / 3] * 4, [14 / 3] * 4])
    torch.testing.assert_close(model.adaptation.condition(model, x), wanted)


def test_adaptive_training_finds_the_clean_gaussians():
    model = recognizer("Vts", rounds=4)
    true, recordings = Gaussians.of(model.scorer), []
    for level in (20, 30, 40, 45) * 2:
        condition = noise(level) * torch.tensor([1, 0, 1, 1])[:, None]
        recordings.append(sample(model.adaptation.adapt(model, true, None, condition)[0], 600))
    moved = true.means + 0.15 * torch.randn_like(true.means)
    model.scorer.assign(true.log_weights.softmax(1), moved, 2 * true.variances)
    training, likelihoods = AdaptiveTraining(model, model.adaptation, 3), []
    for _ in range(4):
        for key, (x, states) in enumerate(recordings):
            training.add(key, x, lambda _, states=states: states)
        likelihoods.append(training.update())
    found = Gaussians.of(model.scorer)
    assert likelihoods == sorted(likelihoods)
    # The few Gaussians that lie under the noise in every recording cannot be found.
    assert (found.means - true.means).abs().median() < 0.4 * (moved - true.means).abs().median()
    assert (found.variances / true.variances).median().item() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("kind", ["Mllr", "ConstrainedMllr"])
def test_a_speaker_transform_is_recovered_without_labels(kind):
    model = recognizer(kind, rounds=3, prior_frames=0.01)
    clean, true = Gaussians.of(model.scorer), torch.eye(8, 9) + 0.04 * torch.randn(8, 9)
    if kind == "Mllr":
        x, states = sample(clean._replace(means=clean.means @ true[:, :8].T + true[:, 8]), 4000)
    else:
        x, states = sample(clean, 4000)
        x = torch.linalg.solve(true[:, :8], (x - true[:, 8]).T).T
    found = model.adaptation.for_speaker(model, x.split(1500))
    torch.testing.assert_close(found, true, rtol=0, atol=0.03)
    for other in [true, *(found + 0.002 * torch.randn(10, 8, 9))]:
        assert likelihood(model, x, states, found) > likelihood(model, x, states, other)


@pytest.mark.parametrize("kind", ["Mllr", "ConstrainedMllr"])
def test_a_few_frames_barely_move_the_transform(kind):
    model = recognizer(kind, prior_frames=1000)
    before = copy.deepcopy(model.state_dict())
    few = sample(Gaussians.of(model.scorer), 3)[0] + 0.3
    model.fit_speaker([few * model.normalize.deviation + model.normalize.mean])
    assert 0 < (model.adaptation.transform - torch.eye(8, 9)).abs().max() < 0.02
    torch.testing.assert_close(model.state_dict(), before)
    model.adapt_to([])
    assert torch.equal(model.adaptation.transform, torch.eye(8, 9))


@pytest.mark.parametrize("samples", [0, 1, 200, 8000])
def test_silence_and_scraps_of_audio_are_compensated(samples):
    model = recognizer("Vts")
    features = model.front_end(torch.zeros(samples))
    emissions = model.first_pass(features).emissions
    assert emissions.shape == (len(features), LABELS)
    assert emissions.isfinite().all()


def test_what_cannot_be_adapted_is_named():
    with pytest.raises(InputError, match="covariance=diagonal"):
        recognizer("Mllr", "full")
    with pytest.raises(InputError, match="rounds must be"):
        recognizer("Vts", rounds=-1)


@pytest.mark.parametrize("kind", ["Mllr", "ConstrainedMllr"])
def test_a_transform_takes_its_beam_its_first_frames_and_the_present_gaussians(kind, monkeypatch):
    model, calls = recognizer(kind, beam=7.0, max_frames=250), []
    search = Search.adapted_states

    def spy(self, gaussians, recordings, beam, *rest):
        calls.append((list(map(len, recordings)), beam))
        return search(self, gaussians, recordings, beam, *rest)

    monkeypatch.setattr(Search, "adapted_states", spy)
    x = sample(Gaussians.of(model.scorer), 600)[0] + 0.1
    model.adaptation.for_speaker(model, x.split(200))
    assert calls == [([200, 50], 7.0)] * 2
    model.scorer.shift[..., 0] += 0.5
    found = model.adaptation.for_speaker(model, x.split(200))
    model.set_adaptation({"_target_": PATH + kind})
    assert torch.equal(found, model.adaptation.for_speaker(model, x[:250].split(200)))
    with pytest.raises(InputError, match="max_frames must be"):
        recognizer(kind, max_frames=0)


def test_early_rounds_decode_less_and_each_round_takes_its_steps(monkeypatch):
    model, sizes = recognizer("ConstrainedMllr", rounds=3, first_frames=120, steps=2), []
    estimate = model.adaptation.estimate

    def spy(transform, gaussians, recordings, states):
        sizes.append(list(map(len, states)))
        return estimate(transform, gaussians, recordings, states)

    monkeypatch.setattr(model.adaptation, "estimate", spy)
    model.adaptation.for_speaker(model, sample(Gaussians.of(model.scorer), 300)[0].split(100))
    assert sizes == 4 * [[100, 20]] + 2 * [[100, 100, 100]]


def test_training_speakers_get_their_own_transforms_from_no_more_frames_than_needed():
    model, true = recognizer("Mllr"), torch.eye(8, 9) + 0.04 * torch.randn(2, 8, 9)
    model.set_adaptation(None)
    clean, states = sample(Gaussians.of(model.scorer), 4000)
    spoken = {
        key: torch.linalg.solve(w[:, :8], (clean - w[:, 8]).T).T
        for key, w in zip("ab", true, strict=True)
    }

    def pairs(key):
        yield torch.full((5, 8), torch.nan), torch.full((5,), -1)
        yield from zip(spoken[key].split(1000), states.split(1000), strict=True)
        pytest.fail("read too far")

    transforms = SpeakerTransforms(model, prior_frames=0.01, max_frames=3500)
    for _ in range(3):
        transforms.update([("a", pairs("a")), ("silent", []), ("b", pairs("b"))])
    restored = SpeakerTransforms(model)
    restored.load_state_dict(transforms.state_dict())
    wanted = dict(zip("ab", true, strict=True))
    torch.testing.assert_close(restored.state_dict(), wanted, rtol=0, atol=0.03)
    assert (restored.apply("b", spoken["b"]) - clean).abs().mean() < 0.02
    assert restored.log_determinant("a") == pytest.approx(true[0, :, :8].logdet().item(), abs=0.03)
    assert torch.equal(restored.apply("silent", clean), clean)
