"""Cutting planes and Frank-Wolfe against a general QP solver; latent references; kernels."""

import copy
import io
import itertools
from functools import partial

import numpy as np
import pytest
import torch
from problems import LABELS, Tiny
from torch import nn
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.features import Nystrom, RandomFeatures
from ssvm_torch.features.kernels import Kernel
from ssvm_torch.scorers import GaussianMixture, KernelExpansion, Linear, Tdnn
from ssvm_torch.solvers import (
    ConfidenceWeighted,
    FrankWolfe,
    NSlack,
    OneSlack,
    PassiveAggressive,
    Perceptron,
    Semidefinite,
)

SOLVERS = {
    "one_slack": OneSlack,
    "cached": partial(OneSlack, cache_size=3, patience=5),
    "n_slack": NSlack,
    "parallel": partial(NSlack, parallel=True),
    "frank_wolfe": partial(FrankWolfe, cache_size=2),
}


@pytest.fixture(params=SOLVERS)
def make(request):
    return SOLVERS[request.param]


@pytest.mark.parametrize("kind", ["chain", "segments", "graph", "lattice"])
def test_the_optimum_is_a_general_solvers(make, kind):
    model = Tiny(kind)
    objective, weights = model.optimum(0.7)
    solver = make(model.problem(batches=[[0, 3], [4, 1, 2]]), C=0.7, tolerance=1e-10)
    while not solver.done:
        report = solver.step()
        assert report["dual"] - 1e-9 <= objective <= report["primal"] + 1e-9
        assert solver.steps < 1000
    assert report["primal"] == pytest.approx(objective, abs=1e-6)
    np.testing.assert_allclose(model.vector(), weights, atol=1e-4)


@pytest.mark.parametrize("fixed", [False, True], ids=["single", "latent"])
def test_the_margin_and_the_cost_reach_the_objective(make, fixed):
    model, cost = Tiny("segments" if fixed else "chain"), np.array([[0, 0.4], [2.5, 0]])
    if fixed:  # only the first example's labels hide a boundary, so the fixed paths are known
        model.labels[:] = torch.arange(4) % 2
        model.labels[0], model.lengths[0] = 1, 2
        model.x[0] = 0
        model.transitions.data[1, 1] = -1  # so that it starts as one segment
    problem = model.problem(lambda i: model.labels[i], margin=0.6, cost=torch.tensor(cost))
    report = make(problem, C=0.7, tolerance=1e-8, max_rounds=1).solve()
    assert bool(problem.anchors) == fixed
    objective, weights = model.optimum(0.7, cost=0.6 * cost)
    assert report["primal"] == pytest.approx(objective, abs=1e-5)
    np.testing.assert_allclose(model.vector(), weights, atol=1e-3)


@pytest.mark.parametrize("named", [False, True])
def test_a_prior_with_a_mean(make, named):
    model = Tiny()
    for x in model.parameters():
        nn.init.normal_(x)
    weights = model.optimum(0.3, model.vector())[1]
    prior = copy.deepcopy(model.state_dict()) if named else "start"
    make(model.problem(prior=prior), C=0.3, tolerance=1e-10).solve()
    np.testing.assert_allclose(model.vector(), weights, atol=1e-4)


