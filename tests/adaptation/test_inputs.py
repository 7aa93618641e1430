"""A speaker's transform of a network's input."""

import json

import pytest
import torch
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.adaptation.estimators import affine
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer.search import Recordings
from ssvm_torch.training.run import fit

SPEC = {"_target_": "ssvm_torch.adaptation.InputMllr"}
QUICK = ["augment.speeds=[]", "tuning.scales=[]", "tuning.penalties=[]", "data.batch_size=4"]


def distortion(size):
    return torch.eye(size, size + 1) + 0.05 * torch.randn(size, size + 1)


def test_a_known_distortion_of_the_gaussians_own_frames_is_undone(network_run):
    adaptation = ssvm.load(network_run).adaptation
    adaptation.prior_frames = 1
    count, size = adaptation.means.shape
    states = torch.randint(count, (40_000,))
    noise = torch.randn(len(states), size) * adaptation.variances[states].sqrt()
    rotated = adaptation.means[states] + noise - adaptation.basis[:, -1]
    clean = torch.linalg.solve(adaptation.basis[:, :-1], rotated.T).T
    heard = affine(distortion(size), clean)
    transform = adaptation.transform
    for _ in range(10):
        transform = adaptation.estimate(transform, adaptation.gaussians(), [heard], [states])
    assert (affine(transform, heard) - clean).norm() < 0.1 * (heard - clean).norm()


def test_each_third_of_a_label_has_its_gaussian(network_run):
    states = ssvm.load(network_run).adaptation.states(torch.tensor([2, 2, -1, 0]), frames=11)
    assert states.tolist() == [6, 6, 7, 7, 8, 8, -1, -1, -1, 0, 1]


def test_a_speakers_own_recordings_bring_its_features_back(network_run, corpus):
    model = ssvm.load(network_run)
    clean = [model.acoustic.read(x)[0] for x in sorted(corpus.glob("train/*/*.wav"))]
    heard = [1.3 * x + 0.3 * model.normalize.deviation for x in clean]
    speaker = model.speaker_from_features(heard)
    clean, heard = torch.cat(clean), torch.cat(heard)
    assert (affine(speaker.transform, heard) - clean).norm() < 0.4 * (heard - clean).norm()


def test_every_way_to_score_moves_the_features_alike(network_run, corpus):
    model = ssvm.load(network_run)
    path = next(corpus.glob("test/*/*.wav"))
    x, duration = model.acoustic.read(path)
    transform = distortion(x.shape[1])
    with model.evaluating():
        wanted = model(affine(transform, x)[None])[0]
        plain = model(x[None])[0]
        alone = model.searcher.first_pass(model.acoustic, x, transform).scores[0]
        lengths = torch.tensor([len(x)] * 2)
        batch = Recordings(x.expand(2, -1, -1), lengths, [duration] * 2, [transform, None])
        both = model.searcher.complete(batch.scores(model.acoustic))[0]
        model.adaptation.transform = transform
        remembered = model(x[None])[0]
    assert (wanted - plain).abs().max() > 0.1
    assert_close(
        [alone, remembered, both], [wanted, wanted, torch.cat([wanted, plain])], atol=1e-3, rtol=0
    )


def test_the_saved_model_gives_the_runs_errors(network_run, corpus, command):
    wanted = json.loads((network_run / "metrics.json").read_text())["test/wer"]
    assert json.loads(command("eval", network_run, corpus, "--json").out)["wer"] == wanted < 15


def test_a_further_run_starts_adapted_and_moves_most_utterances(network_run, train, monkeypatch):
    seen = []
    monkeypatch.setattr(
        fit.Fit, "__call__", lambda _, module, data: seen.append(data.train.features)
    )
    metrics = train(f"init_from={network_run}", *QUICK, "trainer.max_epochs=1")
    before = json.loads((network_run / "metrics.json").read_text())
    assert metrics["baseline/test/wer"] == before["test/wer"]
    (features,) = seen
    unmoved = [torch.equal(features[i], features.transformed({})[i]) for i in range(24)]
    assert sum(unmoved) == 6


def test_a_second_pass_learns_from_the_adapted_network(
    network_run, train, corpus, command, tmp_path
):
    second = ["second_pass=lattices", "frame_loss.weight=0", "trainer.max_epochs=1"]
    metrics = train(f"init_from={network_run}", *QUICK, *second)
    before = json.loads((network_run / "metrics.json").read_text())
    assert metrics["baseline/test/wer"] == before["test/wer"]
    assert ssvm.load(tmp_path / "run").adaptation.is_fitted
    found = json.loads(command("eval", tmp_path / "run", corpus, "--json").out)
    assert found["wer"] == metrics["test/wer"]


def test_other_settings_keep_the_gaussians_and_a_new_one_has_none(network_run, corpus, word_run):
    model = ssvm.load(network_run)
    recordings = list(corpus.glob("test/*/*.wav"))
    model.set_adaptation(SPEC | {"rounds": 1})
    assert model.speaker(recordings).transform.shape == (18, 19)
    model.set_adaptation(None)
    model.set_adaptation(SPEC)
    with pytest.raises(InputError, match="adaptation=input_mllr"):
        model.speaker(recordings)
    with pytest.raises(InputError, match="Gaussians take adaptation=cmllr"):
        ssvm.load(word_run).set_adaptation(SPEC)
