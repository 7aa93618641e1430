"""Finds a model's files, on the Hugging Face hub or in a folder, and reads their settings.

This is the only module that goes to the network. It fetches settings and weights, and never code.
"""

import contextlib
import importlib
import json
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from ssvm_torch.errors import InputError
from ssvm_torch.features.torchaudio_loading import import_torchaudio
from ssvm_torch.formats.text import read_text

PREFIX = "hf:"

_OWN_FILES = ("*.safetensors", "*.txt", "*.arpa", "*.gz")  # of a model folder of this package
_WEIGHTS = ("model*.safetensors", "pytorch_model*.bin")  # the first that is there


def is_on_hub(name: object) -> bool:
    return str(name).startswith(PREFIX)


def from_extra(package: str, extra: str = "pretrained") -> ModuleType:
    """Imports a package of an extra."""
    with contextlib.suppress(InputError):
        import_torchaudio()  # some versions of transformers import it, and fail with its binary
    try:
        return importlib.import_module(package)
    except ImportError:
        advice = f'install it with `pip install "ssvm-torch[{extra}]"`'
        raise InputError(f"this needs {package.partition('.')[0]}; {advice}") from None


def folder_of(name: str, weights: bool = True) -> Path:
    """The folder that holds a model's files. `hf:NAME` or `hf:NAME@REVISION` is fetched first."""
    if not is_on_hub(name):
        folder = Path(name).expanduser()
        if not folder.is_dir():
            raise InputError(f"no such folder; for a model on the hub, write {PREFIX}{name}")
        return folder
    folder = _download(name, "*.json")
    if not (folder / "config.json").is_file():
        raise InputError("it is not a model: it has no config.json")
    if weights and "format_version" in read_json(folder / "config.json"):
        return _download(name, *_OWN_FILES)
    for pattern in _WEIGHTS if weights else ():
        # A model that is in the cache must load without the network, whichever files it has.
        if any(folder.glob(_WEIGHTS[1])) and pattern != _WEIGHTS[1]:
            continue
        if any(_download(name, pattern).glob(pattern)):
            break
    return folder


def source(
    name: str, architecture: dict[str, Any] | None, trusted: bool
) -> tuple[Path | None, dict[str, Any]]:
    """The folder of a network's weights, and its settings. Given its architecture, no folder."""
    if architecture is not None:
        return None, architecture
    if not trusted:
        raise InputError("its architecture is missing")
    from_extra("transformers")
    folder = folder_of(name)
    if not holds_transformers_files(folder):
        raise InputError("it has no config.json of transformers")
    return folder, read_json(folder / "config.json")


def _download(name: str, *patterns: str) -> Path:
    hub = from_extra("huggingface_hub")
    errors = from_extra("huggingface_hub.errors")
    repository, _, revision = name.removeprefix(PREFIX).partition("@")
    try:
        with _quiet_hub(bars=patterns != ("*.json",)):
            return Path(
                hub.snapshot_download(
                    repository,
                    revision=revision or None,
                    allow_patterns=list(patterns),
                    ignore_patterns=["*/*"],
                )
            )
    except errors.HFValidationError:
        problem = f"that is no name on the hub, which looks like {PREFIX}openai/whisper-base"
    except errors.GatedRepoError:
        problem = "its owner restricts it; accept their terms on the hub, and set HF_TOKEN"
    except errors.RevisionNotFoundError:
        problem = f"it has no revision {revision!r}"
    except errors.RepositoryNotFoundError:
        problem = "the hub has no model of that name; a private one needs HF_TOKEN"
    except Exception as error:  # the hub's client lets those of its HTTP library through
        if isinstance(error, OSError) and error.filename:  # the cache's disk
            raise
        response = getattr(error, "response", getattr(error.__cause__, "response", None))
        if response is not None and response.status_code >= 400:
            problem = (
                f"the hub has refused it, with HTTP status {response.status_code}; check its name"
            )
        elif isinstance(error, (errors.LocalEntryNotFoundError, ConnectionError)):
            problem = "the hub cannot be reached, and the model is not in the local cache"
        else:
            problem = (
                f"its download has failed: {type(error).__name__}: {' '.join(str(error).split())}"
            )
    raise InputError(problem)


@contextlib.contextmanager
def _quiet_hub(bars: bool) -> Iterator[None]:
    """Leaves only a terminal's bars for the weights."""
    utils = from_extra("huggingface_hub.utils")
    log = logging.getLogger("huggingface_hub")
    level = log.level
    hides = not (bars and sys.stderr.isatty()) and not utils.are_progress_bars_disabled()
    log.setLevel(logging.ERROR)
    if hides:
        utils.disable_progress_bars()
    try:
        yield
    finally:
        log.setLevel(level)
        if hides:
            utils.enable_progress_bars()


def read_json(path: Path) -> dict[str, Any]:
    """Empty if there is no such file."""
    if not path.is_file():
        return {}
    try:
        found = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError):
        found = None
    if not isinstance(found, dict):
        raise InputError(f"{path.name} is damaged")
    return found


def holds_transformers_files(folder: Path) -> bool:
    with contextlib.suppress(InputError):
        config = read_json(folder / "config.json")
        return "model_type" in config and "format_version" not in config
    return False


def input_settings(folder: Path) -> dict[str, Any]:
    """Those of the model's feature extractor, which transformers has kept in two places."""
    joint = read_json(folder / "processor_config.json").get("feature_extractor")
    return joint or read_json(folder / "preprocessor_config.json")


@contextlib.contextmanager
def naming(name: object) -> Iterator[None]:
    """Puts a model's name before any message about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
