"""A run's folder: taking it, keeping an earlier run safe, and what is written there when."""

import dataclasses
import itertools
import json
import shlex
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.files import remove_leftovers, write_text
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.training import progress
from ssvm_torch.training.run.corpus_record import CorpusRecord
from ssvm_torch.training.run.lock import Taken, locked
from ssvm_torch.training.run.resuming import CONFIG, PENDING, fixed_settings, save_settings
from ssvm_torch.training.run.stopping import Terminated
from ssvm_torch.training.settings import CTC_START, CURVES, Settings

_STAGES, _METRICS = "stages", "metrics.json"
_PRODUCTS = (CONFIG, "model", _METRICS, "errors.json", "checkpoints", CURVES, _STAGES, CTC_START)


def finished_metrics(folder: Path) -> dict[str, float] | None:
    """None unless the run has finished."""
    if not (path := folder / _METRICS).is_file():
        return None
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"{path}: is damaged; delete it, and resume the run") from None


@contextmanager
def claimed(settings: Settings, any_folder: bool) -> Iterator[Settings]:
    """Locks `run_dir` before it looks at what is there. Gives the settings with the folder taken.

    With `any_folder`, that is the first free one of NAME, NAME_2, NAME_3 and so on.
    """
    if settings.resume and (settings.folder / _METRICS).is_file():  # nothing will be written
        yield settings
        return
    name = settings.run_dir
    with ExitStack() as stack:
        for number in itertools.count(2):
            try:
                stack.enter_context(_taken(settings))
                break
            except Taken:
                if not any_folder:
                    raise
                settings = dataclasses.replace(settings, run_dir=f"{name}_{number}")
        yield settings


@contextmanager
def _taken(settings: Settings) -> Iterator[None]:
    folder = settings.folder
    with locked(folder):
        if not settings.resume and _has_products(folder):
            problem = f"run_dir: {folder} holds an earlier run; choose another folder"
            saved = (folder / CONFIG).exists() or (folder / PENDING).exists()
            if saved and not (folder / _METRICS).exists():
                problem += ", or go on with it with resume=true"
            raise Taken(problem)
        for place in (folder, folder / "checkpoints", folder / _STAGES):
            remove_leftovers(place)
        try:
            with _pending(settings):
                yield
        except Terminated as stop:
            argument = shlex.quote(f"run_dir={settings.run_dir}")
            stop.advice = f"go on with: ssvm train {argument} resume=true"
            raise


@contextmanager
def _pending(settings: Settings) -> Iterator[None]:
    """Lets a run that is killed in its features or EM be resumed by its folder alone.

    A run that is refused before `begin` leaves the folder as it found it.
    """
    folder = settings.folder
    if (folder / CONFIG).exists():
        yield
        return
    new = not _has_products(folder)
    earlier = (folder / PENDING).read_text("utf-8") if (folder / PENDING).exists() else None
    save_settings(folder / PENDING, settings)
    try:
        yield
    except (InputError, OSError) as error:
        refused = isinstance(error, InputError) or not (folder / _STAGES).exists()
        if refused and not (folder / CONFIG).exists():
            if earlier is None:
                (folder / PENDING).unlink(missing_ok=True)
            else:
                write_text(folder / PENDING, earlier)
            if new:
                for name in (_STAGES, CURVES):
                    shutil.rmtree(folder / name, ignore_errors=True)
        raise


def _has_products(folder: Path) -> bool:
    return any((folder / name).exists() for name in _PRODUCTS)


def keeping_stages(
    settings: Settings, corpus: CorpusRecord | None, curves: bool
) -> AbstractContextManager[None]:
    """Within this, the run's stages are kept for a resume."""
    identity = [fixed_settings(settings), corpus and dataclasses.asdict(corpus)]
    drawn = settings.curves / _STAGES if curves else None
    return progress.recording(settings.folder / _STAGES, identity, drawn)


def begin(settings: Settings, corpus: CorpusRecord) -> None:
    """The run has a model to train, so from now on its settings and its corpus are fixed."""
    save_settings(settings.folder / CONFIG, settings)
    (settings.folder / PENDING).unlink(missing_ok=True)
    corpus.write(settings.folder)


def finish(
    settings: Settings, model: Recognizer, metrics: dict[str, float], errors: dict[str, Errors]
) -> None:
    """`metrics.json` comes last, and so marks a run as finished."""
    folder = settings.folder
    if not (folder / "model/config.json").exists():  # or the run was killed between the two
        model.config["recipe"] = dict(settings.recipe)
        model.save(folder / "model")
    counts = {split: x.by_utterance() for split, x in errors.items()}
    write_text(folder / "errors.json", json.dumps(counts) + "\n")
    write_text(folder / _METRICS, json.dumps(metrics, indent=2) + "\n")
    shutil.rmtree(folder / _STAGES, ignore_errors=True)
