"""Each paper's experiment trains, saves, reloads and decodes, in miniature."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import ssvm_torch as ssvm
from ssvm_torch.cli import main
from ssvm_torch.corpora import read_corpus

ONCE = "trainer.max_epochs=1"
QUICK = ["em.flat_start_iterations=9", "em.iterations=3", "tuning.scales=[]", "tuning.penalties=[]"]
# The first pass makes no errors, so without these there is nothing to learn.
KEPT = "tuning.fall_back=false"
WIDE_MARGIN = ["second_pass.lattice_beam=20", "criterion.margin=100", KEPT]
PHONES = ["experiment=zhang_lattices", "features.subtract_mean=true", "adaptation=none", *QUICK]


def check_reloading(command, run, corpus):
    """`ssvm eval` must count as the run did, and `ssvm decode` give the model's own words."""
    metrics = json.loads((run / "metrics.json").read_text())
    report = json.loads(command("eval", run, corpus, "--json").out)
    key = "per" if "per" in report else "wer"
    assert report[key] == metrics[f"test/{key}"]
    counts = json.loads((run / "errors.json").read_text())["test"]
    assert sum(x["insertions"] for x in counts.values()) == report["insertions"]
    audio = read_corpus(corpus)["test"][0].audio
    text = json.loads(command("decode", run, audio, "--format", "json").out)["text"]
    model = ssvm.load(run)
    model.adapt_to([audio])
    assert text == model.transcribe(audio) != ""
    return report[key]


def check_training(run, start):
    """The weights that mark out the second pass must have moved from where they began."""
    model, earlier = ssvm.load(run), ssvm.load(start).second_pass
    trained = model.second_pass.state_dict()
    model.set_second_pass(model.config["second_pass"])
    if type(earlier) is type(model.second_pass):
        model.second_pass.take_over(earlier)
    began = model.second_pass.state_dict()
    extras = ["kernel.coefficients", "posterior_weights", "derivative_weights", "bias"]
    if "ngrams.weights" in began:  # its errors here have the right phone in every frame,
        extras.remove("kernel.coefficients")  # and so leave the kernel empty
    if "posterior_weights" in began:  # the epoch of frame loss alone may be the best on dev
        last = torch.load(next(run.rglob("last.ckpt")), weights_only=False)["state_dict"]
        trained = {name: last[f"model.second_pass.{name}"] for name in began}
    for name in [x for x in extras if x in began] or ["weights"]:
        assert trained[name].any(), name
        assert not torch.equal(trained[name], began[name]), name


@pytest.mark.parametrize(
    "overrides",
    [
        ["experiment=sha_saul", "model.scorer.components=2", ONCE],
        ["experiment=sha_saul", "model.scorer.components=2", "criterion=frame_margin", ONCE],
        ["experiment=crammer_lee", "model.encoder.context=1", "trainer.max_epochs=3"],
        [
            "experiment=keshet_phones",
            "model.scorer.gamma=0.02",
            "model.durations.weight=3",
            "solver.average=true",
        ],
        ["experiment=keshet_aligner", "second_pass.tolerance=0", KEPT, ONCE],
    ],
    ids=lambda overrides: ",".join(overrides[:3]),
)
def test_phone_systems(train, command, corpus, tmp_path, overrides):
    train(*overrides)
    assert check_reloading(command, tmp_path / "run", corpus) < 25
    model, u = ssvm.load(tmp_path / "run"), read_corpus(corpus)["test"][0]
    found = model.align(u.source, u.labels).phones
    assert np.median([abs(x.end - y.end) for x, y in zip(found, u.intervals, strict=True)]) < 0.015
    if model.second_pass is not None:
        assert model.second_pass.weights[:4].all()
        metrics = json.loads((tmp_path / "run/metrics.json").read_text())
        assert metrics["test/per"] == metrics["baseline/test/per"]
        assert len(model.align(torch.zeros(32000), "a b").phones) == 2  # longer than any phone
    if model.transitions is not None:
        assert model.transitions.weights.any()
        assert not any(x.any() for x in model.layer.parameters(recurse=False))


def test_mixtures_classify_single_points(train, command, tmp_path):
    random = np.random.default_rng(0)
    labels = random.integers(3, size=200)
    points = random.standard_normal((200, 6)) + 4 * np.eye(3, 6)[labels] * random.choice(
        [-1, 1], (200, 1)
    )
    np.savez(path := tmp_path / "points.npz", X=points, y=labels, lengths=np.ones(200, int))
    small = ["model.encoder.size=3", "solver.root_steps=4", "solver.projected_steps=1"]
    metrics = train("experiment=sha_saul_mnist", f"data.root={path}", *small)
    assert metrics["test/per"] < 20
    np.save(tmp_path / "one.npy", 4 * np.eye(3, 6)[2:])
    assert command("decode", tmp_path / "run", tmp_path / "one.npy").out.split()[1] == "2"


