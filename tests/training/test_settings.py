"""Settings are frozen and typed, and each default is written once."""

import dataclasses
import json
import math
import pickle
from pathlib import Path

import pytest
import yaml
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from ssvm_torch.defaults import BEFORE_THE_KEY, CONFIGS
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import settings as model_settings
from ssvm_torch.recognizer.parts import all_built_in
from ssvm_torch.schema import Spec, leaves
from ssvm_torch.training import settings as run_settings
from ssvm_torch.training.run.request import settings_for
from ssvm_torch.training.run.resuming import check_same_settings, save_settings
from ssvm_torch.training.settings import Settings, check_settings, resolved

STORED = sorted(Path(__file__).parents[1].glob("models/*/*/config.json"))


def composed(*overrides):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return compose("train", ["run_dir=x", *overrides])


@pytest.fixture(scope="module")
def standard():
    return resolved(composed())


def test_no_class_of_settings_has_a_default_or_can_be_changed():
    modules = (run_settings, model_settings)
    classes = [
        x for m in modules for x in vars(m).values() if getattr(x, "__module__", 0) == m.__name__
    ]
    classes = [x for x in classes if dataclasses.is_dataclass(x)]
    assert {Settings, model_settings.WordSettings} < set(classes)
    for kind in classes:
        assert kind.__dataclass_params__.frozen
        for field in dataclasses.fields(kind):
            assert field.default is field.default_factory is dataclasses.MISSING, field.name


def inherited(path):
    """The keys that a config file gets from those of its own group that it builds on."""
    found = {}
    for name in OmegaConf.load(path).get("defaults", []):
        if isinstance(name, str) and name != "_self_":
            parent = path.parent / f"{name.partition('@')[0]}.yaml"
            found |= inherited(parent) | own(parent)
    return found


def own(path):
    tree = OmegaConf.to_container(OmegaConf.load(path))
    tree.pop("defaults", None)
    return leaves(tree)


def test_no_config_file_repeats_a_value_that_it_builds_on():
    for path in CONFIGS.glob("*/*.yaml"):
        above = inherited(path)
        assert [k for k, x in own(path).items() if k in above and above[k] == x] == [], path
        assert path.parent.name != "model" or "kind" in above, path


def test_the_config_files_show_every_setting(standard):
    for tree in standard, resolved(composed("experiment=words_margin")):
        assert Settings.from_dict(tree).to_dict() == tree


def test_settings_cannot_be_changed_at_any_depth_and_travel_to_other_processes():
    settings = check_settings(composed("model=nystrom", "data.rename={1:a}", "freeze=[layer]"))
    assert settings.data.rename == {"1": "a"} and settings.freeze == ("layer",)
    assert hash(settings) == hash(pickle.loads(pickle.dumps(settings)))  # so no part is mutable
    with pytest.raises(TypeError):
        settings.model.encoder[0]["context"] = 3
    settings.to_dict()["model"]["encoder"][0]["context"] = 3
    assert Settings.from_dict(settings.to_dict()) == settings
    assert settings.model.encoder[0]["context"] == 1


def test_a_users_own_files_get_the_keys_that_they_lack(tmp_path):
    files = {
        "model": {"kind": "words", "scorer": {"_target_": "my.Network"}},
        "data": {"batch_size": 3},
        "solver": {"optimizer": {"_target_": "torch.optim.SGD"}, "lr": 0.5},
        "trainer": {"max_epochs": 2},
    }
    for group, tree in files.items():
        (tmp_path / group).mkdir()
        (tmp_path / group / "mine.yaml").write_text(yaml.safe_dump(tree))
    choices = [f"{group}=mine" for group in files]
    settings = check_settings(composed(f"hydra.searchpath=['file://{tmp_path}']", *choices))
    model = settings.model
    assert (model.states_per_label, model.beam, model.refine_boundaries) == (3, 20, False)
    assert (settings.data.batch_size, settings.data.snrs) == (3, (20, 15, 10, 5, 0))
    assert (settings.solver.lr, settings.solver.scheduler_interval) == (0.5, "epoch")
    assert (settings.trainer.max_epochs, settings.trainer.others) == (2, {})


