"""A run's folder: keeping an earlier run safe, and going on with an unfinished one."""

import dataclasses
import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ssvm_torch import ranks
from ssvm_torch.errors import InputError
from ssvm_torch.files import remove_leftovers, write_text
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.recognizer.storage import is_shipped
from ssvm_torch.training import progress
from ssvm_torch.training.run import corpus_record

_STAGES, _CURVES = "stages", "tensorboard"
_PRODUCTS = ("config.yaml", "model", "metrics.json", "errors.json", "checkpoints", _CURVES, _STAGES)
# These may move between the start and a resume, since the corpus record vouches for their contents.
CORPUS_PATHS = ("data.root", "data.lexicon", "data.language_model", "data.noise")
_PATHS = ("init_from", "data.cache_dir", *CORPUS_PATHS)
FREE_ON_RESUME = ("run_dir", "resume", "trainer.", "data.cache_dir")
_PENDING = "pending.yaml"  # the settings of a run that was stopped before it wrote config.yaml


def earlier_result(folder: Path, resume: bool) -> dict[str, float] | None:
    """The metrics of a finished run that is resumed. Raises if a new run would overwrite one."""
    finished = (folder / "metrics.json").is_file()
    if not resume and any((folder / name).exists() for name in _PRODUCTS):
        unfinished = not finished and saved_settings(folder) is not None
        advice = ", or go on with it with resume=true" * unfinished
        raise InputError(f"run_dir: {folder} holds an earlier run; choose another folder{advice}")
    return json.loads((folder / "metrics.json").read_text("utf-8")) if finished else None


def make_paths_absolute(config: DictConfig) -> None:
    for key in _PATHS:
        path = OmegaConf.select(config, key)
        if path and not (key == "init_from" and is_shipped(Path(str(path)))):
            OmegaConf.update(config, key, str(Path(str(path)).expanduser().absolute()))


def save_pending_settings(folder: Path, config: DictConfig) -> None:
    """Lets a run that is stopped in its features or EM be resumed by its folder alone."""
    if not any((folder / name).exists() for name in _PRODUCTS):
        make_paths_absolute(config)
        write_text(folder / _PENDING, OmegaConf.to_yaml(config, resolve=True))


def saved_settings(folder: Path) -> Path | None:
    return next((x for x in (folder / "config.yaml", folder / _PENDING) if x.is_file()), None)


def check_same_settings(folder: Path, config: DictConfig) -> None:
    if not (path := folder / "config.yaml").is_file():
        return
    old, new = (
        dict(_leaves(OmegaConf.to_container(x, resolve=True)))
        for x in (OmegaConf.load(path), config)
    )
    movable = CORPUS_PATHS if (folder / corpus_record.FILE).is_file() else ()
    for key in sorted((old.keys() & new.keys()) - set(movable)):
        if old[key] != new[key] and not key.startswith(FREE_ON_RESUME):
            raise InputError(f"resume: {key} is {new[key]!r}, but the run has {old[key]!r}")


@contextmanager
def keeping_stages(
    folder: Path, config: DictConfig, corpus: corpus_record.CorpusRecord | None, curves: bool
) -> Iterator[None]:
    """Within this, the run's stages are kept, and a killed run can be resumed by its folder alone.

    A new run that is refused before it has `occupied` its folder leaves nothing there.
    """
    settings = dict(_leaves(OmegaConf.to_container(config, resolve=True)))
    fixed = {k: x for k, x in settings.items() if not k.startswith(FREE_ON_RESUME + CORPUS_PATHS)}
    identity = [fixed, corpus and dataclasses.asdict(corpus)]
    new, made = not any((folder / name).exists() for name in _PRODUCTS), not folder.exists()
    if ranks.rank() == 0 and not (folder / "config.yaml").exists():
        write_text(folder / _PENDING, OmegaConf.to_yaml(config, resolve=True))
    drawn = folder / _CURVES / _STAGES if curves else None
    try:
        with progress.recording(folder / _STAGES, identity, drawn):
            yield
    except (InputError, OSError) as error:
        refused = isinstance(error, InputError) or not (folder / _STAGES).exists()
        if refused and ranks.rank() == 0 and new and not (folder / "config.yaml").exists():
            (folder / _PENDING).unlink(missing_ok=True)
            for name in (_STAGES, _CURVES):
                shutil.rmtree(folder / name, ignore_errors=True)
            if made and not any(folder.iterdir()):
                folder.rmdir()
        raise


@contextmanager
def occupied(folder: Path, config: DictConfig) -> Iterator[None]:
    """Writes the settings, and keeps a second run out. The lock ends with the process."""
    folder.mkdir(parents=True, exist_ok=True)
    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems cannot lock a folder
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"run_dir: another run is still working in {folder}") from None
        for place in (folder, folder / "checkpoints", folder / _STAGES):
            remove_leftovers(place)
        write_text(folder / "config.yaml", OmegaConf.to_yaml(config, resolve=True))
        (folder / _PENDING).unlink(missing_ok=True)
        yield
    finally:
        os.close(handle)


def finish(
    folder: Path, model: Recognizer, metrics: dict[str, float], errors: dict[str, Errors]
) -> None:
    """`metrics.json` comes last, and so marks a run as finished."""
    if not (folder / "model/config.json").exists():  # or the run was killed between the two
        model.save(folder / "model")
    counts = {split: dict(zip(x.names, x.counts, strict=True)) for split, x in errors.items()}
    write_text(folder / "errors.json", json.dumps(counts) + "\n")
    write_text(folder / "metrics.json", json.dumps(metrics, indent=2) + "\n")
    shutil.rmtree(folder / _STAGES, ignore_errors=True)


def _leaves(tree: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict) and value:
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
