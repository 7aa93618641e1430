"""What every search space promises. A new space joins by adding its family to FAMILIES."""

import collections
import functools
import math
import random

import chain_families
import families
import pytest
import torch
from enumeration import allowed, hamming, reduce, stretches_to
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.ops import native

FAMILIES = [
    families.Chains,
    chain_families.MaskedPositionChains,
    families.DenseSegments,
    families.FrameSegments,
    families.Graphs,
    families.WordGraphs,
    families.Lattices,
    families.WordLattices,
    families.Ctcs,
    families.CtcsWithRivals,
]

tiny = st.fixed_dictionaries(
    {
        "lengths": st.lists(st.integers(0, 4), min_size=1, max_size=2),
        "labels": st.integers(1, 3),
        "longest": st.integers(1, 3),
        "forbid": st.sampled_from([0.0, 0.0, 0.1, 0.4]),
        "seed": st.integers(0, 10_000),
    }
)
LOSSES = {
    "hinge": functools.partial(ssvm.hinge_loss, margin=0.7),
    "softmax_margin": functools.partial(ssvm.softmax_margin_loss, margin=0.7),
    "excluded": functools.partial(ssvm.softmax_margin_loss, margin=0.7, exclude_reference=True),
    "cml": ssvm.cml_loss,
    "mbr": ssvm.mbr_loss,
    "mce": functools.partial(ssvm.mce_loss, slope=0.6),
}


def gradients(values, case):
    """Of a weighted sum of the finite values, so that each sequence's weight is checked too."""
    inputs = list(case.scores.values())
    total = sum((b + 0.5) * x.sum() for b, x in enumerate(values) if x.isfinite().all())
    total = total + sum(x.flatten()[:0].sum() for x in inputs)
    return torch.autograd.grad(total, inputs, retain_graph=True)


def assert_same(got, want, case):
    assert_close(got, torch.stack(want), atol=1e-9, rtol=1e-9)
    assert_close(gradients(got, case), gradients(want, case), atol=1e-8, rtol=1e-8)


def posteriors(paths):
    return torch.stack([path.score for path in paths]).softmax(0) if paths else []


def number(x):
    return torch.tensor(x, dtype=torch.float64)


def padded(rows, width, fill, dtype=torch.int64):
    return torch.tensor([[*row, *[fill] * (width - len(row))] for row in rows], dtype=dtype)


@pytest.mark.parametrize("instructions", native.INSTRUCTION_SETS)
@given(tiny)
def test_questions_match_enumeration(family, instructions, settings):
    case = family(**settings)
    listed = [allowed(case.paths(b)) for b in range(len(case.lengths))]
    marginals, entropies = [], []
    for paths in listed:
        p = posteriors(paths) if paths else number([])
        # -1 is a frame that a mask skips, or that lies past the length.
        labels = padded([path.labels for path in paths], case.sizes["T"], -1)
        hot = labels.view(len(paths), case.sizes["T"], 1) == torch.arange(case.labels)
        marginals.append((p[:, None, None] * hot).sum(0))
        entropies.append(-p @ p.log())
    scores = [[path.score for path in paths] for paths in listed]
    probe = torch.randn_like(marginals[0])
    with native.using(instructions):
        space = case.space()
        assert_same(space.log_partition(), [reduce(x, "sum") for x in scores], case)
        assert_same(space.marginals() * probe, [x * probe for x in marginals], case)
        assert_same(space.entropy(), entropies, case)
        assert_same(space.viterbi().score, [reduce(x, "max") for x in scores], case)
        single = case.space({name: x.float() for name, x in case.scores.items()})
        assert_close(single.marginals(), torch.stack(marginals).float())
        assert_close(single.log_partition(), space.log_partition().float())
        assert torch.equal(single.viterbi().labels, space.viterbi().labels)


@given(tiny, st.sampled_from([1, 3, 400]))
def test_nbest_lists_the_paths_in_order(family, settings, n):
    case = family(**settings)
    found, width = case.space().nbest(n), case.sizes["T"]
    for b in range(len(case.lengths)):
        best = sorted(allowed(case.paths(b)), key=lambda path: -path.score.item())[:n]
        scores = [path.score for path in best] + [number(-math.inf)] * (n - len(best))
        assert_same(found.score[b], scores, case)
        # Paths that use the same scores in another order tie, and may come in either order.
        by_shape = collections.defaultdict(list)
        for path in allowed(case.paths(b)):
            by_shape[path.labels, path.starts].append(path.score.item())
        for k in range(len(best)):
            shape = (x[b, k, : case.lengths[b]].tolist() for x in (found.labels, found.starts))
            by_shape[tuple(map(tuple, shape))].remove(pytest.approx(found.score[b, k].item()))
        outside = (torch.arange(n)[:, None] >= len(best)) | (torch.arange(width) >= case.lengths[b])
        assert (found.labels[b][outside] == -1).all()
        assert not found.starts[b][outside].any()
    assert torch.equal(case.space().viterbi().labels, found.labels[:, 0])


