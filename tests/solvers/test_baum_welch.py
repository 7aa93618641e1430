"""Extended Baum-Welch, against its formulas in the frames' own coordinates."""

import pytest
import torch
from torch.testing import assert_close

from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.scorers.moments import Gaussians, native_mixtures
from ssvm_torch.solvers.baum_welch import BaumWelch


def mixture():
    made = GaussianMixture(3, 4, components=2, covariance="diagonal")
    shares = torch.tensor([[0.3, 0.7], [1.0, 0.0], [0.5, 0.5], [0.9, 0.1]])
    made.assign(shares, torch.randn(4, 2, 3), torch.rand(4, 2, 3) + 0.5)
    return made


def by_the_book(scorer, x, posteriors, smoothing, damping):
    """Povey et al. (2008), with the least D found by bisection."""
    _, means, variances = (y.double() for y in scorer.moments())
    within = Gaussians.of(scorer).components(x).detach().softmax(1).mT.double()  # [T, C, M]
    weights = within * posteriors[..., None]
    counts = weights.sum(0)[..., None]
    firsts, seconds = (torch.einsum("tcm,tf->cmf", weights, x.double() ** k) for k in (1, 2))

    def updated(d):
        new = (firsts + d * means) / (counts + d)
        return new, (seconds + d * (variances + means**2)) / (counts + d) - new**2

    low = (-counts).clamp_min(0)
    high = low + 1e6
    for _ in range(70):
        middle = (low + high) / 2
        fits = (updated(middle)[1] > 0).all(-1, keepdim=True)
        low, high = low.where(fits, middle), middle.where(fits, high)
    return updated((smoothing + damping * (-weights).relu().sum(0)[..., None]).maximum(2 * high))


@pytest.mark.parametrize("native", [False, True])
@pytest.mark.parametrize(("smoothing", "damping"), [(100, 2), (1, 0.1)])
def test_an_update_is_that_of_the_paper(native, smoothing, damping):
    scorer, x = mixture(), torch.randn(60, 3)
    posteriors = torch.randn(60, 4).softmax(1) - torch.randn(60, 4).softmax(1)
    shares = scorer.moments()[0]
    wanted = by_the_book(scorer, x, posteriors, smoothing, damping)
    estimator = BaumWelch(scorer, smoothing, damping)
    for frames, part in zip(x.split(25), posteriors.split(25), strict=True):
        scores = native_mixtures(scorer).scores(frames) if native else scorer(frames[None])[0]
        estimator.add(scores, part)
    estimator.update()
    found = scorer.moments()
    assert_close(found[0], shares, atol=1e-5, rtol=0)
    for ours, theirs in zip(found[1:], wanted, strict=True):
        assert_close(ours[scorer.active], theirs[scorer.active], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("frozen", [False, True])
def test_each_iteration_raises_the_mutual_information(frozen):
    scorer, labels = mixture(), torch.randint(4, (200,))
    x = torch.randn(200, 3) + torch.randn(4, 3)[labels]
    scorer.scale.requires_grad_(not frozen)
    variances = scorer.moments()[2]
    estimator, losses = BaumWelch(scorer, 10, 2), []
    for _ in range(6):
        scores = scorer(x[None])[0]
        losses.append(torch.nn.functional.cross_entropy(scores, labels, reduction="sum"))
        estimator.add(scores, -torch.autograd.grad(losses[-1], scores)[0])
        estimator.update()
    assert (torch.stack(losses).diff() < 0).all()
    assert torch.allclose(scorer.moments()[2], variances, rtol=1e-4) == frozen
