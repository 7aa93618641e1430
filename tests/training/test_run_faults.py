"""Full disks, damaged files, and settings that would otherwise be ignored in silence."""

import contextlib
import resource
import shutil
import signal
from types import SimpleNamespace

import pytest
import torch
import yaml

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.training import progress
from ssvm_torch.training.events import CurvesLogger
from ssvm_torch.training.run import folder as run_folder
from ssvm_torch.training.run import resuming
from ssvm_torch.training.run.checkpoints import BestAndLast, read_checkpoint
from ssvm_torch.training.run.lock import locked
from ssvm_torch.training.run.program import _request
from ssvm_torch.training.settings import Settings

UNTUNED = ["tuning.scales=[]", "tuning.penalties=[]"]


@contextlib.contextmanager
def files_of_at_most(size):
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limit[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_full_disk_names_the_file_of_a_stage_or_a_curve(tmp_path):
    logger = CurvesLogger(tmp_path / "curves")
    logger.log_metrics({"x" * 2000: 1.0}, 0)
    writers = {
        "stages": lambda: progress.stage("em", lambda: torch.zeros(10_000)),
        "drawn": lambda: progress.draw("x" * 2000, 1.0),
        "curves": logger.save,
    }
    with progress.recording(tmp_path / "stages", None, tmp_path / "drawn"):
        for name, write in writers.items():
            with pytest.raises(OSError, match="File too large") as caught, files_of_at_most(1000):
                write()
            assert caught.value.filename.startswith(f"{tmp_path / name}/")
    assert not list((tmp_path / "stages").iterdir())


def flip_a_weight(path, weights):
    contents = bytearray(path.read_bytes())
    contents[contents.index(weights.numpy().tobytes()) + 2] ^= 0x10
    path.write_bytes(contents)
    torch.load(path, weights_only=True)  # which does not notice


def test_a_stage_with_a_flipped_bit_is_done_again(tmp_path, caplog):
    weights = torch.randn(100)
    with progress.recording(tmp_path, None, None):
        progress.stage("em", lambda: weights)
        assert torch.equal(progress.stage("em", lambda: None), weights)
        (path,) = tmp_path.iterdir()
        flip_a_weight(path, weights)
        assert progress.stage("em", lambda: "again") == "again"
        torch.save({"another": "file"}, path)
        assert progress.stage("em", lambda: "once more") == "once more"
    assert caplog.text.count("is damaged, so its stage is done again") == 2


@pytest.fixture
def unfinished(phone_run, tmp_path):
    run = shutil.copytree(phone_run, tmp_path / "run")
    (run / "metrics.json").unlink()
    return run


def test_a_checkpoint_that_torch_accepts_may_still_be_refused(unfinished):
    path = unfinished / "checkpoints/last.ckpt"
    saved = read_checkpoint(path)
    flip_a_weight(path, saved["state_dict"]["model.layer.transitions"])
    with pytest.raises(InputError, match=r"last\.ckpt: the checkpoint is damaged"):
        read_checkpoint(path)
    saved["state_dict"]["model.layer.transitions"] = torch.zeros(2, 2)
    torch.save(saved, path)
    with pytest.raises(InputError, match=r"last\.ckpt: is not a checkpoint of this run's model"):
        ssvm.train(f"run_dir={unfinished}", "resume=true")


def settings_of(*arguments):
    return _request(arguments).settings


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ([], ["data.rename={a:b}"], "data.rename is {'a': 'b'}, but the run has None"),
        (["criterion.cost={_target_:ssvm_torch.OverlapCost}"], [], "criterion.cost is None, but"),
        ([], ["+solver.optimizer.eps=0.1"], "solver.optimizer.eps is 0.1, but the run has 1e-08"),
        (["+em.aligner.beam=3"], [], "em.aligner.beam is not set, but the run has 3"),
        (["model.scorer.components=2"], ["~model.scorer.components"], "components is 1, but"),
        (["second_pass=lattices", "~second_pass.floor"], ["second_pass=lattices"], "has None"),
        ([], ["adaptation=mllr"], "adaptation._target_ is"),
        ([], ["~model.scorer.components", "trainer.max_epochs=9"], None),
    ],
)
def test_a_resume_notices_keys_that_come_or_go(tmp_path, before, after, message):
    resuming.save_settings(tmp_path / "config.yaml", settings_of(*before))
    with pytest.raises(InputError, match=message) if message else contextlib.nullcontext():
        resuming.check_same_settings(tmp_path, settings_of(*after))


def test_an_earlier_releases_whole_command_resumes_with_what_it_meant(tmp_path):
    command = [f"run_dir={tmp_path}", "experiment=words_triphone", "adaptation=mllr", "resume=true"]
    command.append("second_pass=lattices")
    saved = settings_of(*command).to_dict()
    del saved["rivals"], saved["tuning"]["fall_back"], saved["model"]["refine_boundaries"]
    del saved["adaptation"]["steps"], saved["second_pass"]["floor"]
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(saved))
    now = settings_of(*command)
    resuming.check_same_settings(tmp_path, now)
    assert (now.rivals.graph, now.tuning.fall_back) == ("words", False)
    assert now.second_pass["floor"] is None
    with pytest.raises(InputError, match=r"tuning\.fall_back is True, but the run has False"):
        resuming.check_same_settings(tmp_path, settings_of(*command, "tuning.fall_back=true"))


