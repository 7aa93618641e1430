"""`ssvm train solver=...`."""

import json

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ssvm_torch as ssvm

POOLED = "model.encoder={_target_:ssvm_torch.features.SegmentPooling,pooling:sum}"
SHORT = "trainer.max_epochs=2"


@pytest.mark.parametrize(
    "overrides",
    [
        ["solver=one_slack", "model=plain", "solver.tolerance=0.1", "solver.prior=start"],
        [
            "solver=n_slack",
            "model=nystrom",
            "model.encoder.1.size=40",
            "solver.tolerance=0.1",
            "solver.C=0.1",
        ],
        ["solver=frank_wolfe", "model=plain", "solver.tolerance=0.1", "data.reference=transcript"],
        ["solver=perceptron", "model=plain", SHORT],
        ["solver=passive_aggressive", "model=kernel", "solver.distance=edits", SHORT],
        ["solver=diag", "model=plain", "model.max_duration=14", POOLED, SHORT],
        ["solver=match", "model=plain", "model.states_per_label=2", SHORT],
        ["solver=one_slack", "model=kernel", "model.scorer.budget=50", "solver.tolerance=0.1"],
        ["solver=semidefinite", "solver.root_steps=2", "solver.projected_steps=2"],
    ],
    ids=lambda overrides: ",".join(overrides[:2]),
)
@pytest.mark.quick
def test_each_solver_learns_and_reloads(train, command, corpus, tmp_path, overrides):
    metrics = train(*overrides)
    assert metrics["test/per"] < 15
    assert (
        json.loads(command("eval", tmp_path / "run", corpus, "--json").out)["per"]
        == metrics["test/per"]
    )
    curves = EventAccumulator(str(tmp_path / "run/tensorboard")).Reload()
    saved = torch.load(tmp_path / "run/checkpoints/last.ckpt", weights_only=True)
    assert len(curves.Scalars("dev/per")) == saved["epoch"] + 1
    reported = [x for x in metrics if x.startswith("train/")]
    assert reported
    for name in reported:
        assert len(curves.Scalars(name)) == saved["solver"]["steps"]
        assert curves.Scalars(name)[-1].value == pytest.approx(metrics[name])
    if "train/dual" in metrics:
        assert 0.9 * metrics["train/primal"] <= metrics["train/dual"] <= metrics["train/primal"]


def test_a_solver_trains_a_word_model(train, lexicon):
    linear = ["model=words_tdnn", "model.encoder=null", "model.context=monophone", SHORT]
    start = [
        "experiment=words_gmm",
        f"data.lexicon={lexicon}",
        "em.flat_start_iterations=9",
        "augment.speeds=[]",
    ]
    assert train(*start, *linear, "solver=passive_aggressive")["test/wer"] < 15


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["solver=one_slack"], "solver: the scores are not linear in scorer.scale"),
        (["solver=n_slack", "model=plain", "criterion=cml"], "criterion=hinge alone"),
        (["solver=match", "model=plain", "solver.distance=far"], "solver: distance must be"),
        (["solver=semidefinite", "model=plain"], "one trainable GaussianMixture"),
        (["model=kernel"], "needs solver=one_slack"),
        (["solver.prior=start"], "unless solver.C is set"),
    ],
)
def test_a_solver_says_what_it_cannot_do(command, corpus, tmp_path, overrides, message):
    assert (
        message
        in command(
            "train", f"data.root={corpus}", f"run_dir={tmp_path}/run", *overrides, status=1
        ).err
    )
    assert not (tmp_path / "run").exists()


def test_a_prior_holds_gradient_training_near_its_start(command, corpus, phone_run, tmp_path):
    moved, start = [], ssvm.load(phone_run).scorer.scale
    for C in ("null", "1e-6"):
        options = [
            f"solver.C={C}",
            f"solver.prior={'zero' if C == 'null' else 'start'}",
            "data.batch_size=2",
            SHORT,
        ]
        command(
            "train",
            f"data.root={corpus}",
            f"init_from={phone_run}",
            f"run_dir={tmp_path}/{C}",
            *options,
        )
        last = torch.load(tmp_path / C / "checkpoints/last.ckpt", weights_only=True)["state_dict"]
        moved.append((last["model.scorer.scale"] - start).norm())
    assert moved[1] < 0.2 * moved[0]


def test_the_letters_reach_the_known_optimum(train, real_data, tmp_path):
    metrics = train("experiment=ocr_letters", f"data.root={real_data / 'ocr_letters'}")
    assert metrics["train/dual"] <= 246.53
    assert 246.1 <= metrics["train/primal"] <= 249.1
    assert metrics["test/fer"] <= 21.8
    model = ssvm.load(tmp_path / "run")
    assert sum(int(x.count_nonzero()) for x in model.parameters()) <= 26 * 128 + 26 * 26
    assert len(model.transcribe(torch.ones(3, 128)).split()) <= 3