def test_keys_that_an_earlier_release_did_not_save_mean_what_it_did(standard):
    """If a default here changes, its old value needs a row in BEFORE_THE_KEY."""
    then = {
        "data": {"hold_out": True, "trim": [], "guess_pronunciations": False},
        "em": {"flat_start_minutes": None, "beam": None, "projection": 0, "folds": 0},
        "rivals": {"graph": "words"},
        "alternation": {"rounds": 0},
        "tuning": {"fall_back": False},
        "solver": {"scheduler": None},
    }
    then["em"] |= {"speaker_adaptive": False, "from_english": False, "aligner": {}}
    saved = dict(standard)
    for group, keys in then.items():
        saved[group] = {key: x for key, x in saved[group].items() if key not in keys}
    assert leaves(then).items() <= leaves(Settings.from_dict(saved).to_dict()).items()


@pytest.mark.parametrize("path", STORED, ids=lambda x: f"{x.parents[1].name}/{x.parent.name}")
def test_a_stored_models_settings_are_read_and_written_back(path):
    stored = json.loads(path.read_text())["model"]
    added = {"words": BEFORE_THE_KEY["model"], "phones": {"transitions": None}}
    added = (added | {"ctc": {"spelling_penalty": 0.5, "strict_alignment": True}})[stored["kind"]]
    assert model_settings.stored_model(stored).to_dict() == {**added, **stored}


@pytest.mark.parametrize(
    ("section", "change", "message"),
    [
        ("data", {"test_share": 0}, "data.test_share must be above 0 and at most 0.9, not 0"),
        ("data", {"batch_size": True}, "data.batch_size must be a whole number, not True"),
        ("data", {"times": "perhaps"}, "data.times must be true or false, not 'perhaps'"),
        ("data", {"trim": "sil"}, "data.trim must be a list"),
        ("data", {"snrs": [5, 5]}, "and none twice"),
        ("em", {"smoothing": float("inf")}, "em.smoothing must be at least 0, not inf"),
        ("em", {"aligner": {"beam": 0}}, "em.aligner.beam must be above 0"),
        ("em", {"colour": 1}, "em.colour: em takes these settings: iterations"),
        ("augment", {"speeds": [1, 3]}, "augment.speeds must be at least 0.5 and at most 2, not 3"),
        ("solver", {"prior": "old"}, "solver.prior must be one of zero, start, not 'old'"),
        ("model", {"beam": 3}, "model.beam: a model of this kind takes these settings: encoder"),
        ("model", {"scorer": None}, "model.scorer: a model needs one"),
        ("trainer", {"max_epochs": None}, "trainer.max_epochs must be a whole number"),
    ],
)
def test_a_wrong_setting_is_named(standard, section, change, message):
    with pytest.raises(InputError, match=message):
        Settings.from_dict(standard | {section: standard[section] | change})


def test_a_model_that_was_saved_without_a_beam_is_read():
    stored = {"kind": "words", "scorer": {"_target_": "my.Network"}, "beam": math.inf}
    assert model_settings.stored_model(stored).beam == math.inf


def test_a_foreign_class_is_found_within_frozen_settings():
    assert not all_built_in(Spec({"encoder": [{"_target_": "my.Network"}]}))


def test_a_network_that_began_under_earlier_defaults_resumes_with_them(tmp_path):
    def tree(adaptation, *overrides):
        given = composed("experiment=words_margin", f"run_dir={tmp_path}", *overrides)
        return resolved(given) | {"recipe": {"adaptation": adaptation}}

    began = Settings.from_dict(tree("none", "adaptation=none", "model.beam=15"))
    save_settings(tmp_path / "config.yaml", began)
    resumed = settings_for(tree("auto_input", "resume=true"), ["experiment", "resume"])
    assert resumed == dataclasses.replace(began, resume=True)
    asked = settings_for(tree("auto_input", "resume=true"), ["adaptation", "resume"])
    with pytest.raises(InputError, match="resume: adaptation"):
        check_same_settings(tmp_path, asked)
