import itertools

import pytest
import torch
from problems import Tiny
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.solvers import MixtureEstimator, Pegasos, Semidefinite


def test_one_gaussian_is_the_sample_mean_and_covariance():
    x, labels = torch.randn(600, 3) @ torch.randn(3, 3) + 2, torch.randint(-1, 2, (600,))
    mixture = GaussianMixture(3, 3)
    estimator = MixtureEstimator(mixture, smoothing=0)
    for block in zip(x.split(100), labels.split(100), strict=True):
        estimator.add(*block)
    estimator.update()
    for label, own in enumerate(
        [x[labels == 0], x[labels == 1], x[labels >= 0]]
    ):  # 2 has no frames
        normal = MultivariateNormal(own.mean(0), own.T.cov(correction=0) + 1e-4 * torch.eye(3))
        assert_close(mixture(x[None])[0, :, label], normal.log_prob(x), atol=1e-2, rtol=1e-3)


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_em_climbs_to_the_true_mixture(covariance):
    x = torch.cat([torch.randn(1500, 2) - 3, 0.5 * torch.randn(500, 2) + 2])
    estimator = MixtureEstimator(GaussianMixture(2, 1, 2, covariance), smoothing=0)
    likelihoods = []
    for step in range(40):
        estimator.add(x, torch.zeros(2000, dtype=torch.int64))
        likelihoods.append(estimator.update())
        if step == 0:
            estimator.split(2)
    assert all(b > a - 1e-5 for a, b in itertools.pairwise(likelihoods[1:]))
    counts, order = estimator.counts[0].sort()
    assert_close(counts.float(), torch.tensor([500.0, 1500]), atol=3, rtol=0)
    assert_close(
        estimator.means[0, order].float(), torch.tensor([[2.0, 2], [-3, -3]]), atol=0.1, rtol=0
    )


def test_pegasos_finds_the_optimum_of_a_tiny_svm():
    """With one frame and two labels the optimum can be found on a grid."""
    x, labels, strength = torch.randn(20, 1, 1).double(), torch.randint(2, (20, 1)), 0.3
    x += labels[..., None]
    weights = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = Pegasos([weights], 1 / strength, strength)
    for _ in range(500):
        optimizer.zero_grad()
        ssvm.hinge_loss(ssvm.Chain(x * weights, torch.zeros(2, 2)), labels).backward()
        optimizer.step()
    grid = torch.linspace(-2, 2, 4001).double()  # by symmetry the weights are (-w, w)
    margins = 2 * grid * (2 * labels - 1) * x[:, 0]
    best = grid[((1 - margins).clamp_min(0).mean(0) + strength * grid.square()).argmin()]
    assert_close(weights.detach(), torch.stack([-best, best]), atol=0.01, rtol=0)


def test_pegasos_is_pulled_towards_its_prior():
    weights = torch.tensor([3.0], requires_grad=True)
    optimizer = Pegasos([weights], 0.5, 2.0, prior="start")
    for _ in range(200):
        weights.grad = torch.ones(1)
        optimizer.step()
    assert weights.item() == pytest.approx(2.5, abs=1e-3)  # minimises w + (w - 3)^2


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_a_mixture_gives_its_moments_and_takes_back_old_labels(covariance):
    old, new = (GaussianMixture(3, n, 2, covariance).double() for n in (2, 3))
    old.scale.data += 0.2 * torch.randn_like(old.scale)
    new.level += 4
    x, again = torch.randn(1, 9, 3).double(), GaussianMixture(3, 2, 2, covariance).double()
    again.assign(*old.moments())
    assert (again(x) - old(x)).std(1).max() < 1e-4
    wanted = torch.cat([old(x), new(x)[..., 2:]], 2)
    new.restore(old)
    assert_close(new(x), wanted)


def semidefinite(covariance="full", **options):
    torch.manual_seed(0)
    model = Tiny(scorer=GaussianMixture(2, 2, covariance=covariance), count=12)
    solver = Semidefinite(model.problem(), trace_penalty=0.5, **options)
    return model, [solver.step()["primal"] for _ in range(1000) if not solver.done]


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_the_trace_penalty_is_on_the_precisions_alone(covariance):
    model, objectives = semidefinite(covariance, root_steps=15, projected_steps=0)
    space = model(list(range(12)))
    losses = ssvm.softmax_margin_loss(space, model.labels, exclude_reference=True, reduction="sum")
    assert objectives[-1] == pytest.approx(
        (losses + 0.5 * model.scorer.scale.square().sum()).item()
    )
    assert objectives[-1] < 0.9 * objectives[0]


def test_both_phases_reach_the_same_convex_optimum():
    roots = semidefinite(root_steps=80, projected_steps=0)[1]
    model, projected = semidefinite(root_steps=0, projected_steps=400, step_size=0.3)
    assert projected[-1] == pytest.approx(roots[-1], rel=0.01)
    assert torch.linalg.eigvalsh(model.scorer.forms()).min() > -1e-9


def test_projection_clips_the_eigenvalues():
    mixture, turn = GaussianMixture(2, 1).double(), torch.linalg.qr(torch.randn(3, 3).double())[0]
    mixture.project((turn * torch.tensor([2.0, -1, 0.5]) @ turn.T)[None, None])
    assert_close(mixture.forms()[0, 0], turn * torch.tensor([2.0, 0, 0.5]) @ turn.T)