def test_decoding_settings_given_with_init_from_take_effect(word_run, corpus, tmp_path):
    given = ["model.beam=9", "model.max_active=300", "model.refine_boundaries=false"]
    given += ["features.num_bins=23", "em.iterations=1", *UNTUNED]  # the first is as it was
    run = ssvm.train(f"init_from={word_run}", f"data.root={corpus}", f"run_dir={tmp_path}", *given)
    assert (run.model.beam, run.model.max_active, run.model.refine_boundaries) == (9, 300, False)
    assert run.model.lattice_beam == ssvm.load(word_run).lattice_beam
    assert settings_of(f"run_dir={tmp_path}", "resume=true").model.beam == 9
    assert settings_of("init_from=english", "model.beam=9").model.beam == 9  # it names no recipe


@pytest.mark.parametrize(
    "setting",
    [
        "model.scorer.components=3",
        "model.silence_probability=0.1",
        "features.deltas=0",
        "+features.colour=red",
        "~model.context",
    ],
)
def test_other_model_settings_given_with_init_from_are_refused(word_run, setting):
    key = setting.strip("+~").partition("=")[0]
    with pytest.raises(InputError, match=f"{key} cannot be .* init_from was trained with"):
        settings_of(f"init_from={word_run}", setting)


def without_margin(space, reference, reduction): ...


@pytest.mark.parametrize(
    ("arguments", "margin"),
    [
        (["criterion=hinge"], 0.3),
        (["criterion=cml"], None),
        (["criterion=cml", f"criterion._target_={__name__}.without_margin"], None),
        (["criterion=cml", "criterion.margin=2"], 2),  # which building it then refuses
    ],
)
def test_an_experiments_margin_goes_to_the_criteria_that_take_one(arguments, margin):
    assert settings_of("experiment=words_gmm_margin", *arguments).criterion.get("margin") == margin


@pytest.mark.parametrize(
    ("errors", "kept"), [([5, 5, 5, 5], 2), ([5, 5, 6, 5], 3), ([4, 5, 5, 5], 0), ([6, 6, 5, 5], 2)]
)
def test_a_tie_on_dev_goes_to_the_first_epoch_of_the_criterion(tmp_path, errors, kept):
    """The first two epochs are the frame loss's, and the run is resumed after each epoch."""
    written, state = {}, None
    for epoch, error in enumerate(errors):
        keeper = BestAndLast(tmp_path)
        keeper.monitor = "dev/per"
        if state:
            keeper.load_state_dict(state)
        trainer = SimpleNamespace(should_stop=False, callback_metrics={"dev/per": error})
        trainer.save_checkpoint = lambda path, epoch=epoch, **_: written.update({path.name: epoch})
        keeper.on_train_epoch_end(trainer, SimpleNamespace(frames_alone=epoch < 2))
        state = keeper.state_dict()
    assert written == {"best.ckpt": kept, "last.ckpt": 3}


def test_a_folder_is_looked_at_only_under_its_lock(tmp_path, monkeypatch):
    """Another run finishes just before this one gets the lock."""

    def late(folder):
        (folder / "metrics.json").write_text("{}")
        return locked(folder)

    monkeypatch.setattr(run_folder, "locked", late)
    with pytest.raises(InputError, match="holds an earlier run"):
        ssvm.train(f"run_dir={tmp_path}")
    assert [x.name for x in tmp_path.iterdir()] == ["metrics.json"]


def test_a_refused_resume_keeps_the_settings_of_a_run_that_was_killed_early(corpus, tmp_path):
    command = [f"run_dir={tmp_path}", f"data.root={corpus}"]
    resuming.save_settings(tmp_path / "pending.yaml", first := settings_of(*command))
    with pytest.raises(InputError, match="features: cannot build"):
        ssvm.train(*command, "resume=true", "features.num_bins=2")
    assert Settings.from_dict(resuming.saved_settings(tmp_path)) == first


def test_an_earlier_releases_whole_command_resumes_with_its_defaults(tmp_path):
    command = [f"run_dir={tmp_path}", "experiment=words_gmm", "resume=true"]
    saved = settings_of(*command).to_dict()
    saved["adaptation"] |= {"rounds": 2, "prior_frames": 200}
    del saved["data"]["rank_homophones"]
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(saved))
    now = settings_of(*command)
    resuming.check_same_settings(tmp_path, now)
    assert (now.adaptation["rounds"], now.data.rank_homophones) == (2, False)
    with pytest.raises(InputError, match=r"adaptation\.rounds is 3, but the run has 2"):
        resuming.check_same_settings(tmp_path, settings_of(*command, "adaptation.rounds=3"))
