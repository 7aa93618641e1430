"""What the user has asked for: from Hydra's config and the arguments to a run's frozen settings."""

import functools
import inspect
import logging
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ssvm_torch.defaults import BEFORE_THE_KEY, EARLIER_DEFAULTS, defaults
from ssvm_torch.errors import InputError
from ssvm_torch.features.hub.files import is_on_hub
from ssvm_torch.recognizer import load
from ssvm_torch.recognizer.settings import stored_model
from ssvm_torch.recognizer.storage import is_shipped
from ssvm_torch.schema import leaves, read
from ssvm_torch.training.run import resuming
from ssvm_torch.training.run.arguments import GROUPS, stored_config
from ssvm_torch.training.settings import Settings, resolved

log = logging.getLogger(__name__)

Tree = dict[str, Any]

_PATHS = ("init_from", "data.cache_dir", *resuming.CORPUS_PATHS)


@dataclass(frozen=True)
class Request:
    """If `any_folder`, nobody has chosen `run_dir`, so a number is added to it if it is taken."""

    settings: Settings
    any_folder: bool = False

    @classmethod
    def of_job(cls, config: DictConfig) -> "Request":
        """For the job that Hydra is running."""
        job = HydraConfig.get()
        tree = resolved(config)
        unresolved: Any = OmegaConf.to_container(config)
        any_folder = unresolved.get("run_dir") == defaults("train")["run_dir"]
        if job.mode == RunMode.MULTIRUN:
            in_sweep = config.copy()  # other settings may be interpolated from run_dir
            in_sweep.run_dir = job.runtime.output_dir
            tree = resolved(in_sweep)
            any_folder = False
        choices = job.runtime.choices
        tree["recipe"] = {group: choices[group] for group in GROUPS if choices.get(group)}
        named = [x.partition("=")[0].lstrip("+") for x in job.overrides.task]
        return cls(settings_for(tree, named), any_folder)


def settings_for(tree: Tree, named: list[str]) -> Settings:
    """`tree` is a config, which this uses up. `named` has the keys that the arguments set."""
    folder = Path(str(tree.get("run_dir"))).expanduser()
    resume = read(bool, "resume", (defaults("train") | tree)["resume"])
    saved = resuming.saved_settings(folder) if resume else None
    others = {key for key in named if not key.startswith(resuming.FREE)}
    if saved is not None and others <= set(resuming.CORPUS_PATHS):
        for key in named:  # with no more than these, a run gets its own settings back
            _put(saved, key, _get(tree, key))
        tree = saved | {"run_dir": tree["run_dir"], "resume": True}
    elif resume and not others:
        raise InputError(
            f"resume: there is no {folder / 'config.yaml'}; give the run's whole command again"
        )
    else:
        _drop_unwanted_margin(tree, named)
        if "data.batch_size" in named and "data.batch_seconds" not in named:
            _put(tree, "data.batch_seconds", None)  # an experiment's would take its place
        if saved is not None:
            _keep_earlier_meanings(tree, saved, named)
        if tree.get("init_from"):
            _take_stored_model(tree, named)
    _make_paths_absolute(tree)
    return Settings.from_dict(tree)


def _drop_unwanted_margin(tree: Tree, named: list[str]) -> None:
    """An experiment may have set a margin, and the arguments chosen a criterion that has none."""
    if "criterion.margin" in named or "margin" not in (tree.get("criterion") or {}):
        return
    try:
        parameters = inspect.signature(
            pkgutil.resolve_name(tree["criterion"]["_target_"])
        ).parameters
    except Exception:  # building the criterion says what is wrong with it
        return
    if "margin" not in parameters and all(x.kind != x.VAR_KEYWORD for x in parameters.values()):
        log.info("criterion.margin is left out, since %s has none", tree["criterion"]["_target_"])
        del tree["criterion"]["margin"]


def _keep_earlier_meanings(tree: Tree, saved: Tree, named: list[str]) -> None:
    """A run that an earlier release began goes on as it was, whatever has become the default."""
    old, new = leaves(saved), leaves(tree)
    for key, meaning in leaves(BEFORE_THE_KEY).items():
        if key not in old and key not in named and new.get(key, meaning) != meaning:
            log.info("The run began before there was a %s, so it stays %s", key, meaning)
            _put(tree, key, meaning)
    for key, earlier in EARLIER_DEFAULTS.items():
        if old.get(key) == earlier and key not in named and new.get(key, earlier) != earlier:
            log.info("The run began with %s=%s, and keeps that", key, earlier)
            _put(tree, key, earlier)
    is_default = new.get("adaptation.optional") and "adaptation" not in named
    if is_default and old.get("recipe.adaptation") == "none":
        log.info("The run began with adaptation=none, and keeps that")
        tree["adaptation"] = saved["adaptation"]
        _put(tree, "recipe.adaptation", "none")


def _take_stored_model(tree: Tree, named: list[str]) -> None:
    """The model of `init_from` brings `features` and `model`, but for the decoding settings."""
    stored = stored_config(str(tree["init_from"])) or {}
    keys = [x.lstrip("~") for x in named if x.lstrip("~").startswith(("model.", "features."))]
    try:
        model = stored_model(stored["model"])
        own = {"features": stored["features"], "model": model.to_dict()}
    except (KeyError, TypeError, AttributeError, InputError):
        if keys:
            load(str(tree["init_from"]))  # which says what is wrong with the model
        return
    changeable = [f"model.{key}" for key in model.decoding]
    for key in keys:
        if key in changeable:
            _put(own, key, _get(tree, key))
        elif _get(tree, key) != _get(own, key):
            advice = f"; only these can change: {' '.join(changeable)}" if changeable else ""
            raise InputError(
                f"{key} cannot be {_get(tree, key)!r}, since the model of init_from was trained "
                f"with {_get(own, key)!r}{advice}"
            )
    for group in own:
        if group in named:
            log.warning("The choice of %s has no effect, since init_from brings its own", group)
    tree |= own


def _make_paths_absolute(tree: Tree) -> None:
    """So that the saved settings hold in any directory."""
    for key in _PATHS:
        path = _get(tree, key)
        if not path or isinstance(path, dict | list):
            continue
        if not (key == "init_from" and (is_shipped(Path(str(path))) or is_on_hub(path))):
            _put(tree, key, str(Path(str(path)).expanduser().absolute()))


def _get(tree: Tree, key: str) -> Any:
    """None if there is no such key."""

    def inner(branch: Any, name: str) -> Any:
        if isinstance(branch, list):
            branch = {str(place): item for place, item in enumerate(branch)}
        return branch.get(name) if isinstance(branch, Mapping) else None

    return functools.reduce(inner, key.split("."), tree)


def _put(tree: Tree, key: str, value: Any) -> None:
    *path, last = key.split(".")
    for name in path:
        if not isinstance(tree.get(name), dict):
            tree[name] = {}
        tree = tree[name]
    tree[last] = value