def test_samples_follow_the_posterior(family):
    case, n = family([3], forbid=0.05, seed=3), 20_000
    drawn = case.space().sample(n)
    shapes = zip(
        map(tuple, drawn.labels[0].tolist()), map(tuple, drawn.starts[0].tolist()), strict=True
    )
    seen, expected = collections.Counter(shapes), collections.Counter()
    paths = allowed(case.paths(0))
    for path, p in zip(paths, posteriors(paths).tolist(), strict=True):
        expected[path.labels, path.starts] += p
    assert len(expected) > 2
    assert set(seen) <= set(expected)
    for shape, p in expected.items():
        assert abs(seen[shape] / n - p) < 5 * math.sqrt(p / n)
    mean = sum(p * path.score for path, p in zip(paths, posteriors(paths), strict=True))
    assert_close(drawn.score.mean(), mean, atol=0.05, rtol=0)
    again = [case.space().sample(9, torch.Generator().manual_seed(1)).labels for _ in range(2)]
    assert torch.equal(*again)


def draw_reference(case, kind, seed):
    """A reference, mostly a possible one, and for each sequence a test of which paths agree."""
    rng, width = random.Random(seed), case.sizes["T"]
    chosen = [rng.choice(list(case.paths(b))) for b in range(len(case.lengths))]
    if kind in ("transcript", "split"):
        texts = [
            [label for _, _, label in path.segments] if path.spelling is None else path.spelling
            for path in chosen
        ]
        texts = [tuple(text) + tuple(text[-1:]) * (rng.random() < 0.3) for text in texts]
        labels = padded(texts, max(map(len, texts)) + 1, 99)
        reference = ssvm.Transcript(labels, list(map(len, texts)), split=kind == "split")

        def spells(b, path):
            if path.spelling is None:
                return stretches_to(texts[b], path.labels)
            if kind == "split" and case.splits:
                return stretches_to(texts[b], path.spelling)
            return texts[b] == path.spelling

        return reference, spells
    frames = [
        [-1 if rng.random() < 0.4 * (seed % 2) else c for c in path.labels] for path in chosen
    ]
    reference = padded(frames, width, 99)
    if kind == "segmentation":
        starts = padded([path.starts for path in chosen], width, True, torch.bool)
        reference = ssvm.Segmentation(reference, starts)

    def agrees(b, path):
        timed = kind == "frames" or not case.segmental or path.starts == chosen[b].starts
        return timed and hamming(path, frames[b]) == 0

    return reference, agrees


def enumerate_losses(paths, correct, costs):
    if not correct:
        return dict.fromkeys(LOSSES, number(math.inf))
    plain = torch.stack([path.score for path in paths])
    costs = number(costs)
    own = torch.stack([path.score for path in correct])
    chosen = set(map(id, correct))
    others = torch.tensor([id(path) not in chosen for path in paths])
    augmented = plain + 0.7 * costs
    odds = plain[others].logsumexp(0) - own.logsumexp(0)
    return {
        "hinge": augmented.max() - own.max(),
        "softmax_margin": augmented.logsumexp(0) - own.logsumexp(0),
        "excluded": (augmented[others].logsumexp(0) - own.logsumexp(0)).clamp_min(0),
        "cml": plain.logsumexp(0) - own.logsumexp(0),
        "mbr": plain.softmax(0) @ costs,
        "mce": torch.sigmoid(0.6 * odds),
    }


@pytest.mark.parametrize("kind", ["frames", "segmentation", "transcript", "split"])
@given(tiny, st.sampled_from(native.INSTRUCTION_SETS))
def test_losses_match_enumeration(family, kind, settings, instructions):
    case = family(**settings)
    reference, agrees = draw_reference(case, kind, settings["seed"])
    wanted, sums = [], []
    for b in range(len(case.lengths)):
        paths = allowed(case.paths(b))
        correct = [path for path in paths if agrees(b, path)]
        if isinstance(reference, ssvm.Transcript):
            labels = max(correct, key=lambda path: path.score.item()).labels if correct else ()
        else:
            labels = getattr(reference, "labels", reference)[b].tolist()
        wanted.append(enumerate_losses(paths, correct, [hamming(x, labels) for x in paths]))
        sums.append(reduce([path.score for path in correct], "sum"))
        p = posteriors(correct)
        wanted[-1]["entropy"] = -(p * p.log()).sum() if correct else number(0.0)
    with native.using(instructions):
        restricted = case.space().restrict(reference)
        assert_same(restricted.log_partition(), sums, case)
        assert_same(restricted.entropy(), [x["entropy"] for x in wanted], case)
        assert_close(restricted.nbest(400).score.logsumexp(1), torch.stack(sums))
        for name, loss in LOSSES.items():
            got = loss(case.space(), reference, reduction="none")
            assert_same(got, [x[name] for x in wanted], case)


