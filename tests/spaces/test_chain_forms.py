"""Masks and the forms of transitions, against cut-out sequences and plain loops."""

import functools
import itertools
import math

import chain_families
import pytest
import torch
from enumeration import allowed, log_sum
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.spaces import traces

FORMS = ["shared", "sequence", "position"]
LOSSES = [
    ssvm.hinge_loss,
    ssvm.softmax_margin_loss,
    functools.partial(ssvm.softmax_margin_loss, exclude_reference=True),
    ssvm.cml_loss,
    ssvm.mbr_loss,
    ssvm.mce_loss,
]


def problem(form, frames, labels, batch=4):
    """Emissions, transitions and a mask, whose first rows are empty, full, and open at the ends."""
    lead = {"shared": (), "sequence": (batch,), "position": (batch, frames - 1)}[form]
    mask = torch.rand(batch, frames) < 0.7
    mask[0], mask[1], mask[2, [0, -1]] = False, True, False
    shapes = (batch, frames, labels), (*lead, labels, labels)
    return *(torch.randn(x, dtype=torch.float64, requires_grad=True) for x in shapes), mask


def spoil(emissions, transitions, mask):
    """The chain, with NaN in every score that it must not read."""
    if transitions.dim() == 4:
        entered = mask & (mask.cumsum(1) > 1)
        transitions = transitions.masked_fill(~entered[:, 1:, None, None], math.nan)
    return ssvm.Chain(emissions.masked_fill(~mask[..., None], math.nan), transitions, mask=mask)


def by_position(emissions, transitions):
    batch, frames, labels = emissions.shape
    steps = transitions[:, None] if transitions.dim() == 3 else transitions
    return steps.expand(batch, frames - 1, labels, labels)


def cut_out(emissions, transitions, mask):
    """Each sequence as a chain of its own, which has only the kept frames."""
    for b, kept in enumerate(mask):
        own = transitions if transitions.dim() == 2 else transitions[b]
        if own.dim() == 3:
            own = own[kept.nonzero()[1:, 0] - 1][None]
        yield ssvm.Chain(emissions[b, kept][None], own)


def loop(emissions, steps, mask, reduce):
    """[B], straight from the definition."""
    totals = []
    for b, kept in enumerate(mask):
        leave = None
        for t in kept.nonzero()[:, 0].tolist():
            enter = 0 if leave is None else reduce(leave[:, None] + steps[b, t - 1], 0)
            leave = enter + emissions[b, t]
        totals.append(emissions.new_zeros(()) if leave is None else reduce(leave, 0))
    return torch.stack(totals)


def check(emissions, transitions, mask, atol=2e-4):
    steps = by_position(emissions, transitions)
    totals, best = (loop(emissions, steps, mask, reduce) for reduce in (log_sum, torch.amax))
    *wanted, pairs = torch.autograd.grad(totals.sum(), [emissions, transitions, steps])
    assert totals.isfinite().all()
    for dtype, tolerance in [(torch.float32, atol), (torch.float64, 1e-8)]:
        leaves = [x.detach().to(dtype).requires_grad_() for x in (emissions, transitions)]
        space = spoil(*leaves, mask)
        close = functools.partial(assert_close, atol=tolerance, check_dtype=False)
        close(space.viterbi().score, best, rtol=tolerance / 100)
        close(space.log_partition(), totals, rtol=tolerance / 100)
        close(torch.autograd.grad(space.log_partition().sum(), leaves), wanted, rtol=tolerance)
        close(space.transition_marginals(), pairs, rtol=tolerance)


def assert_same(got, want, leaves):
    assert_close(got, want)
    assert_close(*[torch.autograd.grad(x.sum(), leaves, retain_graph=True) for x in (got, want)])


@pytest.mark.parametrize("form", FORMS)
def test_every_vector_remainder(kernels, form):
    sizes = [1, 31, 33, 90] if kernels == "emulated" else [*range(1, 18), 48, 49, 97]
    for labels in sizes:
        check(*problem(form, 6, labels))


@pytest.mark.parametrize("form", FORMS)
def test_more_frames_than_threads(kernels, form):
    check(*problem(form, 270, 3))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("gap", [120.0, 900.0])
