"""The model folder. `docs/formats.md` describes it.

A change to what is stored raises FORMAT_VERSION, adds a migration here, and adds a fixture under
`tests/models`.
"""

import contextlib
import dataclasses
import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file

from ssvm_torch.aligning.letter_to_sound import LetterToSound
from ssvm_torch.aligning.network import AligningNetwork
from ssvm_torch.errors import InputError
from ssvm_torch.features.hub import files
from ssvm_torch.files import checksum
from ssvm_torch.formats.text import read_text
from ssvm_torch.recognizer.aligning_network import NETWORK, NetworkParts
from ssvm_torch.recognizer.base import Recognizer
from ssvm_torch.recognizer.ctc import CtcRecognizer
from ssvm_torch.recognizer.importing import from_transformers
from ssvm_torch.recognizer.language_files import (
    LETTERS,
    checked,
    read_compact_language,
    read_language,
)
from ssvm_torch.recognizer.offloading import offload, usable_device
from ssvm_torch.recognizer.phones import PhoneRecognizer
from ssvm_torch.recognizer.saving import FORMAT_VERSION
from ssvm_torch.recognizer.second_pass import as_first_released
from ssvm_torch.recognizer.words import WordRecognizer

log = logging.getLogger(__name__)

ENGLISH = Path(__file__).parent / "english"


def is_shipped(folder: Path) -> bool:
    """Whether it names the model that comes with the package, and no folder of the user's."""
    return folder == Path(ENGLISH.name) and not any(
        (folder / x).exists() for x in ("config.json", "model")
    )


def model_folder(name: Path, weights: bool = True) -> Path:
    """Where a model's files are. Those on the hub are fetched, with or without the weights."""
    if files.is_on_hub(name):
        with files.naming(name):
            return files.folder_of(name.as_posix(), weights)
    if is_shipped(name):
        return ENGLISH
    inner = name / "model"
    return inner if not (name / "config.json").is_file() and inner.is_dir() else name


def load(
    folder: str | os.PathLike[str], *, trusted: bool = False, device: str | torch.device = "cpu"
) -> Recognizer:
    """Opens a trained model.

    No code in the model's files is run. A missing or damaged folder is a `ValueError`.

    Args:
        folder: A model folder, or the run folder that holds one. "english" is the model that comes
            with the package, unless the current directory has a model of that name. A folder of
            transformers' files works too, if it holds a CTC model. "hf:NAME" is either kind on the
            Hugging Face hub, and is the only name that goes to the network.
        trusted: Must be true for a model with modules from outside this package. It lets the
            model's config import and run any code.
        device: Where its network runs, such as "cuda". Its other parts, and the tensors that it
            takes and gives, are on the CPU.

    Returns:
        A `CtcRecognizer`, a `WordRecognizer` or a `PhoneRecognizer`, in eval mode.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/phones")
        >>> type(model).__name__
        'PhoneRecognizer'
    """
    device = usable_device(device)
    model = _read(Path(folder).expanduser(), trusted)
    if device.type != "cpu":
        offload(model, device)
    return model


def _read(name: Path, trusted: bool) -> Recognizer:
    folder = model_folder(name)
    if not (folder / "config.json").is_file():
        problem = (
            "not a model folder: it has no config.json" if folder.exists() else "no such model"
        )
        if not folder.exists() and len(name.parts) == 2 and not Path(name.parts[0]).exists():
            problem += f"; for one on the hub, write {files.PREFIX}{name.as_posix()}"
        raise InputError(f"{folder}: {problem}")
    shown = name.as_posix() if files.is_on_hub(name) else str(folder)
    text = read_text(folder / "config.json")
    with files.naming(shown), _as_damage():
        if files.holds_transformers_files(folder):
            return from_transformers(shown, folder).eval()
        return _read_own(folder, json.loads(text), trusted).eval()


def _read_own(folder: Path, config: dict[str, Any], trusted: bool) -> Recognizer:
    version = config.pop("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"format version {version} is newer than this release reads ({FORMAT_VERSION}); "
            "upgrade ssvm-torch"
        )
    if version == 1:
        config |= {"adaptation": None, "second_pass": None}
    checksums = config.pop("checksums", {})
    for file in folder.glob("*.safetensors"):
        if file.name in checksums and checksum(file) != checksums[file.name]:
            raise ValueError(f"{file.name} is not as it was saved")
    model: Recognizer
    if config["model"]["kind"] == "words":
        model = read_word_model(WordRecognizer, folder, config | {"checksums": checksums}, trusted)
    elif config["model"]["kind"] == "ctc":
        model = CtcRecognizer(config, trusted)
        model.language = model.language.with_stored(folder, checksums)
    else:
        model = PhoneRecognizer(config, trusted)
    model.set_adaptation(config["adaptation"], trusted)
    model.set_second_pass(as_first_released(config["second_pass"]), trusted)
    model.load_state_dict(load_file(folder / "weights.safetensors"))
    return model


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    """Whatever goes wrong in building a model from its files is their fault."""
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"the model is damaged: {error} is missing") from None
    except (
        ValueError,
        TypeError,
        ArithmeticError,
        AttributeError,
        RuntimeError,
        IndexError,
        OSError,
        SafetensorError,
    ) as error:
        raise InputError(f"the model is damaged: {' '.join(str(error).split())}") from None


def read_word_model(
    make: type[WordRecognizer], folder: Path, config: dict[str, Any], trusted: bool
) -> WordRecognizer:
    """With its language, but without its weights."""
    config = dict(config)
    checksums = config.pop("checksums", {})
    if config.pop("compact", False):
        model = make(config, *read_compact_language(folder), trusted)
    else:
        lexicon, ngrams, graph = read_language(folder, checksums)
        model = make(config, lexicon, ngrams, trusted, graph)
        model.language = checked(model.language, folder, checksums)
        if model.language.graph is None:
            if config.get("second_pass"):
                raise InputError(
                    "lexicon.txt has been edited, but the second pass holds for its own alone"
                )
            log.warning("%s: lexicon.txt has been edited, so the graph is compiled again", folder)
    if LETTERS in checksums:
        guesses = LetterToSound.read(folder / LETTERS)
        model.language = dataclasses.replace(model.language, letter_to_sound=guesses)
    if NETWORK in checksums:
        model.aligning_network = NetworkParts(AligningNetwork.read(folder / NETWORK))
    if model.language.graph is not None:
        model.language.compiled()  # so that a damaged graph shows now
    return model
