"""What `ssvm train` computes, against values worked out here from the corpus's files."""

import itertools

import pytest
import soundfile
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import ssvm_torch as ssvm

UNTUNED = ["tuning.scales=[]", "tuning.penalties=[]"]
SGD = ["solver.optimizer._target_=torch.optim.SGD", "data.batch_size=24", "criterion=cml"]


def utterances(model, corpus):
    """The features and the frame labels of each training utterance. Its times are whole frames."""
    for path in sorted(corpus.glob("train/*/*.lab")):
        labels = []
        for start, end, phone in map(str.split, path.read_text("utf-8").splitlines()):
            labels += [model.labels.index(phone)] * ((int(end) - int(start)) // 100_000)
        samples = soundfile.read(path.with_suffix(".wav"), dtype="float32")[0]
        yield model.front_end(torch.tensor(samples)), torch.tensor(labels)


def test_a_new_model_has_the_statistics_of_the_training_set(train, corpus, tmp_path):
    train("trainer.max_epochs=0", *UNTUNED)
    model = ssvm.load(tmp_path / "run")
    features, labels = zip(*utterances(model, corpus), strict=True)
    pairs, first = torch.full((5, 5), 0.1), torch.full((5,), 0.1)
    for row in labels:
        first[row[0]] += 1
        for a, b in itertools.pairwise(row):
            pairs[a, b] += 1
    assert_close(model.layer.transitions.exp(), pairs / pairs.sum(1, keepdim=True))
    assert_close(model.layer.start.exp(), first / first.sum())
    frames, labels = torch.cat(features), torch.cat(labels)
    normal = (frames - frames.mean(0)) / frames.std(0, correction=0)
    means = torch.stack([normal[labels == c].mean(0) for c in range(5)])
    assert_close(model.scorer.moments()[1][:, 0].float(), means, atol=5e-3, rtol=0)


def test_a_new_segmental_model_has_the_durations_of_the_training_set(train, corpus, tmp_path):
    durations = "model.durations={_target_:ssvm_torch.scorers.GaussianDurations}"
    train("model=plain", "model.max_duration=40", durations, "trainer.max_epochs=0", *UNTUNED)
    model = ssvm.load(tmp_path / "run")
    runs = [x.unique_consecutive(return_counts=True) for _, x in utterances(model, corpus)]
    labels, sizes = map(torch.cat, zip(*runs, strict=True))
    wanted = torch.stack([sizes[labels == c].float().mean() for c in range(5)])
    assert_close(torch.arange(1.0, 41) @ model.layer.durations().exp(), wanted, atol=0.3, rtol=0)


@pytest.mark.parametrize("prior", ["zero", "start"])
def test_three_steps_are_gradient_descent_on_the_objective(command, corpus, tmp_path, prior):
    """It is the mean of the N losses + |w - prior|^2 / (2 C N), and the rates fall along a line."""
    C, rates = 0.01, {"scorer": 0.002, "layer": 0.05}
    settings = [f"solver.lr={rates['scorer']}", f"solver.transition_lr={rates['layer']}"]
    settings += [f"solver.C={C}", f"solver.prior={prior}", "model=plain", *SGD, *UNTUNED]
    for epochs in (0, 3):
        paths = f"data.root={corpus}", f"run_dir={tmp_path}/{epochs}"
        command("train", *paths, *settings, f"trainer.max_epochs={epochs}")
    model = ssvm.load(tmp_path / "0")
    examples, weights = list(utterances(model, corpus)), dict(model.named_parameters())
    means = {name: x.detach() * (prior == "start") for name, x in weights.items()}
    for factor in (1, 2 / 3, 1 / 3):
        total = sum(
            ssvm.cml_loss(model.layer.space(*model(x[None])), labels[None])
            for x, labels in examples
        )
        total += sum((x - means[name]).square().sum() for name, x in weights.items()) / (2 * C)
        gradients = torch.autograd.grad(total / len(examples), list(weights.values()))
        for (name, x), gradient in zip(weights.items(), gradients, strict=True):
            x.data -= factor * rates[name.split(".")[0]] * gradient
    saved = torch.load(tmp_path / "3/checkpoints/last.ckpt", weights_only=True)["state_dict"]
    assert_close({name: saved[f"model.{name}"] for name in weights}, weights, atol=2e-4, rtol=1e-3)


def test_the_epoch_that_is_best_on_dev_is_kept(train, tmp_path):
    """With these settings the error on dev goes up and down."""
    settings = ["model=plain", "solver.lr=1e-4", "solver.schedule=constant", *SGD, *UNTUNED]
    metrics = train(*settings, "trainer.max_epochs=4")
    events = EventAccumulator(str(tmp_path / "run/tensorboard")).Reload()
    errors = [x.value for x in events.Scalars("dev/per")]
    assert errors[-1] > min(errors)
    assert metrics["dev/per"] == pytest.approx(min(errors))
    best = torch.load(tmp_path / "run/checkpoints/best.ckpt", weights_only=True)
    assert best["epoch"] == errors.index(min(errors))
    for name, x in ssvm.load(tmp_path / "run").named_parameters():
        assert torch.equal(x, best["state_dict"][f"model.{name}"])
