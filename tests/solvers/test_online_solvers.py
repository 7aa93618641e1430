"""Each update against a numerical solution of its paper's problem, or a worked example."""

import numpy as np
import pytest
import torch
from problems import Tiny
from scipy.optimize import minimize
from torch import nn

import ssvm_torch as ssvm
from ssvm_torch.solvers import ConfidenceWeighted, PassiveAggressive, Perceptron, Problem


def one_update(make, **options):
    """The solver, the weights before and after, the features' difference and the frame distance."""
    model = Tiny(count=1, frames=9)
    model.scorer.weight.data = torch.tensor([[0.3, 0.2], [-0.1, -0.4]]).double()
    before, length = model.vector(), int(model.lengths[0])
    right, decoded = model.labels[0, :length], model([0]).viterbi().labels[0, :length]
    difference = model.features(0, right, right) - model.features(0, decoded, decoded)
    solver = make(model.problem(), **options)
    solver.step()
    assert (right != decoded).any()
    return solver, before, model.vector(), difference, int((right != decoded).sum())


def argmin(function, start):
    return minimize(function, start, method="BFGS", jac="3-point", options={"gtol": 1e-9}).x


@pytest.mark.parametrize("C", [0.01, 100])
def test_passive_aggressive_solves_its_projection(C):
    _, before, after, d, distance = one_update(PassiveAggressive, C=C)
    limits = [lambda z: z[:-1] @ d - distance + z[-1], lambda z: z[-1]]
    found = minimize(
        lambda z: ((z[:-1] - before) ** 2).sum() / 2 + C * z[-1],
        np.append(before, 50),
        constraints=[{"type": "ineq", "fun": x} for x in limits],
        options={"ftol": 1e-13},
    )
    np.testing.assert_allclose(after, found.x[:-1], atol=1e-5)


@pytest.mark.parametrize("variant", ["diag", "approx"])
def test_diag_and_approx_solve_their_bound(variant):
    """Crammer and Lee's (5) and (6). The closed forms take half of the C printed there."""
    C, model = 0.4, Tiny()
    solver, sigma = (
        ConfidenceWeighted(model.problem(), C=C, variant=variant),
        np.linspace(0.2, 2, 8),
    )
    solver.variances, d, loss = torch.tensor(sigma), np.random.default_rng(0).normal(size=8), 1.7
    move = solver._update(torch.tensor(d), loss)
    best = argmin(lambda m: m @ (m / sigma) / 2 + C / 2 * max(loss - m @ d, 0) ** 2, np.zeros(8))
    np.testing.assert_allclose(move, best, atol=1e-5)

    def matrix(flat):
        return np.diag(flat) if variant == "diag" else flat.reshape(8, 8)

    def bound(flat):
        a = matrix(flat)
        change = np.trace((a - np.eye(8)).T @ np.diag(1 / sigma) @ (a - np.eye(8)) @ np.diag(sigma))
        return change / 2 + C / 2 * d @ a @ np.diag(sigma) @ a.T @ d

    a = matrix(argmin(bound, np.ones(8 if variant == "diag" else 64)))
    np.testing.assert_allclose(solver.variances, np.diag(a @ np.diag(sigma) @ a.T), atol=1e-5)


def test_match_on_a_worked_example():
    """d = (1, 2, 0, ...) and C = 1 give d' S d = 5, and so beta = (1 + 5)^2 / (5 + 2) = 36 / 7."""
    solver = ConfidenceWeighted(Tiny().problem(), variant="match")
    move = solver._update(torch.tensor([1.0, 2, 0, 0, 0, 0, 0, 0]).double(), 3.0)
    assert move[:3].tolist() == pytest.approx([21 / 36, 42 / 36, 0])
    assert solver.variances[:3].tolist() == pytest.approx([29 / 36, 8 / 36, 1])


def test_the_perceptron_and_its_tolerance():
    solver, before, after, d, distance = one_update(Perceptron)
    np.testing.assert_allclose(after, before + d)
    assert solver.report() == {"distance": distance}
    np.testing.assert_array_equal(one_update(Perceptron, tolerance=distance)[2], before)


def test_averaging_and_the_best_epoch():
    plain, averaged, seen = Tiny(count=1, frames=9), Tiny(count=1, frames=9), []
    errors = iter([3, 1, 2])
    solver = Perceptron(plain.problem(), average=False)
    solver.solve(3, lambda: seen.append(plain.vector()) or next(errors))
    np.testing.assert_allclose(plain.vector(), seen[1])
    Perceptron(averaged.problem()).solve(3)
    np.testing.assert_allclose(averaged.vector(), np.mean(seen, 0))


@pytest.mark.parametrize("steps_per_pass", [1, 2, 3])
def test_the_average_is_over_every_example_of_every_pass(steps_per_pass):
    plain, averaged = Tiny(frames=9), Tiny(frames=9)
    for model in (plain, averaged):
        model.scorer.weight.data = torch.tensor([[0.3, 0.2], [-0.1, -0.4]]).double()
        model.transitions.data = torch.tensor([[0.011, 0.023], [0.037, 0.005]]).double()
    weights, seen = plain.vector(), []
    for i in [*range(5)] * 2:
        differences = [d for d, _ in plain.constraints(i, np.eye(2))]
        weights = weights + 0.3 * min(differences, key=lambda d: weights @ d)  # the best path's
        seen.append(weights)
    solver = Perceptron(averaged.problem(), C=0.3, seed=None, steps_per_pass=steps_per_pass)
    solver.solve(2 * steps_per_pass)
    np.testing.assert_allclose(averaged.vector(), np.mean(seen, 0))


def test_edits_count_labels_or_a_graphs_words():
    model, said = nn.Linear(1, 1), torch.tensor([[0, 0, 1, 1, 2, 2]])
    heard = 9 * nn.functional.one_hot(torch.tensor([[0, 2, 2, 2, 2, 2]]), 3)
    arcs = torch.tensor([[0, 0, 0, -1], [0, 0, 1, 7], [0, 0, 2, 8]])
    for space, wanted in [
        (lambda: ssvm.Chain(heard + model.bias, torch.zeros(3, 3)), 1),  # 0 1 2 against 0 2
        (lambda: ssvm.Graph(heard + model.bias, arcs, torch.zeros(3)), 3),  # 7 7 8 8 against 8 x 5
    ]:
        problem = Problem(model, lambda _, space=space: (space(), said), 1)
        assert PassiveAggressive(problem, distance="edits").step() == {"distance": wanted}