def everything(space, reference):
    """Every result that belongs to single sequences."""
    best = space.viterbi()
    some = space.nbest(3) if space._framed else space.restrict(reference).viterbi()
    results = [best.score, space.log_partition(), space.entropy(), some.score]
    results += [loss(space, reference, reduction="none") for loss in LOSSES.values()]
    return [*results, space.marginals(), best.labels, best.starts]


def example(family, lengths=(5, 3, 4)):
    case = family(lengths, labels=3, longest=3, seed=1)
    return case, case.space().sample(1).labels[:, 0]


def test_a_batch_equals_its_sequences_alone(family):
    case = family([11, 5, 1, 0], labels=3, longest=6)
    reference = case.space().sample(1).labels[:, 0]
    together = everything(case.space(), reference)
    for rows in ([0], [1], [2], [3], [3, 1, 0, 2]):
        alone = everything(case.space(rows=rows), reference[rows])
        assert_close(alone, [x[rows] for x in together], atol=1e-12, rtol=0)
    assert all(x[3] == 0 for x in together[:3] + together[4:10])


def test_padding_is_never_read(family):
    case, reference = example(family)
    clean = everything(case.space(), reference)
    dirty = {name: x.masked_fill(case.padding(name), math.nan) for name, x in case.scores.items()}
    outside = ~case.space()._inside().view_as(reference)
    got = everything(case.space(dirty), reference.masked_fill(outside, 2**40))
    assert_close(got, clean, atol=0, rtol=0)
    for a, b in zip(got[:-2], clean[:-2], strict=True):
        assert_close(gradients(a, case), gradients(b, case), atol=0, rtol=0)


@pytest.mark.parametrize("poison", [math.nan, math.inf])
def test_a_nan_stays_in_its_sequence(family, poison):
    case, reference = example(family)
    spoiled = case.scores[case.main].clone()
    spoiled[case.spoiled] = poison
    got = everything(case.space(case.scores | {case.main: spoiled}), reference)
    clean = everything(case.space(), reference)
    assert_close([x[[0, 2]] for x in got], [x[[0, 2]] for x in clean], atol=0, rtol=0)
    for a, b in zip(got[:-2], clean[:-2], strict=True):
        assert a[1].flatten()[case.first_marginal if a.dim() > 2 else 0].isnan()
        assert_close(gradients(a[[0, 2]], case), gradients(b[[0, 2]], case))


def test_no_path_gives_no_gradient(family):
    case, reference = example(family)
    blocked = case.scores[case.main].clone()
    blocked[1, 0] = -math.inf
    space = case.space(case.scores | {case.main: blocked})
    assert space.log_partition()[1] == space.viterbi().score[1] == -math.inf
    assert (space.viterbi().labels[1] == -1).all()
    assert (space.sample(2).labels[1] == -1).all()
    assert (space.marginals()[1] == 0).all()
    too_long = ssvm.Transcript(torch.tensor([[0, 1] * 3] * 3))
    for loss in LOSSES.values():
        for value in (
            loss(space, reference, reduction="none")[1],
            *([loss(case.space(), too_long)] if case.framed else []),
            space.log_partition()[1].abs(),
        ):
            assert value == math.inf
            inputs = list(case.scores.values())
            assert all(
                (x == 0).all() for x in torch.autograd.grad(value, inputs, retain_graph=True)
            )


