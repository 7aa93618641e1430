"""The solvers on a space that knows nothing of the library, against `Chain` on the same problem."""

import itertools
import math
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from problems import LABELS, Tiny
from torch import nn

import ssvm_torch as ssvm
from ssvm_torch.scorers import GaussianMixture, KernelExpansion
from ssvm_torch.solvers import (
    ConfidenceWeighted,
    FrankWolfe,
    NSlack,
    OneSlack,
    PassiveAggressive,
    Perceptron,
    Problem,
    Semidefinite,
)

COUNT, FRAMES = 4, 4
PATHS = torch.tensor(list(itertools.product(range(LABELS), repeat=FRAMES)))
CERTIFIED = [
    partial(x, C=0.5, tolerance=1e-7) for x in (OneSlack, NSlack, partial(FrankWolfe, cache_size=3))
]
ONLINE = [Perceptron, partial(PassiveAggressive, distance="edits"), ConfidenceWeighted]
NAMES = ["one_slack", "n_slack", "frank_wolfe", "perceptron", "passive_aggressive", "match"]


class Listed:
    """A score [B, P] for each of PATHS. Its paths have the label `padding` past their length."""

    def __init__(self, scores, inside, padding):
        self.scores, self.inside, self.padding = scores, inside, padding

    def viterbi(self):
        score, best = self.scores.max(1)
        return SimpleNamespace(score=score, labels=PATHS[best].where(self.inside, self.padding))

    def log_partition(self):
        return self.scores.logsumexp(1)

    def restrict(self, reference):
        if isinstance(reference, ssvm.Transcript):
            spelt = [[x[row].unique_consecutive().tolist() for x in PATHS] for row in self.inside]
            texts = zip(spelt, reference.labels.tolist(), strict=True)
            wrong = torch.tensor([[x != text for x in paths] for paths, text in texts])
        else:
            wrong = self.errors(reference) > 0
        return type(self)(self.scores.masked_fill(wrong, -math.inf), self.inside, self.padding)

    def augment(self, reference, margin=1.0):
        return type(self)(self.scores + margin * self.errors(reference), self.inside, self.padding)

    def errors(self, labels):
        return ((labels[:, None] != PATHS) & ((labels >= 0) & self.inside)[:, None]).sum(2)


class TakesStrings(Listed):
    """Its references are strings, such as "0110", and nothing else."""

    def errors(self, texts):
        return super().errors(torch.tensor([[int(x) for x in "".join(text)] for text in texts]))


def listed(model, indices, kind=Listed, padding=-1):
    inside = torch.arange(FRAMES) < model.lengths[indices, None]
    frames = model.scorer(model.x[indices])[:, torch.arange(FRAMES), PATHS]
    steps = nn.functional.pad(model.transitions[PATHS[:, :-1], PATHS[:, 1:]], (1, 0))
    scores = ((frames + steps) * inside[:, None]).sum(2)
    repeated = ((PATHS > 0) & ~inside[:, None]).any(2)  # differs from another only in the padding
    return kind(scores.masked_fill(repeated, -math.inf), inside, padding)


def trained(make, space, reference, scale=1.0, scorer=lambda: None, kind="chain"):
    """The report and the weights, from a random start, so that no two paths tie."""
    torch.manual_seed(0)
    model = Tiny(kind, scorer(), COUNT, FRAMES)
    for x in model.parameters():
        nn.init.normal_(x, std=scale)
    problem = Problem(
        model, lambda i: (space(model, i), reference(model, i)), COUNT, batches=[[0, 3], [1, 2]]
    )
    solver = make(problem)
    report = solver.solve(3 if "distance" in solver.report() else 2000)
    return [*report.values(), *getattr(solver, "rounds", ())[-1:], *solver.weights.read().tolist()]


REFERENCES = {
    "single": lambda model, i: model.labels[i],
    "unknown": lambda model, i: model.labels[i].masked_fill(torch.arange(FRAMES) == 1, -1),
    "transcript": lambda model, i: ssvm.Transcript(torch.tensor([[x % 2, 1 - x % 2] for x in i])),
}


def assert_same(found, wanted):
    np.testing.assert_allclose(found, wanted, atol=3e-3)


@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize("make", CERTIFIED + ONLINE, ids=NAMES)
def test_each_solver_finds_what_it_finds_on_a_chain(make, reference):
    assert_same(*(trained(make, x, REFERENCES[reference]) for x in (listed, Tiny.forward)))


def test_a_reference_is_latent_even_if_one_of_its_paths_dominates():
    found, wanted = (
        trained(CERTIFIED[1], x, REFERENCES["unknown"], scale=1000) for x in (listed, Tiny.forward)
    )
    assert_same(found, wanted)


@pytest.mark.parametrize("make", [CERTIFIED[0], Perceptron], ids=["one_slack", "perceptron"])
def test_a_reference_of_the_users_own_kind(make):
    def strings(model, indices):
        return ["".join(map(str, x)) for x in model.labels[indices].tolist()]

    found = trained(make, partial(listed, kind=TakesStrings), strings)
    assert_same(found, trained(make, Tiny.forward, REFERENCES["single"]))


def test_padding_is_not_counted_as_wrong_frames():
    found = trained(PassiveAggressive, partial(listed, padding=0), REFERENCES["single"])
    assert_same(found, trained(PassiveAggressive, Tiny.forward, REFERENCES["single"]))


@pytest.mark.parametrize(
    ("make", "scorer"),
    [
        (CERTIFIED[0], partial(KernelExpansion, 2, LABELS)),
        (
            partial(Semidefinite, root_steps=2, projected_steps=2),
            partial(GaussianMixture, 2, LABELS),
        ),
    ],
    ids=["kernel", "gaussians"],
)
def test_kernels_and_gaussians(make, scorer):
    found, wanted = (
        trained(make, x, REFERENCES["single"], scorer=scorer) for x in (listed, Tiny.forward)
    )
    assert found[0] == pytest.approx(wanted[0], rel=1e-4)


def test_a_subclass_with_segments_keeps_its_hidden_boundaries():
    class Own(ssvm.SemiMarkov):
        def augment(self, reference, margin=1.0, cost=None):
            return super().augment(reference, margin, cost)

    def own(model, indices):
        space = model(indices)
        space.__class__ = Own
        return space

    found, wanted = (
        trained(CERTIFIED[1], x, REFERENCES["unknown"], kind="segments")
        for x in (own, Tiny.forward)
    )
    assert_same(found, wanted)


def test_what_is_no_space_is_told_what_it_lacks():
    model = Tiny()
    problem = Problem(model, lambda i: (model.scorer(model.x[i]), model.labels[i]), 5)
    with pytest.raises(TypeError, match="Tensor lacks viterbi, log_partition, restrict, augment"):
        OneSlack(problem).step()
