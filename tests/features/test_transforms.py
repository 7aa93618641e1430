"""Spliced projections, LDA and the semi-tied transform, against direct computations."""

import copy

import numpy as np
import pytest
import scipy.linalg
import torch

from ssvm_torch.features import Splice, SplicedProjection
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.scorers.moments import AlignedGaussians, Gaussians, weighted_products
from ssvm_torch.solvers import DiscriminantAnalysis, MixtureEstimator, SemiTied


def correlated(count, classes=8, size=5):
    """Two clusters for each class, which one matrix would make diagonal."""
    labels, halves = torch.randint(classes, (count,)), torch.randint(2, (count,))
    means, spreads = 2 * torch.randn(classes, 2, size), 0.2 + torch.rand(classes, 2, size)
    x = means[labels, halves] + spreads[labels, halves] * torch.randn(count, size)
    return x @ (torch.eye(size) + 0.25 * torch.randn(size, size)), labels


def fitted(x, labels, covariance="diagonal"):
    mixture = GaussianMixture(x.shape[1], int(labels.max()) + 1, 3, covariance)
    estimator = MixtureEstimator(mixture.requires_grad_(False), smoothing=0)  # pure likelihood
    for _ in range(8):
        estimator.add(x, labels)
        estimator.update()
        estimator.split(2)
    return estimator


def likelihood(mixture, x, labels):
    """In float64, since a step near convergence gains less than float32 can show."""
    scores = copy.deepcopy(mixture).double()(x[None].double())[0]
    return scores.gather(1, labels[:, None]).mean().item()