@pytest.mark.parametrize(
    "overrides",
    [
        ["experiment=keshet_words", "solver.C=1", KEPT, ONCE],
        ["experiment=keshet_words", "second_pass.kernel={kernel:rbf}", "solver.C=1", KEPT, ONCE],
        [
            *PHONES,
            "solver=adam",
            "criterion=hinge",
            "second_pass.joint=true",
            *WIDE_MARGIN,
            ONCE,
        ],
        [
            *PHONES,
            "solver=adam",
            "second_pass.network={channels:8}",
            "frame_loss.epochs=1",
            *WIDE_MARGIN,
            "trainer.max_epochs=2",
        ],
        [
            "experiment=zhang_words",
            "em.folds=2",
            "second_pass.leaves=8",
            "solver.tolerance=0.1",
            *WIDE_MARGIN,
            *QUICK,
        ],
        [*PHONES, "second_pass=none", "adaptation=mllr", "trainer.max_epochs=0"],
        [
            *PHONES,
            "second_pass.derivatives=true",
            "adaptation=cmllr",
            "solver=adam",
            *WIDE_MARGIN,
            ONCE,
        ],
    ],
    ids=["keshet", "keshet-kernel", "joint", "network", "folds-tree", "mllr", "cmllr-derivatives"],
)
@pytest.mark.quick
def test_systems_over_a_word_model(train, command, corpus, word_run, tmp_path, overrides):
    train(f"init_from={word_run}", *{x.partition("=")[0]: x for x in overrides}.values())
    assert check_reloading(command, tmp_path / "run", corpus) < 15
    model, first = ssvm.load(tmp_path / "run"), ssvm.load(word_run)
    torch.testing.assert_close(model.scorer.state_dict(), first.scorer.state_dict())
    if model.second_pass is not None:
        check_training(tmp_path / "run", word_run)
    if getattr(model.second_pass, "gaussians", None) is not None:
        assert not torch.equal(model.second_pass.gaussians.shift, first.scorer.shift)
    if model.adaptation is not None:
        recordings = [u.source for u in read_corpus(corpus)["test"]]
        before = model.transcribe(recordings[0]).score
        model.adapt_to(recordings)
        assert model.transcribe(recordings[0]).score > before


def test_the_lattice_system_goes_from_a_crf_to_an_svm(
    train, command, corpus, lexicon, noises, tmp_path
):
    data = ["experiment=zhang_lattices", f"data.lexicon={lexicon}", f"data.noise={noises}", *QUICK]
    data += ["data.snrs=[10]", "model.scorer.components=1", "adaptation.rounds=1", KEPT]
    crf = ["solver=adam", "criterion=cml", "em.adaptive_iterations=1", ONCE]
    command("train", f"data.root={corpus}", f"run_dir={tmp_path}/crf", *data, *crf)
    printed = command(
        "train",
        f"data.root={corpus}",
        f"run_dir={tmp_path}/svm",
        *data,
        f"init_from={tmp_path}/crf",
        "solver.C=1e-9",
    )
    crf, svm = (ssvm.load(tmp_path / x).second_pass.weights for x in ("crf", "svm"))
    assert (svm - crf).abs().max() < 0.01 * (crf - torch.eye(len(crf))).abs().max()
    assert check_reloading(command, tmp_path / "svm", mixed_corpus(printed)) < 30


def mixed_corpus(printed):
    return Path(printed.err.rpartition("The mixed corpus is ")[2].splitlines()[0])


@pytest.fixture(scope="module")
def digits(spoken_digits, noises, tmp_path_factory):
    """The settings of a digit system, and one trained by them."""
    run = tmp_path_factory.mktemp("digit_runs") / "run"
    data = ["experiment=zhang_digits", f"data.root={spoken_digits}", f"data.noise={noises}", *QUICK]
    data += ["data.snrs=[10,0]", "data.noisy_copies=1", "data.test_share=0.25", "data.word_units=2"]
    data += ["model.scorer.components=1", "adaptation.rounds=1", KEPT, "solver.tolerance=0.1"]
    assert main(["train", *data, f"run_dir={run}"]) == 0
    return data[:-1], run


