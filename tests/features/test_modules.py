"""Front ends, feature maps, scorers and layers."""

import math

import pytest
import torch
import torchaudio
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch import features, scorers
from ssvm_torch.language.topology import Topology


def test_mfcc_equals_kaldi_framing_across_blocks():
    samples = 0.1 * torch.randn(16000 * 61 + 37)
    static = torchaudio.compliance.kaldi.mfcc(samples[None] * 32768, snip_edges=False)
    first = torchaudio.functional.compute_deltas(static.T)
    wanted = torch.cat([static, first.T, torchaudio.functional.compute_deltas(first).T], 1)
    assert_close(features.Mfcc(subtract_mean=False)(samples), wanted, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("rate", [8000, 44100])
def test_resampling_in_blocks_leaves_no_seam(rate):
    samples, front_end = 0.1 * torch.randn(rate * 61 + 11), features.LogMel()
    whole = torchaudio.functional.resample(samples, rate, 16000)
    assert_close(front_end.resample(samples, rate), whole, atol=1e-6, rtol=0)


@pytest.mark.parametrize(("samples", "frames"), [(0, 0), (1, 1), (100, 1), (400, 2), (1600, 10)])
def test_short_silence_gives_finite_frames(samples, frames):
    for front_end in (features.Mfcc(), features.LogMel(deltas=1)):
        x = front_end(torch.zeros(samples))
        assert x.shape == (frames, front_end.output_size)
        assert x.isfinite().all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: features.Deltas(3),
        lambda: features.Splice(3, 2),
        lambda: features.GaussianStatistics(3),
        lambda: scorers.Linear(3, 4),
        lambda: scorers.Tdnn(3, 4, channels=8),
        lambda: scorers.GaussianMixture(3, 4, 2),
        lambda: scorers.DenseSegmentScorer(3, 4, 3),
    ],
)
def test_padding_does_not_reach_the_frames(make):
    module, x = make().eval(), torch.randn(2, 9, 3)
    for parameter in module.parameters():
        torch.nn.init.normal_(parameter)
    x[1, 5:] = math.nan
    batched, alone = module(x, torch.tensor([9, 5]))[1], module(x[1:, :5])[0]
    valid = 3 if batched.dim() == 3 else 5  # later segments reach past the end
    assert_close(batched[:valid], alone[:valid], atol=1e-4, rtol=1e-4)


def test_tdnn_equals_plain_convolutions():
    network, x = scorers.Tdnn(3, channels=5, dilations=[2]).eval(), torch.randn(2, 9, 3)
    assert_close(network(x), network.norms[0](network.convolutions[0](x.mT).mT.relu()))


def test_splice_and_normalize():
    x = torch.arange(3.0).view(1, 3, 1)
    assert features.Splice(1, 1)(x).tolist() == [[[0, 0, 1], [0, 1, 2], [1, 2, 2]]]
    normalize, frames = features.Normalize(2), torch.randn(50, 2) * torch.tensor([5, 0]) + 3
    normalize.fit(frames.split(7))
    assert_close(normalize(frames).mean(0), torch.zeros(2))
    assert_close(normalize(frames).std(0, correction=0), torch.tensor([1.0, 0.0]))


@pytest.mark.parametrize("pooling", ["mean", "sum", "max"])
def test_segment_features(pooling):
    x, reduce = torch.randn(1, 6, 2), getattr(torch, "amax" if pooling == "max" else pooling)
    pooled, edges = features.SegmentPooling(2, 3, pooling)(x), features.BoundaryFrames(2, 3, 1)(x)
    for t in range(6):
        for d in range(min(3, 6 - t)):
            assert_close(pooled[0, t, d], reduce(x[0, t : t + d + 1], 0))
            assert_close(
                edges[0, t, d], x[0, [max(t - 1, 0), t, t + d, min(t + d + 1, 5)]].flatten()
            )


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_gaussian_scores_are_log_densities(covariance):
    shares, means, root = (
        torch.tensor([[0.3, 0.7], [1, 0]]),
        torch.randn(2, 2, 3),
        torch.randn(2, 2, 3, 3),
    )
    matrices = 0.01 * (root @ root.mT + torch.eye(3))  # densities above 1 need the offset's shift
    variances = matrices.diagonal(0, -2, -1)
    mixture = scorers.GaussianMixture(3, 2, 2, covariance)
    mixture.assign(shares, means, matrices if covariance == "full" else variances)
    normal = MultivariateNormal(means, matrices if covariance == "full" else variances.diag_embed())
    x = torch.cat([means.view(1, 4, 3), torch.randn(1, 9, 3)], 1)
    wanted = (normal.log_prob(x[:, :, None, None]) + shares.log()).logsumexp(-1)
    assert_close(mixture(x), wanted, atol=1e-3, rtol=1e-4)
    assert all(
        g.isfinite().all() for g in torch.autograd.grad(mixture(x).sum(), [*mixture.parameters()])
    )


@pytest.mark.parametrize("kind", [scorers.LearnedDurations, scorers.GaussianDurations])
def test_fitted_durations_are_distributions(kind):
    durations, counts = kind(2, 9), torch.zeros(9, 2)
    counts[2:5, 0], counts[5:8, 1] = torch.tensor([50, 90, 50]), torch.tensor([20, 70, 20])
    durations.fit(counts)
    assert durations().argmax(0).tolist() == [3, 6]
    assert_close(durations().exp().sum(0), torch.ones(2))


def test_topology_targets_are_allowed_paths():
    topology = Topology(3, 3)
    states = topology.spread(torch.tensor([2, 2, 2, 2, 2, 2, 0, 1, 1, -1]))
    assert states.tolist() == [6, 6, 7, 7, 8, 8, 0, 3, 4, -1]
    assert topology.allowed()[states[:-2], states[1:-1]].all()
    assert topology.allowed()[1].nonzero().flatten().tolist() == [0, 1, 2, 3, 6]
    assert topology.expand(torch.tensor([2, 0])).tolist() == [6, 7, 8, 0, 1, 2]


@pytest.mark.parametrize("criterion", ["hinge", "softmax_margin", "cml", "mbr"])
@pytest.mark.parametrize("longest", [None, 3])
def test_a_layer_learns_what_the_scores_lack(criterion, longest):
    labels = torch.tensor([[0, 1, 2] * 4])
    scores = torch.zeros(1, 12, 3)
    allowed = ~torch.eye(3, dtype=torch.bool)
    sizes = (3, longest) if longest else (3,)
    layer = (ssvm.SemiMarkovLayer if longest else ssvm.ChainLayer)(*sizes, criterion, allowed)
    optimizer = torch.optim.AdamW(layer.parameters(), 0.2)
    for _ in range(80):
        optimizer.zero_grad()
        layer(scores, labels).backward()
        optimizer.step()
    assert torch.equal(layer.decode(scores).labels, labels)
    assert all(x.isfinite().all() for x in layer.parameters())
