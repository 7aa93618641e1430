"""The feature maps, scorers and losses of single papers, against their equations."""

import itertools
import math

import pytest
import torch

import ssvm_torch as ssvm
from ssvm_torch.features import Correlations, PrincipalComponents
from ssvm_torch.scorers import GaussianMixture, ThresholdDurations, ThresholdTransitions


def test_correlations_hold_each_product_once():
    x, lengths = torch.randn(2, 5, 3), torch.tensor([5, 3])
    found = Correlations(3, context=1, scale=0.5)(x, lengths)[1, 2]
    now, before = x[1, 2].tolist(), x[1, 1].tolist()
    pairs = [*itertools.combinations_with_replacement([*now, 1], 2)]
    pairs += itertools.product(now, before + now)  # the last frame is its own neighbour
    assert sorted(found.tolist()) == pytest.approx(sorted(0.5 * a * b for a, b in pairs), abs=1e-6)
    assert Correlations(39, 1).output_size - Correlations(39).output_size == 3042


def test_principal_components_match_the_singular_values():
    rows, pca = torch.randn(500, 6) @ torch.randn(6, 6) + 3, PrincipalComponents(6, 3)
    pca.fit(rows)
    variances = torch.linalg.svdvals(rows - rows.mean(0))[:3].square()
    wanted = (variances / variances.mean()).diag()
    torch.testing.assert_close(pca(rows).T.cov(correction=0), wanted, rtol=1e-3, atol=1e-4)


def test_the_frame_margin_with_fixed_components_is_equation_9():
    mixture, x = GaussianMixture(2, 3, components=2), torch.randn(2, 300, 2)
    mixture.shift.data.normal_()
    labels, lengths = torch.randint(-1, 3, (2, 300)), torch.tensor([300, 280])
    z = torch.nn.functional.pad(x, (0, 1), value=1)
    distances = torch.einsum("bti,cmij,btj->btcm", z, mixture.forms() / 2, z).tolist()
    wanted = [
        sum(
            max(0, 1 + min(frame[y]) + math.log(sum(math.exp(-d) for d in frame[c])))
            for frame, y in zip(frames[:length], row, strict=False)
            for c in range(3)
            if 0 <= y != c
        )
        for frames, row, length in zip(distances, labels.tolist(), lengths, strict=True)
    ]
    with mixture.pinning(mixture.best_components(x, labels)):
        space = ssvm.Chain(mixture(x), torch.zeros(3, 3), lengths)
    assert ssvm.frame_margin_loss(space, labels, reduction="none").tolist() == pytest.approx(
        wanted, 1e-4
    )
    assert (mixture(x) >= space._emissions).all()


def test_the_frame_margin_keeps_the_rules_of_the_other_losses():
    emissions, labels = torch.randn(3, 2, 3), torch.zeros(3, 2, dtype=torch.int64)
    emissions[0, 1], emissions[1, 0, 0], emissions[2, 0, 1] = math.nan, -math.inf, -math.inf
    space = ssvm.Chain(emissions.requires_grad_(), torch.zeros(3, 3), [1, 2, 2])
    losses = ssvm.frame_margin_loss(space, labels, reduction="none")
    assert losses.isfinite().tolist() == [True, False, True]
    assert losses[1] == math.inf
    (gradient,) = torch.autograd.grad(losses.sum(), emissions)
    assert gradient.isfinite().all()
    assert not gradient[1].any()
    with pytest.raises(ValueError, match="reference holds 3"):
        ssvm.frame_margin_loss(space, labels + 3)


def test_the_threshold_features_give_keshets_kernels():
    durations = ThresholdDurations(2, 12, thresholds=[3, 6, 9], weight=0.02)
    transitions = ThresholdTransitions(2, thresholds=[0.25, 0.5], weight=0.3)
    transitions.fit(torch.tensor([[0.1, 0.9], [0.25, 0.75]]))
    paths, vectors, counts = [[(0, 7), (1, 3), (0, 2), (0, 12)], [(1, 9), (1, 5), (0, 6)]], [], []
    for path in paths:
        pairs = [(a, b) for (a, _), (b, _) in itertools.pairwise(path)]
        score = sum(durations()[size - 1, label] for label, size in path)
        score += sum(transitions()[pair] for pair in pairs)
        slopes = torch.autograd.grad(score, [durations.weights, transitions.weights])
        vectors.append(torch.cat([x.flatten() for x in slopes]))
        longer = [sum(x == p and n >= d for x, n in path) for p in (0, 1) for d in (3, 6, 9)]
        likelier = [sum(transitions.probabilities[x] >= t for x in pairs) for t in (0.25, 0.5)]
        counts.append((torch.tensor(longer), torch.tensor(likelier)))
    (a, b), (c, d) = counts
    torch.testing.assert_close(vectors[0] @ vectors[1], 0.02 * (a @ c) + 0.3 * (b @ d))


def test_threshold_durations_survive_the_meta_device():
    with torch.device("meta"):
        durations = ThresholdDurations(1, 4, [2, 4], weight=4.0, dtype=torch.float64)
    durations.to_empty(device="cpu").reset_parameters()
    assert not durations().any()
    torch.nn.init.ones_(durations.weights)
    assert durations().dtype == torch.float64 and durations().flatten().tolist() == [0, 2, 2, 4]
