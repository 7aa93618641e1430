"""The contract suite for trees, alignments and transducers.

The tests here take the place of those in `contract` that count on a label for each frame.
"""

import collections
import math
import random

import contract
import pytest
import torch
from contract import LOSSES, assert_same, example, number, posteriors, tiny
from enumeration import allowed, reduce
from hypothesis import given, settings
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.ops import native


@pytest.mark.parametrize("instructions", native.INSTRUCTION_SETS)
@settings(max_examples=10)
@given(tiny)
def test_questions_match_enumeration(family, instructions, drawn):
    case = family(**drawn)
    scores, marginals, entropies = [], [], []
    for b in range(len(case.lengths)):
        every = list(zip(case.paths(b), case.marks(b), strict=True))
        kept = [(path, marks) for path, marks in every if path.score > -math.inf]
        scores.append([path.score for path, _ in kept])
        p = torch.stack(scores[-1]).softmax(0) if kept else number([])
        marginals.append(sum((x * y for x, (_, y) in zip(p, kept, strict=True)), 0 * every[0][1]))
        entropies.append(-p @ p.log())
    probe = torch.randn_like(marginals[0])
    with native.using(instructions):
        space = case.space()
        assert_same(space.log_partition(), [reduce(x, "sum") for x in scores], case)
        assert_same(space.marginals() * probe, [x * probe for x in marginals], case)
        assert_same(space.entropy(), entropies, case)
        assert_same(space.viterbi().score, [reduce(x, "max") for x in scores], case)
        single = case.space({name: x.float() for name, x in case.scores.items()})
        assert_close(single.marginals(), torch.stack(marginals).float())
        for b, labels in enumerate(single.viterbi().labels):
            best = max(allowed(case.paths(b)), key=lambda x: x.score.item(), default=None)
            assert torch.equal(labels, case.chart(best.labels if best else {}))


def test_samples_follow_the_posterior(family):
    case, n = family([3], forbid=0.03, seed=3), 20_000
    drawn, paths = case.space().sample(n), allowed(case.paths(0))
    seen = collections.Counter(map(tuple, drawn.labels[0].flatten(1).tolist()))
    expected = collections.Counter()
    for path, p in zip(paths, posteriors(paths).tolist(), strict=True):
        expected[tuple(case.chart(path.labels).flatten().tolist())] += p
    assert len(expected) > 1
    assert set(seen) <= set(expected)
    for shape, p in expected.items():
        assert abs(seen[shape] / n - p) < 5 * math.sqrt(p / n) + 1 / n
    mean = sum(p * path.score for path, p in zip(paths, posteriors(paths), strict=True))
    assert_close(drawn.score.mean(), mean, atol=0.05, rtol=0)


@settings(max_examples=12)
@given(tiny)
def test_losses_match_enumeration(family, drawn):
    case, rng = family(**drawn), random.Random(drawn["seed"])
    unknown, wanted, sums, charts = 0.4 * (drawn["seed"] % 2), [], [], []
    for b in range(len(case.lengths)):
        every = case.paths(b)
        known = {k: x for k, x in rng.choice(every).labels.items() if rng.random() >= unknown}
        charts.append(case.chart(known))
        paths = allowed(every)
        costs = [case.cost(path.labels, known) for path in paths]
        correct = [path for path, cost in zip(paths, costs, strict=True) if cost == 0]
        wanted.append(contract.enumerate_losses(paths, correct, costs))
        sums.append(reduce([path.score for path in correct], "sum"))
    reference = torch.stack(charts)
    assert_same(case.space().restrict(reference).log_partition(), sums, case)
    for name, loss in LOSSES.items():
        got = loss(case.space(), reference, reduction="none")
        assert_same(got, [x[name] for x in wanted], case)


def test_a_cost_of_ones_own_is_shaped_as_the_marginals(family):
    case, reference = example(family, (3, 2))
    space = case.space()
    cost = torch.rand_like(space.marginals())
    expected = (cost * space.marginals()).flatten(1).sum(1)
    assert_close(ssvm.mbr_loss(space, reference, "none", cost=cost), expected)
    best = [
        max(
            path.score + 2 * (marks * cost[b]).sum()
            for path, marks in zip(case.paths(b), case.marks(b), strict=True)
        )
        for b in range(2)
    ]
    assert_close(space.augment(reference, 2.0, cost).viterbi().score, torch.stack(best))


def test_divergences_match_enumeration(family):
    case, reference = example(family, (3, 2))
    other = family([3, 2], labels=3, longest=3, seed=1)
    other.scores = {name: x * torch.rand_like(x) for name, x in case.scores.items()}
    p, q = (
        [torch.stack([x.score for x in allowed(y.paths(b))]) for b in range(2)]
        for y in (case, other)
    )
    wanted = [
        a.softmax(0) @ (a.log_softmax(0) - b.log_softmax(0)) for a, b in zip(p, q, strict=True)
    ]
    assert_same(case.space().kl(other.space()), wanted, case)
    assert_close(
        case.space().restrict(reference).kl(case.space()), -case.space().log_prob(reference)
    )


def test_tangents_and_vmap(family):
    case, reference = example(family, (3, 2))
    (name, x), *_ = case.scores.items()

    def function(x):
        results = contract.everything(case.space({name: x}), reference)[:-2]
        return torch.cat([y.flatten() for y in results])

    assert torch.autograd.gradcheck(function, [x], fast_mode=True, check_forward_ad=True)
    gradient, members = (
        torch.func.grad(lambda x: function(x).square().sum()),
        torch.stack([x, 2 * x]),
    )
    assert_close(torch.func.vmap(gradient)(members), torch.stack([*map(gradient, members)]))


def test_what_is_lacking_raises(family):
    case, reference = example(family)
    space, x = case.space(), case.scores[case.main]
    with pytest.raises(NotImplementedError, match="has no nbest"):
        space.nbest(2)
    (gradient,) = torch.autograd.grad(space.entropy().sum(), x, create_graph=True)
    with pytest.raises(NotImplementedError, match="once less"):
        torch.autograd.grad(gradient.square().sum(), x)
    with pytest.raises(ValueError, match="a frame margin needs frame scores"):
        ssvm.frame_margin_loss(space, reference)
    with pytest.raises(TypeError, match="cost must be None or a tensor"):
        ssvm.hinge_loss(space, reference, cost=ssvm.OverlapCost())


def test_a_bad_reference_is_named(family):
    case, reference = example(family)
    for bad, error in [
        (reference[:, 1:], ValueError),
        (reference.float(), TypeError),
        (torch.full_like(reference, 6), ValueError),
        (reference.tolist(), TypeError),
        (ssvm.Transcript(torch.ones(3, 7, dtype=torch.int64)), (TypeError, ValueError)),
    ]:
        for loss in LOSSES.values():
            with pytest.raises(error, match="reference"):
                loss(case.space(), bad)


def suite():
    shared = contract.suite("test_nbest_lists_the_paths_in_order", "test_opcheck")
    return shared | {k: x for k, x in globals().items() if k.startswith("test_")}
