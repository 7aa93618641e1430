"""What `trainer.*` passes to Lightning: precisions, callbacks, loggers and other objects."""

import typing

import pytest
import torch
from kaldialign import edit_distance
from lightning_fabric.plugins.precision.precision import _PRECISION_INPUT

import ssvm_torch as ssvm
from ssvm_torch.corpora import read_corpus

QUICK = ["model=plain", "trainer.max_epochs=1", "tuning.scales=[]", "tuning.penalties=[]"]
PRECISIONS = sorted({str(x) for y in typing.get_args(_PRECISION_INPUT) for x in typing.get_args(y)})
WORKING = ["32", "32-true", "16", "16-mixed", "bf16", "bf16-mixed"]
PL = "_target_:pytorch_lightning"


@pytest.fixture
def refused(command, corpus, tmp_path):
    """Gives the one line that comes before any work."""

    def run(*overrides):
        paths = [f"data.root={corpus}", f"run_dir={tmp_path}/run"]
        (line,) = command("train", *QUICK, *paths, *overrides, status=1).err.splitlines()
        assert not (tmp_path / "run").exists()
        return line

    return run


@pytest.mark.parametrize(
    ("precision", "recipe"),
    [
        *((x, "model=plain solver=adam solver.lr=0.05") for x in WORKING),
        ("bf16-mixed", "model=gaussian model.scorer.covariance=diagonal"),
        ("bf16-mixed", "solver=one_slack solver.steps_per_epoch=20"),
        ("16-mixed", "solver=perceptron"),
    ],
)
def test_a_precision_gives_a_float32_model_that_decodes(train, corpus, tmp_path, precision, recipe):
    metrics = train(*QUICK, *recipe.split(), "data.batch_size=2", f"trainer.precision={precision}")
    model = ssvm.load(tmp_path / "run")
    assert {x.dtype for x in model.parameters()} == {torch.float32}
    said = read_corpus(corpus)["test"][0]
    assert edit_distance(said.labels, model.transcribe(said.source).split())["total"] <= 2
    assert metrics["test/per"] < 15


@pytest.mark.parametrize("solver", ["adam", "one_slack"])
@pytest.mark.parametrize("precision", [x for x in [*PRECISIONS, "half"] if x not in WORKING])
def test_every_other_precision_is_refused_at_once(refused, precision, solver):
    line = refused(f"trainer.precision={precision}", f"solver={solver}")
    assert f"must be one of auto, 32-true, bf16-mixed, 16-mixed, not '{precision}'" in line


def test_callbacks_loggers_and_a_profiler_are_built(train, tmp_path):
    train(
        *QUICK,
        "trainer.max_epochs=9",
        f"+trainer.callbacks=[{{{PL}.callbacks.EarlyStopping,monitor:dev/per,patience:2,min_delta:100}}]",
        f"+trainer.logger=[{{{PL}.loggers.CSVLogger,save_dir:${{run_dir}},name:a}},"
        f"{{{PL}.loggers.CSVLogger,save_dir:${{run_dir}},name:b}}]",
        f"+trainer.profiler={{{PL}.profilers.SimpleProfiler,dirpath:${{run_dir}},filename:times}}",
        f"+trainer.strategy={{{PL}.strategies.DDPStrategy}}",
        f"+trainer.plugins={{{PL}.plugins.MixedPrecision,precision:bf16-mixed,device:cpu}}",
    )
    run = tmp_path / "run"
    assert torch.load(run / "checkpoints/last.ckpt")["epoch"] == 2
    assert all("dev/per" in (run / x / "version_0/metrics.csv").read_text() for x in "ab")
    assert "training_step" in (run / "fit-times.txt").read_text()
    assert not (run / "tensorboard").exists()


def test_a_run_can_do_without_a_logger(command, corpus, tmp_path):
    paths = [f"data.root={corpus}", f"run_dir={tmp_path}"]
    printed = command("train", *QUICK, *paths, "+trainer.logger=false")
    assert "Keeping epoch 1" in printed.err and "tensorboard" not in printed.out
    assert not (tmp_path / "tensorboard").exists()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("+trainer.callbacks=[EarlyStopping]", "trainer.callbacks: name a class"),
        ("+trainer.callbacks=[{_target_:no.Such}]", "trainer.callbacks: Error loading 'no.Such'"),
        (f"+trainer.callbacks={{{PL}.callbacks.EarlyStopping}}", "argument: 'monitor'"),
        ("+trainer.logger={_target_:torch.nn.Tanh}", "torch.nn.Tanh is no Logger"),
        ("+trainer.logger=csv", "trainer.logger: name a class"),
        ("+trainer.profiler=quick", "trainer: When passing string value for the `profiler`"),
        ("+trainer.strategy=fsdp", "trainer.strategy must be auto, ddp or a DDPStrategy"),
        (f"+trainer.plugins={{{PL}.plugins.TorchCheckpointIO}}", "writes its own checkpoints"),
        (f"+trainer.plugins={{{PL}.plugins.DoublePrecision}}", "not '64-true'"),
        ("+trainer.num_nodes=2", "with torchrun or srun"),
        ("solver.scheduler={step_size:2}", "solver.scheduler: name a class"),
        ("solver.scheduler={_target_:torch.optim.lr_scheduler.StepLR}", "argument: 'step_size'"),
        ("~model.scorer", "model.scorer: a model needs one"),
        ("+model.beam=3", "model.beam: a model of this kind takes"),
    ],
)
def test_a_wrong_object_is_refused_at_once(refused, setting, message):
    assert message in refused(setting)


def test_early_stopping_on_an_unknown_metric_lists_the_known(command, corpus, tmp_path):
    stopping = f"+trainer.callbacks=[{{{PL}.callbacks.EarlyStopping,monitor:dev/wer}}]"
    paths = [f"data.root={corpus}", f"run_dir={tmp_path}"]
    line = command("train", *QUICK, *paths, stopping, status=1).err.splitlines()[-1]
    assert "`dev/wer` which is not available" in line and "`dev/per`" in line


def test_a_model_config_needs_only_its_scorer(train, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/short.yaml").write_text("scorer: {_target_: ssvm_torch.scorers.Linear}")
    left_out = ["kind", "encoder", "states_per_label", "max_duration", "durations"]
    train("model=short", *QUICK[1:], "--config-dir", tmp_path)
    spec = ssvm.load(tmp_path / "run").config["model"]
    assert [spec[x] for x in left_out] == ["phones", None, 1, None, None]