@pytest.mark.parametrize(("frames", "context"), [(0, 2), (1, 4), (3, 4), (11, 2), (5, 0)])
def test_a_projection_splices_as_splice_does_and_ignores_padding(frames, context):
    encoder, x = SplicedProjection(6, context, columns=2, output_size=2), torch.randn(3, frames, 6)
    torch.testing.assert_close(encoder(x), x[..., :2])
    encoder.matrix.normal_()
    lengths = torch.tensor([frames, frames // 2, 0])
    found = encoder(x, lengths)
    assert found.shape == (3, frames, 2)
    if frames:
        assert torch.equal(encoder.spliced(x, lengths), Splice(2, context)(x[..., :2], lengths))
    torch.testing.assert_close(found[1:2, : frames // 2], encoder(x[1:2, : frames // 2]))


@pytest.mark.parametrize("options", [{"context": -1}, {"columns": 14}, {"output_size": 118}])
def test_a_projection_names_a_wrong_size(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        SplicedProjection(13, **options)


def test_lda_solves_the_generalised_eigenproblem_from_shared_frames():
    x, labels = correlated(6000)
    analysis, other = DiscriminantAnalysis(5, 10), DiscriminantAnalysis(5, 10)
    analysis.add(x[:5000], labels[:5000])
    other.add(x[5000:], labels[5000:])
    other.add(torch.full((2, 5), torch.nan), torch.tensor([-1, -1]))
    for total, part in zip(analysis.sums, other.sums, strict=True):
        total += part
    centres = torch.stack([x[labels == c].double().mean(0) for c in range(8)])[labels]
    within, between = (np.cov(y.numpy().T, bias=True) for y in (x - centres, centres))
    wanted = scipy.linalg.eigh(between, within)[1].T[::-1][:3]
    wanted = wanted * np.sign(wanted[range(3), abs(wanted).argmax(1)])[:, None]
    np.testing.assert_allclose(analysis.solve(3), wanted, atol=1e-5)


@pytest.mark.parametrize("count", [0, 1, 2, 3, 500])
def test_lda_is_safe_on_few_frames_few_classes_and_repeated_features(count):
    x, labels = correlated(count, classes=2)
    x = torch.cat([x, x[:, :1], torch.full_like(x[:, :1], 0.3)], 1)
    analysis = DiscriminantAnalysis(7, 2)
    analysis.add(x, labels)
    matrix = analysis.solve(5)
    assert torch.linalg.matrix_rank(matrix.double()) == 5 and matrix.abs().max() < 1e5
    if count == 500:
        centred = x - torch.stack([x[labels == c].mean(0) for c in range(2)])[labels]
        found = (matrix @ centred.T).cov(correction=0)
        torch.testing.assert_close(found, torch.eye(5), atol=1e-3, rtol=0)


def test_aligned_gaussians_agree_with_gathered_ones():
    x, labels = correlated(1500)
    gaussians = Gaussians.of(fitted(x, labels).mixture)
    aligned, shares = AlignedGaussians(gaussians), gaussians.posteriors(x, labels)
    torch.testing.assert_close(aligned.posteriors(x, labels), shares, atol=1e-4, rtol=0)
    weights = shares[..., None] / gaussians.variances[labels]
    wanted = weights.sum(1), (weights * gaussians.means[labels]).sum(1)
    torch.testing.assert_close(aligned.expected(shares, labels), wanted)
    x, weights = torch.randn(700, 12).double(), torch.rand(700, 3).double()
    wanted = torch.einsum("nf,ni,nj->fij", weights, x, x)
    torch.testing.assert_close(weighted_products(x, weights), wanted)


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_the_e_step_agrees_with_a_sum_over_frames(covariance):
    x, labels = correlated(3000)
    estimator = fitted(x, labels, covariance)
    mixture, kept = estimator.mixture, (labels != 3) & (torch.rand(3000) < 0.9)
    estimator.add(x[:0], labels[:0])
    estimator.add(x.where(kept[:, None], torch.nan), labels.where(kept, -1))
    statistics, own = mixture.statistics(x[kept].double()), labels[kept]
    scores = (mixture.weights()[own].double() @ statistics[..., None])[..., 0] + mixture.level
    scores = scores.where(mixture.active[own], -torch.inf)
    parts = scores.softmax(1)[..., None] * statistics[:, None]
    wanted = torch.zeros_like(estimator.sums).index_add(0, own, parts)
    torch.testing.assert_close(estimator.sums, wanted)
    torch.testing.assert_close(estimator.log_likelihood, scores.logsumexp(1).sum())


def test_a_semi_tied_step_is_a_stationary_point_of_its_objective():
    x, labels = correlated(20000)
    mixture = fitted(x, labels).mixture
    x += 0.2  # so that the means are not those of the frames
    semi_tied, gaussians = SemiTied(mixture), Gaussians.of(mixture)
    assert torch.equal(semi_tied.solve(), torch.eye(5))
    semi_tied.add(x, labels)
    shares, residuals = gaussians.posteriors(x, labels), x[:, None] - gaussians.means[labels]

    def slope(matrix):
        distances = (residuals @ matrix.requires_grad_().T).square() / gaussians.variances[labels]
        objective = matrix.slogdet()[1] - (shares * distances.sum(2)).sum(1).mean() / 2
        return torch.autograd.grad(objective, matrix)[0].abs().max()

    assert slope(semi_tied.solve()) < 0.01 * slope(torch.eye(5))


def test_semi_tied_steps_raise_the_likelihood_with_the_determinant():
    x, labels = correlated(6000)
    estimator, volume = fitted(x, labels), 0.0
    curve = [likelihood(estimator.mixture, x, labels)]
    for _ in range(4):
        semi_tied = SemiTied(estimator.mixture)
        semi_tied.add(x, labels)
        estimator.transform(matrix := semi_tied.solve())
        x, volume = x @ matrix.T, volume + matrix.slogdet()[1].item()
        curve.append(likelihood(estimator.mixture, x, labels) + volume)
        estimator.add(x, labels)
        estimator.update()
        curve.append(likelihood(estimator.mixture, x, labels) + volume)
    assert curve == sorted(curve) and curve[-1] > curve[0] + 0.2


def test_moved_full_gaussians_give_moved_frames_the_same_density():
    x, labels = correlated(2000)
    estimator, matrix = fitted(x, labels, "full"), torch.eye(5) + 0.2 * torch.randn(5, 5)
    before = likelihood(estimator.mixture, x, labels)
    estimator.transform(matrix)
    after = likelihood(estimator.mixture, x @ matrix.T, labels) + matrix.slogdet()[1].item()
    assert after == pytest.approx(before, abs=1e-3)
    with pytest.raises(ValueError, match="invertible"):
        estimator.transform(torch.zeros(5, 5))


def test_a_semi_tied_transform_of_one_frame_stays_near_the_identity():
    x, labels = correlated(2000)
    semi_tied = SemiTied(fitted(x, labels).mixture)
    semi_tied.add(x[:1], labels[:1])
    assert torch.linalg.cond(semi_tied.solve()) < 3
    with pytest.raises(ValueError, match="labels must be below 8"):
        semi_tied.add(x, labels + 1)
    with pytest.raises(ValueError, match=r"shapes \[N, 5\]"):
        semi_tied.add(x[:, :4], labels)