@pytest.mark.parametrize(
    "overrides",
    [
        ["solver=n_slack", "second_pass.segmentation=fixed", "solver.tolerance=0.1", *WIDE_MARGIN],
        [
            "second_pass.kernel={kernel:polynomial,gamma:1e-4,budget:20}",
            "solver.C=0.1",
            "solver.tolerance=0.02",
            *WIDE_MARGIN,
        ],
        [
            "second_pass=classifier",
            "second_pass.scheme=voting",
            "solver.prior=start",
            "criterion.margin=100",
        ],
        [
            "solver=adam",
            "criterion=mbr",
            "second_pass.derivatives=true",
            "second_pass.bias=true",
            ONCE,
        ],
        ["solver=lbfgs", "solver.tolerance=0.05", "solver.prior=zero"],
        ["solver=n_slack", "solver.parallel=true", "solver.tolerance=0.1", *WIDE_MARGIN],
        ["second_pass=classifier", "second_pass.segments=confusions", "criterion.margin=100"],
        ["solver=adam", "criterion=cml", "second_pass.derivatives=all", ONCE],
        [
            "second_pass=segmentations",
            "solver=n_slack",
            "solver.tolerance=0.5",
            "solver.max_rounds=1",
            "criterion.margin=50",
        ],
    ],
    ids=[
        "n_slack",
        "kernel",
        "voting",
        "mwe-derivatives",
        "lbfgs",
        "parallel",
        "confusions",
        "all-derivatives",
        "segmentations",
    ],
)
def test_digit_systems(command, digits, tmp_path, overrides):
    data, first = digits
    printed = command("train", *data, f"init_from={first}", f"run_dir={tmp_path}", *overrides)
    assert check_reloading(command, tmp_path, mixed_corpus(printed)) < 30
    check_training(tmp_path, first)


def test_alternation_moves_the_first_pass_and_decodes_again(command, digits, tmp_path):
    data, first = digits
    options = ["alternation.rounds=2", "solver.tolerance=0.05", *WIDE_MARGIN]
    printed = command("train", *data, f"init_from={first}", f"run_dir={tmp_path}", *options)
    assert check_reloading(command, tmp_path, mixed_corpus(printed)) < 30
    assert len(set(re.findall(r"Round \d: primal ([\d.]+)", printed.err))) == 2
    assert not torch.equal(ssvm.load(tmp_path).scorer.shift, ssvm.load(first).scorer.shift)


def test_the_gaussians_rounds_lower_the_criterion(command, digits, tmp_path):
    data, first = digits
    options = ["alternation.rounds=2", "alternation.weights=false", "alternation.lr=0.003"]
    options += ["criterion=mbr", "second_pass.lattice_beam=20", "trainer.max_epochs=0"]
    printed = command("train", *data, f"init_from={first}", f"run_dir={tmp_path}", *options)
    before, after = map(float, re.findall(r"mean loss was (\S+)", printed.err))
    assert after < before


def test_a_worse_second_pass_is_left_out(command, digits, tmp_path):
    data, first = digits
    ruin = ["solver=adam", "criterion=cml", "solver.lr=1000", "solver.C=null", "solver.prior=zero"]
    ruin += ["alternation.rounds=1", "alternation.weights=false", "alternation.lr=1", ONCE]
    printed = command("train", *data[:-1], f"init_from={first}", f"run_dir={tmp_path}", *ruin)
    assert "The second pass is worse on dev" in printed.err
    model, metrics = ssvm.load(tmp_path), json.loads((tmp_path / "metrics.json").read_text())
    assert model.second_pass is None
    torch.testing.assert_close(model.scorer.state_dict(), ssvm.load(first).scorer.state_dict())
    assert check_reloading(command, tmp_path, mixed_corpus(printed)) == metrics["baseline/test/wer"]


def test_vts_helps_in_noise(train, digits):
    data, first = digits
    metrics = train(*data, f"init_from={first}", "second_pass=none", "trainer.max_epochs=0")
    assert metrics["test/wer"] < metrics["baseline/test/wer"] / 2
    assert (
        metrics["test/wer"] == json.loads((first / "metrics.json").read_text())["baseline/test/wer"]
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["adaptation=vts"], "covariance=diagonal"),
        (["second_pass=lattices"], "needs a word model"),
        (["second_pass=second_order", "solver=one_slack"], "needs an online learner"),
        (["second_pass=second_order", "model=tdnn"], "give it as init_from"),
        (["em.adaptive_iterations=1"], "adaptation=vts"),
        (["experiment=sha_saul", "data.reference=transcript"], "phones with times"),
        (["data.noise=nowhere"], "data.noise: "),
        (["data.snrs=[5,5]"], "none twice"),
    ],
)
def test_what_does_not_fit_is_named(command, corpus, tmp_path, overrides, message):
    printed = command(
        "train", f"data.root={corpus}", f"run_dir={tmp_path}/run", *overrides, status=1
    )
    assert message in printed.err
    assert not (tmp_path / "run").exists()