def test_a_path_far_below_the_best_that_wins_later(kernels, form, gap):
    """Two groups of labels that hardly mix. The first leads by more than a float's range."""
    emissions, transitions, mask = problem(form, 12, 19)
    group, mask[1:, [2, -3]] = torch.arange(19) < 10, True
    with torch.no_grad():
        transitions[..., group[:, None] & ~group] = -math.inf
        transitions[..., ~group[:, None] & group] = -3 * gap
        emissions[:, 2, ~group] -= gap
        emissions[:, -3, group] -= gap + 30
    check(emissions, transitions, mask, atol=1e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("ignore:.*on the CPU")
def test_a_mask_equals_cutting_out(kernels, form):
    *leaves, mask = problem(form, 30, 5)
    space, alone = spoil(*leaves, mask), list(cut_out(*leaves, mask))
    labels, costs = torch.randint(5, mask.shape), torch.rand(5, 5)
    texts, sizes = torch.randint(5, (4, 11)), [0, 11, 9, 4]
    text = ssvm.Transcript(texts, sizes)
    own_texts = [ssvm.Transcript(x[None, :size]) for x, size in zip(texts, sizes, strict=True)]
    own_labels = [x[kept][None] for x, kept in zip(labels, mask, strict=True)]
    labels = torch.where(mask, labels, torch.tensor([-100, 2**40]).repeat(15))
    losses = [*LOSSES, functools.partial(ssvm.hinge_loss, cost=costs), ssvm.frame_margin_loss]
    sets = (torch.rand(4, 30, 5) < 0.5).index_fill(2, torch.tensor(1), True) & mask[..., None]
    own_sets = [x[kept][None] for x, kept in zip(sets, mask, strict=True)]
    references = [(labels, own_labels), (text, own_texts), (sets, own_sets)]
    for loss, (whole, own) in itertools.product(losses, references):
        want = torch.stack([loss(*x) for x in zip(alone, own, strict=True)])
        got = loss(space, whole, reduction="none")
        assert_same(got, want, leaves[: 1 if loss is losses[-1] else 2])
    aligned = [x.restrict(own) for x, own in zip(alone, own_texts, strict=True)]
    for whole, parts in [(space, alone), (space.restrict(text), aligned)]:
        assert_same(whole.entropy(), torch.cat([x.entropy() for x in parts]), leaves)
        assert_same(
            whole.marginals()[mask] ** 2, torch.cat([x.marginals()[0] ** 2 for x in parts]), leaves
        )
        assert_close(whole.nbest(5).score, torch.cat([x.nbest(5).score for x in parts]))
        for field, skipped in [("labels", -1), ("starts", False)]:
            found = getattr(whole.viterbi(), field)
            assert torch.equal(
                found[mask], torch.cat([getattr(x.viterbi(), field)[0] for x in parts])
            )
            assert (found[~mask] == skipped).all()
        assert torch.equal(whole.sample(3).labels >= 0, mask[:, None].expand(-1, 3, -1))


@pytest.mark.parametrize("form", FORMS)
def test_a_mask_adds_no_rounding_to_huge_scores(kernels, form):
    *leaves, mask = problem(form, 6, 3)
    leaves = [(1e6 * x).float() for x in leaves]
    space = spoil(*leaves, mask)
    for loss in LOSSES:
        want = torch.stack([loss(x, x.viterbi()) for x in cut_out(*leaves, mask)])
        assert_close(loss(space, space.viterbi(), reduction="none"), want, atol=0, rtol=0)


@pytest.mark.parametrize("tolerance", [0, 2])
def test_boundaries_are_measured_in_kept_frames(kernels, tolerance):
    *leaves, mask = problem("position", 30, 5)
    text, cost = torch.tensor([[3, 0, 4, 1]]), ssvm.BoundaryCost(tolerance)
    space = spoil(*leaves, mask).restrict(ssvm.Transcript(text.expand(4, -1), [0, 4, 4, 4]))
    alone = [x.restrict(ssvm.Transcript(text)) for x in cut_out(*leaves, mask)][1:]
    places = (mask.cumsum(1) - 1).clamp_min(0) * 4 // mask.sum(1, keepdim=True).clamp_min(1)
    labels = text[0, places].masked_fill(~mask, 2**40)
    for loss in (ssvm.hinge_loss, ssvm.mbr_loss):
        want = [loss(x, labels[b, mask[b]][None], cost=cost) for b, x in enumerate(alone, 1)]
        assert_same(loss(space, labels, cost=cost, reduction="none")[1:], torch.stack(want), leaves)
    found = traces.transcript_places(space)
    assert torch.equal(found[mask], torch.cat([traces.transcript_places(x)[0] for x in alone]))
    assert (found[~mask] == -1).all()


@pytest.mark.parametrize("form", FORMS)
def test_a_trace_is_scored_again(kernels, form):
    *leaves, mask = problem(form, 9, 4)
    space, other = spoil(*leaves, mask), spoil(*(x.cos() for x in leaves), mask)
    trace = traces.best_trace(space)
    want = other.restrict(traces.as_reference(space, trace))
    assert_same(traces.trace_score(other, None, trace), want.log_partition(), leaves)
    assert traces.has_one_path(want)
    assert not traces.has_one_path(space)


@pytest.mark.parametrize("dense", [False, True])
def test_segments_with_transitions_for_each_sequence(kernels, dense):
    emissions, transitions, _ = problem("sequence", 12, 11)
    durations, labels = torch.randn(3, 11, dtype=torch.float64), torch.randint(11, (4, 12))

    def answers(rows, transitions):
        x = emissions[rows]
        if dense:
            space = ssvm.SemiMarkov(x[:, :, None] * durations, transitions)
        else:
            space = ssvm.SemiMarkov.from_frames(x, durations, transitions)
        references = labels[rows], ssvm.Transcript(labels[rows, :5])
        losses = [f(space, y, reduction="none") for f in LOSSES for y in references]
        return torch.stack([space.viterbi().score, space.entropy(), *losses], 1)

    want = torch.cat([answers([b], transitions[b]) for b in range(4)])
    assert_same(answers([0, 1, 2, 3], transitions), want, [emissions, transitions])


@pytest.mark.parametrize("family", chain_families.FAMILIES)
@pytest.mark.parametrize("restricted", [False, True])
def test_transition_marginals_match_enumeration(kernels, family, restricted):
    case = family([5, 3, 1, 0], forbid=0.03, seed=2)
    space, want = case.space(), torch.zeros(4, 4, 2, 2, dtype=torch.float64)
    if restricted:
        space = space.restrict(ssvm.Transcript(torch.tensor([[0, 1]] * 4)))
    for b in range(4):
        paths = allowed(case.paths(b))
        paths = [x for x in paths if not restricted or [c for *_, c in x.segments] == [0, 1]]
        total = sum(x.score.exp() for x in paths)
        for path in paths:
            kept = [(t, c) for t, c in enumerate(path.labels) if c >= 0]
            for (_, i), (t, j) in itertools.pairwise(kept):
                want[b, t - 1, i, j] += path.score.exp() / total
    assert want.sum() > 1.5
    probe = torch.randn_like(want)
    assert_same(space.transition_marginals() * probe, want * probe, list(case.scores.values()))


@pytest.mark.parametrize("family", chain_families.FAMILIES)
@pytest.mark.filterwarnings("ignore:.*on the CPU")
def test_gradcheck_of_transition_marginals(kernels, family):
    case = family([4, 3], seed=1)

    def function(*scores):
        return case.space(dict(zip(case.scores, scores, strict=True))).transition_marginals()

    inputs = tuple(case.scores.values())
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("forms", list(itertools.permutations(FORMS, 2)), ids="-".join)
def test_chains_of_two_forms_are_compared(forms):
    (*first, mask), (*second, _) = (problem(form, 7, 3) for form in forms)
    got = spoil(*first, mask).kl(spoil(*second, mask))
    steps = [by_position(*x).clone() for x in (first, second)]
    total, other = (
        loop(x[0], y, mask, log_sum) for x, y in zip((first, second), steps, strict=True)
    )
    frames, pairs = torch.autograd.grad(total.sum(), [first[0], steps[0]], create_graph=True)
    expected = (frames * (first[0] - second[0])).sum((1, 2))
    expected = expected + (pairs * (steps[0] - steps[1])).sum((1, 2, 3))
    assert_same(got, expected - total + other, first + second)


def test_vmap_over_masks():
    *leaves, _ = problem("position", 6, 3)
    masks, labels = torch.rand(3, 4, 6) < 0.6, torch.randint(3, (4, 6))

    def function(mask):
        space = ssvm.Chain(*leaves, mask=mask)
        return ssvm.cml_loss(space, labels), space.viterbi().labels, space.transition_marginals()

    want = [torch.stack(x) for x in zip(*map(function, masks), strict=True)]
    assert_close(list(torch.func.vmap(function)(masks)), want)


@pytest.mark.parametrize("poison", [math.nan, math.inf])
@pytest.mark.parametrize("form", FORMS[1:])
def test_an_undefined_transition_stays_in_its_sequence(kernels, form, poison):
    emissions, transitions, mask = problem(form, 6, 3)
    mask[3] = torch.tensor([False, True, False, True, True, False])
    spoiled = transitions.detach().clone()
    spoiled[(3, 3, 0, 1) if form == "position" else (3, 0, 1)] = poison
    text = ssvm.Transcript(torch.tensor([[0, 1]] * 4))
    spaces = [ssvm.Chain(emissions, x, mask=mask) for x in (spoiled, transitions)]
    for space, clean in (spaces, [x.restrict(text) for x in spaces]):
        for ask in (lambda x: x.viterbi().score, lambda x: x.log_partition()):
            assert ask(space)[3].isnan()
            assert_close(ask(space)[:3], ask(clean)[:3])
        undefined = space.transition_marginals().isnan().flatten(2).all(2)
        assert undefined.nonzero().tolist() == [[3, 2], [3, 3]]


@pytest.mark.parametrize("frames", [0, 1])
def test_no_steps(kernels, frames):
    emissions = torch.randn(2, frames, 3, requires_grad=True)
    steps = torch.zeros(2, 0, 3, 3, requires_grad=True)
    space = ssvm.Chain(emissions, steps, mask=torch.ones(2, frames, dtype=torch.bool))
    assert_close(space.log_partition(), emissions.logsumexp(2).sum(1))
    assert torch.equal(space.viterbi().labels, emissions.argmax(2))
    assert space.transition_marginals().shape == steps.shape
    assert torch.autograd.grad(space.entropy().sum(), steps)[0].shape == steps.shape


@pytest.mark.parametrize("dtype", [torch.int64, torch.int32, torch.uint8])
def test_an_attention_mask_with_lengths(kernels, dtype):
    *leaves, mask = problem("shared", 6, 3)
    lengths = torch.tensor([6, 4, 0, 5])
    inside = mask & (torch.arange(6) < lengths[:, None])
    space = ssvm.Chain(*leaves, lengths, mask=mask.to(dtype))
    assert_close(space.marginals(), spoil(*leaves, inside).marginals())
    assert torch.equal(space.viterbi().labels >= 0, inside)
    assert torch.equal(space._inside(), inside)


@pytest.mark.parametrize("value", [2, -1, -100])
def test_a_mask_holds_only_zeros_and_ones(kernels, value):
    space = ssvm.Chain(
        torch.zeros(2, 2, 3), torch.zeros(3, 3), mask=torch.tensor([[1, 0], [1, value]])
    )
    if kernels == "emulated":
        assert space.viterbi().score.isnan().tolist() == [False, True]
    else:
        with pytest.raises(ValueError, match=f"mask holds {value}, outside 0 to 1"):
            space.viterbi()


@pytest.mark.parametrize(
    ("name", "value", "error", "message"),
    [
        ("mask", torch.ones(2, 5), TypeError, "must have dtype torch.bool or an integer"),
        ("mask", [[True] * 5] * 2, TypeError, "must be a tensor"),
        ("mask", torch.ones(5, 2, dtype=torch.bool), ValueError, "must have shape .* B=2, T=5"),
        ("mask", torch.ones(2, 5, dtype=torch.bool, device="meta"), ValueError, "is on device"),
        ("transitions", torch.zeros(2, 5, 3, 3), ValueError, r".*\[B, T - 1, C, C\].* T=5"),
        ("transitions", torch.zeros(3), ValueError, r".*\[C, C\], \[B, C, C\] or"),
        ("transitions", torch.zeros(4, 3, 3), ValueError, r".*\[B, C, C\] with B=2"),
    ],
)
def test_a_bad_argument_is_named(name, value, error, message):
    given = {"emissions": torch.zeros(2, 5, 3), "transitions": torch.zeros(3, 3)}
    with pytest.raises(error, match=f"^{name} {message}"):
        ssvm.Chain(**given | {name: value})