def test_huge_scores(family):
    case, reference = example(family)
    single = {name: (x.detach() * 1e6).float() for name, x in case.scores.items()}
    double = {name: x.double() for name, x in single.items()}
    got, want = everything(case.space(single), reference), everything(case.space(double), reference)
    assert_close(got, want, check_dtype=False, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(family, dtype):
    case, reference = example(family)
    half = {name: x.to(dtype) for name, x in case.scores.items()}
    want = everything(case.space({name: x.float() for name, x in half.items()}), reference)
    assert_close(everything(case.space(half), reference), want, atol=0, rtol=0)
    with torch.autocast("cpu", dtype):
        assert_close(everything(case.space(half), reference), want, atol=0, rtol=0)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_strided_inputs_in_every_grad_mode(family, mode):
    case, reference = example(family)
    want = everything(case.space(), reference)
    with mode():
        strided = {name: torch.stack([x, x], -1)[..., 1] for name, x in case.scores.items()}
        space = case.build(strided, [0, 1, 2])
        assert_close(everything(space, reference.mT.contiguous().mT.int()), want)


def test_an_empty_batch(family):
    case = family([2])
    space = case.space(rows=[])
    reference = case.space().viterbi().labels[:0]
    assert all(len(x) == 0 for x in everything(space, reference))
    assert ssvm.cml_loss(space, reference) == 0


def test_reductions(family):
    case, reference = example(family)
    for loss in LOSSES.values():
        each = loss(case.space(), reference, reduction="none")
        assert_close(loss(case.space(), reference), each.mean())
        assert_close(loss(case.space(), reference, reduction="sum"), each.sum())


def test_gradcheck(family):
    case, reference = example(family, (4, 3))

    def function(*scores):
        space = case.space(dict(zip(case.scores, scores, strict=True)))
        return tuple(everything(space, reference)[:-2])

    inputs = tuple(case.scores.values())
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda *x: function(*x)[1], inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda *x: function(*x)[5], inputs, fast_mode=True)


def test_opcheck(family):
    case, reference = example(family)
    space = case.space()._plus_hamming(reference, 0.5)
    layout, scores, structure, margin = space._problem()
    problem = layout, [x.detach().requires_grad_() for x in scores], structure, margin
    fixed = layout, [x.detach() for x in scores], structure, margin
    totals, paths, *_ = torch.ops.ssvm.paths(*fixed, 2, None)
    directions = torch.ops.ssvm.log_sum(*fixed, True)[1:]
    wanted = "+start,emissions" if "start" in case.scores else "emissions"
    for op, arguments in [
        (torch.ops.ssvm.paths, (*problem, 2, None)),
        (torch.ops.ssvm.gap, (*problem, False, True)),
        (torch.ops.ssvm.log_sum, (*problem, True)),
        (torch.ops.ssvm.counts, (*fixed, totals, paths, torch.ones_like(totals))),
        (torch.ops.ssvm.derivative, (*problem, "total", [], "emissions", directions[:1])),
        (
            torch.ops.ssvm.gradient,
            (*problem, "total", [], "", [], totals[:, 0], wanted),
        ),
    ]:
        assert set(torch.library.opcheck(op, arguments).values()) == {"SUCCESS"}


def test_compiles_as_one_graph(family):
    case, reference = example(family)
    transcript = ssvm.Transcript(torch.tensor([[0, 1]] * 3)) if case.framed else reference

    def function(scores):
        space = case.space(scores)
        return [*everything(space, reference), ssvm.hinge_loss(space, transcript, reduction="none")]

    got = torch.compile(function, fullgraph=True, backend="aot_eager")(case.scores)
    want = function(case.scores)
    assert_close(got, want)
    summed = [sum(x.flatten(0)[:1].sum() for x in results[:-3])[None] for results in (got, want)]
    torch.compiler.reset()
    inputs = list(case.scores.values())
    assert_close(*[torch.autograd.grad(x, inputs) for x in summed])


@pytest.mark.parametrize(
    ("reference", "error"),
    [
        (torch.zeros(3, 4, dtype=torch.int64), ValueError),
        (torch.zeros(3, 5), TypeError),
        (torch.full((3, 5), 3), ValueError),
        ([[0] * 5] * 3, TypeError),
        (ssvm.Segmentation(torch.zeros(3, 5, dtype=torch.int64), torch.zeros(3, 5)), TypeError),
        (ssvm.Transcript(torch.full((3, 2), -1)), ValueError),
        (ssvm.Transcript(torch.zeros(3, 2, dtype=torch.int64), [1, 2, 3]), ValueError),
    ],
)
def test_a_bad_reference_is_named(family, reference, error):
    for loss in LOSSES.values():
        with pytest.raises(error, match="reference"):
            loss(example(family)[0].space(), reference)


def test_bad_scores_are_named(family):
    case, _ = example(family)
    for name, x in case.scores.items():
        for bad, error in [
            (x.long(), TypeError),
            (x[None, None], ValueError),
            (x.tolist(), TypeError),
        ]:
            with pytest.raises(error, match=name):
                case.build(case.scores | {name: bad}, [0, 1, 2])
        if len(case.scores) == 1:  # there is no other device to differ from
            continue
        with pytest.raises(ValueError, match=name):
            case.build(case.scores | {name: x.to("meta")}, [0, 1, 2])


def suite(*left_out):
    """The tests above by name, for a module that gives them their `family`."""
    return {k: x for k, x in globals().items() if k.startswith("test_") and k not in left_out}
