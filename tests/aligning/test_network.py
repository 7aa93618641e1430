"""The aligning network, its degraded examples and its training."""

import itertools

import numpy as np
import pytest
import speech
import torch

from ssvm_torch.aligning.degrading import at_speed, degraded
from ssvm_torch.aligning.network import BANDS, AligningNetwork, SpeechLevelledMel
from ssvm_torch.aligning.network_training import Batches, Example, boundary_loss
from ssvm_torch.features import LogMel
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.recognizer.aligning_network import NetworkParts

SOUNDS = {"a": 0, "b": 1, "k": 2, "é": 2}


@pytest.fixture
def network():
    made = AligningNetwork(SOUNDS).requires_grad_(False)
    made.output.weight.normal_()
    return made


def test_pauses_and_loudness_hardly_change_the_features_of_speech():
    samples = torch.as_tensor(
        speech.say(["sil", *"abké", "sil"], np.random.default_rng(0))[0]
    ).float()
    paused = torch.cat([samples, 1e-4 * torch.randn(160_000)]) / 10

    def change(front_end):
        alone = front_end(samples)
        return (alone - front_end(paused)[: len(alone)])[:-2].abs().mean()

    assert change(SpeechLevelledMel()) < change(LogMel()) / 5


def test_blocks_score_as_the_whole_recording_does(network):
    features = torch.randn(6501, BANDS)
    blocks = NetworkParts(network).acoustic.score_recording(features).emissions
    torch.testing.assert_close(blocks, network(features[None])[0], atol=1e-3, rtol=1e-3)


def test_the_padding_to_a_round_length_changes_nothing(network):
    x = torch.randn(1, 70, BANDS)
    torch.testing.assert_close(network(x), network.logits(x).log_softmax(2), atol=1e-3, rtol=1e-3)


def test_a_copy_for_other_phones_keeps_what_it_can_and_is_stored(network, tmp_path):
    x = torch.randn(1, 10, BANDS)
    other = network.for_sounds({"x": 0, "y": 1}, {"y": "a"}).half().float()
    torch.testing.assert_close(
        other.logits(x)[..., [0, 4, 5, 6]], network.logits(x)[..., :4], atol=0.05, rtol=0.01
    )
    other.write(tmp_path / "file")
    assert torch.equal(AligningNetwork.read(tmp_path / "file")(x), other(x))


@pytest.mark.parametrize("seed", range(30))
def test_degrading_leaves_a_sound_where_it_was(seed):
    chance = np.random.default_rng(seed)
    burst = np.pad(chance.normal(0, 1, 4000), 8000).astype(np.float32)
    heard = degraded(burst, 0.05, lambda n: chance.normal(0, 1, n).astype(np.float32), chance)
    loud = np.flatnonzero(np.abs(heard) > 0.25 * np.abs(heard).max())
    assert len(heard) == len(burst) and 7950 < loud[len(loud) // 50] < 8900
    assert np.flatnonzero(np.abs(at_speed(burst, 15)) > 0.5)[0] == pytest.approx(6000, abs=10)


def test_a_batch_depends_on_its_step_alone_and_its_labels_follow_its_sounds(network):
    samples, marks = speech.say(["sil", "a", "sil", "é"] * 9, np.random.default_rng(0))
    example = Example.of((samples * 9000).astype(np.int16), [Interval(*x) for x in marks], network)
    batches = Batches([example], 2, 6, seed=0)
    features, labels = batches[1]
    assert torch.equal(features, Batches([example], 9, 6, seed=0)[1][0])
    assert not torch.equal(features, batches[0][0])
    low, high = features[..., 3:8].amax(2), features[..., 22:32].amax(2)
    assert (low - high)[labels == 2].median() > 2 and (high - low)[labels == 8].median() > 2


def test_the_boundary_loss_sums_over_the_alignments_with_their_wrong_frames():
    scores, labels = torch.randn(1, 6, 7), torch.tensor([[0, 0, 1, 2, 2, 4]])
    sounds, totals = torch.tensor([0, 1, 1, 1, 2, 2, 2]), []
    for cuts in itertools.combinations(range(1, 6), 3):
        path = torch.tensor([0, 1, 2, 4]).repeat_interleave(torch.tensor([0, *cuts, 6]).diff())
        totals.append(scores[0, range(6), path].sum() + (sounds[path] != sounds[labels[0]]).sum())
    wanted = torch.stack(totals).logsumexp(0) - scores[0, range(6), labels[0]].sum()
    assert boundary_loss(scores, labels).item() == pytest.approx(wanted.item() / 6, abs=1e-5)
