"""The settings that a run has saved, and whether those of a resume are the same."""

import inspect
import pkgutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from ssvm_torch.errors import InputError
from ssvm_torch.files import write_text
from ssvm_torch.recognizer.second_pass import as_first_released
from ssvm_torch.schema import leaves, plain
from ssvm_torch.training.run import corpus_record
from ssvm_torch.training.settings import Settings

CONFIG = "config.yaml"
PENDING = "pending.yaml"  # takes its place until the run has a model to train
# These may change before a resume.
FREE = ("run_dir", "resume", "trainer.", "data.cache_dir", "data.workers")
# These may move, since the corpus record vouches for their contents.
CORPUS_PATHS = ("data.root", "data.lexicon", "data.language_model", "data.noise")


class _Absent:
    def __repr__(self) -> str:
        return "not set"


_ABSENT = _Absent()


def save_settings(path: Path, settings: Settings) -> None:
    write_text(path, OmegaConf.to_yaml(settings.to_dict()))


def saved_settings(folder: Path) -> dict[str, Any] | None:
    """As they stand in the file, which an earlier release may have written."""
    for path in (folder / CONFIG, folder / PENDING):
        if path.is_file():
            try:
                tree: Any = OmegaConf.to_container(OmegaConf.load(path))
            except (YAMLError, OmegaConfBaseException, ValueError, RecursionError):
                tree = None
            if not isinstance(tree, dict) or not tree:
                raise InputError(f"{path}: the run's settings are damaged")
            return tree
    return None


def fixed_settings(settings: Settings) -> dict[str, Any]:
    """Those that no resume may change."""
    found = leaves(settings.to_dict())
    return {key: x for key, x in found.items() if not key.startswith(FREE + CORPUS_PATHS)}


def check_same_settings(folder: Path, settings: Settings) -> None:
    if not (folder / CONFIG).is_file():
        return
    old = Settings.from_dict(saved_settings(folder) or {}).to_dict()
    new = settings.to_dict()
    for tree in (old, new):
        tree["second_pass"] = as_first_released(tree["second_pass"])
    free = FREE + CORPUS_PATHS if (folder / corpus_record.FILE).is_file() else FREE
    for key, was, now in sorted(_differences(old, new), key=lambda x: x[0]):
        if not key.startswith(free):
            raise InputError(f"resume: {key} is {now!r}, but the run has {was!r}")


def _differences(old: Any, new: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            inner = f"{key}.{name}" if key else name
            yield from _differences(_argument(old, name), _argument(new, name), inner)
    elif old != new:
        yield key, old, new


def _argument(spec: dict[Any, Any], name: Any) -> Any:
    """To leave out an argument of a class is the same as to give its default."""
    if name in spec:
        return spec[name]
    try:
        make = pkgutil.resolve_name(spec["_target_"])
        for owner in getattr(make, "__mro__", [make]):
            parameters = inspect.signature(owner).parameters
            if name in parameters and parameters[name].default is not inspect.Parameter.empty:
                return plain(parameters[name].default)
            if all(x.kind != x.VAR_KEYWORD for x in parameters.values()):
                break  # it passes nothing on to its base
    except Exception:  # the mapping names no class that can be imported
        pass
    return _ABSENT