@pytest.mark.parametrize("reference", ["unknown", "frames", "transcript"])
def test_the_concave_convex_objective_never_rises(make, reference):
    model = Tiny("segments" if reference == "frames" else "chain", count=12, frames=7)
    partial_labels = model.labels.masked_fill(torch.rand(12, 7) < 0.4, -1)
    references = {
        "unknown": lambda i: partial_labels[i],
        "frames": lambda i: model.labels[i],
        "transcript": lambda i: ssvm.Transcript(torch.tensor([[0, 1]] * len(i))),
    }
    nn.init.normal_(model.scorer.weight)
    if reference == "transcript":  # the features show where the boundary truly lies
        model.lengths[:] = 7
        model.x += (
            2.0 * (torch.arange(7) > torch.randint(6, (12, 1)))[..., None]
            - 1
            - model.labels[..., None]
        )
    solver = make(model.problem(references[reference]), C=0.5, tolerance=1e-4, max_rounds=30)
    primals = [solver.step()["primal"] for _ in range(2000) if not solver.done]
    assert solver.done
    assert solver.rounds[-1] < solver.rounds[0] - 1e-3
    assert all(b <= a + 1e-9 for a, b in itertools.pairwise(primals))
    if reference != "transcript":  # whose cost depends on the path that is held
        everyone = list(range(12))
        hinge = ssvm.hinge_loss(model(everyone), references[reference](everyone), reduction="sum")
        latent = (model.vector() ** 2).sum() / 2 + 0.5 * hinge.item()
        assert latent == pytest.approx(solver.primal, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "scorer"),
    [
        *[(x, None) for x in (*SOLVERS.values(), ConfidenceWeighted)],
        *[(x, KernelExpansion(2, LABELS, budget=9)) for x in (OneSlack, PassiveAggressive)],
        (partial(Semidefinite, root_steps=4), GaussianMixture(2, LABELS)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*max_steps")
def test_a_solver_goes_on_from_its_saved_state(make, scorer):
    first, second = (Tiny("segments", copy.deepcopy(scorer)) for _ in range(2))
    whole, resumed = (make(x.problem(lambda i, x=x: x.labels[i])) for x in (first, second))
    whole.solve(2)
    torch.save([first.state_dict(), whole.state_dict()], file := io.BytesIO())
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    second.load_state_dict(weights)
    resumed.load_state_dict(state)
    assert whole.solve(4) == resumed.solve(4)
    assert_close(first.state_dict(), second.state_dict(), atol=0, rtol=0)


class Squares(Linear):
    """Linear in the features whose inner product is (x . z + 1)^2."""

    def forward(self, x, lengths=None):
        z = nn.functional.pad(x, (0, 1), value=1.0)
        return super().forward((z[..., None] * z[..., None, :]).flatten(-2))


@pytest.mark.parametrize("kind", ["chain", "segments"])
@pytest.mark.parametrize(
    "make", [partial(OneSlack, C=0.3, tolerance=1e-10), PassiveAggressive, Perceptron]
)
@pytest.mark.parametrize("kernel", ["linear", "polynomial"])
def test_a_kernel_equals_its_explicit_features(kernel, make, kind):
    explicit = Tiny(kind, Squares(9, LABELS, False) if kernel == "polynomial" else None)
    dual, reports = Tiny(kind, KernelExpansion(2, LABELS, kernel, gamma=1.0)), []
    for model in (explicit, dual):
        model.transitions.data += torch.tensor([[0.011, 0.023], [0.037, 0.005]])  # breaks ties
        solver = make(model.problem())
        reports.append(solver.solve(1000 if isinstance(solver, OneSlack) else 3))
    assert reports[1] == pytest.approx(reports[0], abs=1e-6)
    unseen = torch.randn(1, 6, 2).double()
    assert_close(dual.scorer(unseen), explicit.scorer(unseen), atol=1e-3, rtol=1e-3)


def test_a_budget_gives_the_best_model_on_its_support():
    dual, features = Tiny(scorer=KernelExpansion(2, LABELS, budget=4)), Nystrom(2, 4).double()
    report = OneSlack(dual.problem(), tolerance=1e-7).solve()
    assert len(dual.scorer.support) == 4
    features.fit(dual.scorer.support)
    explicit = Tiny(scorer=Linear(4, LABELS, bias=False))
    explicit.x = features(dual.x)
    assert report["primal"] == pytest.approx(explicit.optimum(1.0)[0], rel=1e-4)


@pytest.mark.parametrize("kind", ["rbf", "laplacian"])
def test_the_feature_maps_approximate_their_kernel(kind, monkeypatch):
    x = torch.randn(30, 3)
    wanted = (-0.3 * (x[:, None] - x).norm(dim=2) ** (2 if kind == "rbf" else 1)).exp()
    monkeypatch.setattr("ssvm_torch.features.kernels._BLOCK", 7 * 512)
    assert_close(Kernel(kind, 0.3).times(x, x, torch.eye(30)), wanted)
    nystrom = Nystrom(3, 40, kind, 0.3)
    nystrom.fit(x)
    for features, tolerance in [(nystrom(x), 1e-3), (RandomFeatures(3, 20000, kind, 0.3)(x), 0.04)]:
        assert_close(features @ features.T, wanted, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("scorer", "message"),
    [
        (GaussianMixture(2, LABELS), "not linear in scorer.scale"),
        (Tdnn(2, LABELS, 3), "not linear in scorer"),
    ],
)
@pytest.mark.parametrize("make", [OneSlack, NSlack, FrankWolfe, Perceptron])
def test_a_scorer_that_is_not_linear_is_refused(make, scorer, message):
    model = Tiny(scorer=scorer)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=message):
        make(model.problem()).step()
    assert_close(model.state_dict(), before, atol=0, rtol=0)


def test_a_frozen_network_under_a_linear_layer_is_taken():
    model = Tiny(scorer=Tdnn(2, LABELS, 3).requires_grad_(False))
    model.scorer.output.requires_grad_()
    before = copy.deepcopy(model.state_dict())
    report = OneSlack(model.problem()).solve()
    assert 0 <= report["gap"] <= 0.01 * report["primal"]
    moved = {name for name, x in model.state_dict().items() if not torch.equal(x, before[name])}
    assert moved == {name for name, x in model.named_parameters() if x.requires_grad}
    square = sum(x.square().sum() for x in model.parameters() if x.requires_grad)
    hinge = ssvm.hinge_loss(model(list(range(5))), model.labels, reduction="sum")
    assert report["primal"] == pytest.approx((square / 2 + hinge).item())


def test_what_is_wrong_is_named():
    model = Tiny()
    with pytest.raises(ValueError, match="C must be a number above 0"):
        NSlack(model.problem(), C=0)
    with pytest.raises(ValueError, match="batches must hold each index once"):
        model.problem(batches=[[0, 1]])
    with pytest.raises(ValueError, match="NSlack needs explicit features"):
        NSlack(Tiny(scorer=KernelExpansion(2, LABELS)).problem())
    model.x[3, 0, 0] = torch.nan
    with pytest.raises(ValueError, match="example 3: its scores are NaN"):
        OneSlack(model.problem()).solve()
