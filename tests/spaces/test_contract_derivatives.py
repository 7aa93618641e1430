"""What every search space promises of its divergences and its higher derivatives."""

import copy
import math

import pytest
import torch
from contract import (
    FAMILIES,
    assert_same,
    draw_reference,
    everything,
    example,
    number,
    posteriors,
    tiny,
)
from enumeration import hamming
from hypothesis import given, settings
from torch.testing import assert_close

import ssvm_torch as ssvm

pytestmark = pytest.mark.parametrize("family", FAMILIES)


def rescored(case, forbid=0.0):
    """The same paths under other scores, through which the gradient reaches the first ones."""
    other = copy.copy(case)
    other.scores = {}
    for name, x in case.scores.items():
        moved = torch.where(x.isfinite(), 0.5 * x, 0) + torch.randn_like(x)
        other.scores[name] = moved.masked_fill(torch.rand_like(x) < forbid, -math.inf)
    return other


def listed_divergences(pairs, total):
    """From each allowed path under both scorings, and the second one's log Z."""
    if not pairs:
        return number(0.0), number(0.0)
    if any(q.score == -math.inf for _, q in pairs):
        return number(math.inf), number(math.inf)
    p = posteriors([x for x, _ in pairs])
    cross = total - p @ torch.stack([q.score for _, q in pairs])
    return cross, cross + p @ p.log()


@pytest.mark.parametrize("kind", [None, "segmentation", "transcript"])
@settings(max_examples=8)
@given(tiny)
def test_divergences_match_enumeration(family, kind, drawn):
    torch.manual_seed(drawn["seed"])
    case = family(**drawn)
    other, space, wanted = rescored(case, drawn["forbid"] / 4), case.space(), []
    if kind:
        reference, agrees = draw_reference(case, kind, drawn["seed"])
        space = space.restrict(reference)
    for b in range(len(case.lengths)):
        pairs = list(zip(case.paths(b), other.paths(b), strict=True))
        finite = [q.score for _, q in pairs if q.score > -math.inf]
        pairs = [(p, q) for p, q in pairs if p.score > -math.inf and (not kind or agrees(b, p))]
        wanted.append(listed_divergences(pairs, finite and torch.stack(finite).logsumexp(0)))
    assert_same(space.cross_entropy(other.space()), [x for x, _ in wanted], case)
    assert_same(space.kl(other.space()), [x for _, x in wanted], case)


def test_an_augmented_space_counts_its_cost(family):
    case, reference = example(family, (3, 2))
    augmented, entropies, divergences = case.space().augment(reference, 0.8), [], []
    for b, labels in enumerate(reference.tolist()):
        paths = list(case.paths(b))
        plain = torch.stack([x.score for x in paths])
        p = (plain + 0.8 * number([hamming(x, labels) for x in paths])).softmax(0)
        entropies.append(-p @ p.log())
        divergences.append(plain.softmax(0) @ (plain.log_softmax(0) - p.log()))
    assert_same(augmented.entropy(), entropies, case)
    assert_same(case.space().kl(augmented), divergences, case)


def test_other_paths_are_refused(family):
    case, _ = example(family)
    space, text = case.space(), ssvm.Transcript(torch.ones(3, 1, dtype=torch.int64))
    for other in (case.space(rows=[0, 2, 1]), case.space(rows=[0]), space.restrict(text), None):
        with pytest.raises((TypeError, ValueError), match="other must"):
            space.kl(other)


def test_every_question_has_second_derivatives_and_tangents(family):
    case, reference = example(family, (3, 2))
    fixed = {name: x.detach() for name, x in rescored(case).scores.items()}

    def function(*scores):
        scores = dict(zip(case.scores, scores, strict=True))
        space, other = case.space(scores), case.space({k: x * fixed[k] for k, x in scores.items()})
        results = [*everything(space, reference)[:-2], space.kl(other), space.cross_entropy(other)]
        return torch.cat([x.flatten() for x in results]).nan_to_num(neginf=0)

    inputs = tuple(case.scores.values())
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True, check_fwd_over_rev=True)


def test_vmap_equals_a_loop(family):
    case, reference = example(family, (3, 2))

    def function(scores):
        results = everything(case.space(scores), reference)
        return sum(x.flatten()[:2].sum() for x in results[:3] + results[4:-2]), results

    function, members = torch.func.grad(function, has_aux=True), [case, rescored(case)]
    stacked = {name: torch.stack([x.scores[name] for x in members]) for name in case.scores}
    gradients, results = torch.func.vmap(function)(stacked)
    for i, member in enumerate(members):
        got = {name: x[i] for name, x in gradients.items()}, [x[i] for x in results]
        assert_close(got, function(member.scores))
