"""SIGTERM in each stage of a run, and what a resume makes of a corpus that has changed since."""

import itertools
import json
import pkgutil
import shlex
import shutil
import signal

import pytest
import soundfile
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.cli import main
from ssvm_torch.training.run.stopping import keeping_handlers

QUICK = ["trainer.max_epochs=3", "tuning.scales=[]", "tuning.penalties=[]"]
RECIPES = {
    "gaussians": [
        "model.scorer.covariance=diagonal",
        "model.scorer.components=2",
        "em.iterations=2",
    ],
    "planes": ["model=plain", "solver=one_slack", "solver.steps_per_epoch=3"],
    "converged": ["model=plain", "solver=frank_wolfe", "solver.tolerance=0.9"],
    "averaged": ["model=plain", "solver=pegasos", "+trainer.limit_val_batches=0"],
    "early": [
        "model=plain",
        "+trainer.callbacks=[{_target_:pytorch_lightning.callbacks.EarlyStopping,"
        "monitor:dev/per,patience:1,min_delta:100}]",
    ],
}
STAGES = {  # a function, and at which of its calls the signal comes
    "features": ("ssvm_torch.corpora.cache", "read_at_speeds", 5),
    "em": ("ssvm_torch.solvers.MixtureEstimator", "update", 2),
    "first step": ("torch.optim.Adam", "zero_grad", 1),
    "mid-epoch": ("torch.optim.Adam", "zero_grad", 5),
    "validation": ("ssvm_torch.training.data.examples.Batch", "recognized", 2),  # epoch 2
    "em's result": ("torch", "save", 1),
    "checkpoint": ("torch", "save", 4),  # the first after the first epoch's two
    "solver step": ("ssvm_torch.solvers.OneSlack", "step", 5),
    "test": ("ssvm_torch.training.recipes.first_pass", "measure", 1),
}


@pytest.fixture(scope="module")
def unbroken(corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")

    def run(recipe):
        paths = [f"data.root={corpus}", f"run_dir={folder / recipe}"]
        assert main(["train", *QUICK, *RECIPES[recipe], *paths, "resume=true"]) == 0
        return folder / recipe

    return run


@pytest.fixture
def terminate(command, monkeypatch):
    """Runs `ssvm train` until that stage, and gives its last line."""

    def run(stage, *overrides, number=signal.SIGTERM):
        owner, name, when = STAGES[stage]
        owner, calls = pkgutil.resolve_name(owner), itertools.count(1)
        original, handler = getattr(owner, name), signal.getsignal(number)

        def signalled(*arguments, **options):
            if next(calls) == when:
                signal.raise_signal(number)
            return original(*arguments, **options)

        with monkeypatch.context() as patch:
            patch.setattr(owner, name, signalled)
            said = command("train", *QUICK, *overrides, status=128 + number).err
        assert signal.getsignal(number) is handler
        return said.splitlines()[-1]

    return run


@pytest.mark.parametrize(
    ("recipe", "stage"),
    [
        *(("gaussians", x) for x in ("features", "em", "mid-epoch", "validation", "checkpoint")),
        ("gaussians", "em's result"),
        ("planes", "solver step"),
        *((x, "test") for x in ("converged", "averaged", "early")),
    ],
)
def test_sigterm_says_how_to_reach_the_unbroken_model(
    terminate, command, unbroken, corpus, tmp_path, recipe, stage
):
    run, wanted = tmp_path / "my run", unbroken(recipe)
    paths = [f"data.root={corpus}", f"run_dir={run}", f"data.cache_dir={tmp_path}/cache"]
    line = terminate(stage, *RECIPES[recipe], *paths)
    assert line.startswith("ssvm: stopped by SIGTERM; go on with: ssvm train ")
    assert not (run / "metrics.json").exists() and not list(tmp_path.rglob("*.part"))
    said = command(*shlex.split(line.partition("with: ssvm ")[2])).err
    assert ("Resuming from" in said) == (stage not in ("features", "em", "em's result"))
    assert stage != "test" or "Epoch " not in said
    assert_close(*(ssvm.load(x).state_dict() for x in (run, wanted)), atol=0, rtol=0)
    assert (run / "metrics.json").read_text() == (wanted / "metrics.json").read_text()
    assert sorted(x.name for x in run.iterdir()) == sorted(x.name for x in wanted.iterdir())


def test_sigterm_ends_a_whole_sweep(terminate, corpus, tmp_path):
    sweep = ["-m", "model=plain", "seed=1,2", f"data.root={corpus}", f"run_dir={tmp_path}"]
    assert terminate("first step", *sweep).endswith("the same command with resume=true to go on")
    assert not (tmp_path / "1").exists()


def test_ctrl_c_in_an_epoch_is_status_130(terminate, corpus, tmp_path):
    run = ["model=plain", f"data.root={corpus}", f"run_dir={tmp_path}"]
    with keeping_handlers():  # a shell starts a background job with SIGINT ignored
        signal.signal(signal.SIGINT, signal.default_int_handler)
        terminate("mid-epoch", *run, number=signal.SIGINT)
    assert (tmp_path / "checkpoints/last.ckpt").exists()


def test_a_changed_corpus_is_refused_and_a_copy_is_not(terminate, command, corpus, tmp_path):
    run = [f"run_dir={tmp_path}/run", "resume=true"]
    terminate("mid-epoch", "model=plain", f"data.root={corpus}", *run)
    changed = shutil.copytree(corpus, tmp_path / "changed")
    speaker = changed / "train/train_speaker0"
    for path in list(speaker.glob("u0.*")):
        path.rename(path.with_stem("new"))
    samples, rate = soundfile.read(speaker / "u2.wav")
    soundfile.write(speaker / "u2.wav", -samples, rate)
    (speaker / "u4.lab").write_text((speaker / "u4.lab").read_text().replace("sil", "a", 1))
    said = command("train", *run, f"data.root={changed}", status=1).err
    changes = {"added": "new", "removed": "u0"}
    changes |= {"with changed audio": "u2", "with changed labels": "u4"}
    listed = (f"1 utterance {k} (train/train_speaker0/{x})" for k, x in changes.items())
    assert f"since the run began: {'; '.join(listed)}. " in said
    copy = shutil.copytree(corpus, tmp_path / "copy", copy_function=shutil.copyfile)
    assert "Resuming from" in command("train", *run, f"data.root={copy}").err


def test_a_changed_lexicon_or_language_model_is_refused(command, word_run, lexicon, tmp_path):
    shutil.copytree(word_run, run := tmp_path / "run")
    (run / "metrics.json").unlink()
    (other := tmp_path / "other").write_text(lexicon.read_text("utf-8") + "ab a b\n", "utf-8")
    for key in ("lexicon", "language_model"):
        said = command("train", f"run_dir={run}", "resume=true", f"data.{key}={other}", status=1)
        assert f"began: the {key.replace('_', ' ')} differs. " in said.err


def test_a_run_without_a_record_resumes_on_its_own_path_alone(terminate, command, corpus, tmp_path):
    run, record = [f"run_dir={tmp_path}/run", "resume=true"], tmp_path / "run/corpus.json"
    terminate("mid-epoch", "model=plain", f"data.root={corpus}", *run)
    record.write_text("[]")
    assert "corpus.json: is damaged" in command("train", *run, status=1).err
    record.unlink()
    copy = shutil.copytree(corpus, tmp_path / "copy")
    assert "resume: data.root is" in command("train", *run, f"data.root={copy}", status=1).err
    assert "Resuming from" in command("train", *run).err
    assert len(json.loads(record.read_text())["utterances"]) == 32
