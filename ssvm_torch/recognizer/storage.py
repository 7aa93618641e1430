"""The model folder. `docs/formats.md` describes it.

A change to what is stored raises FORMAT_VERSION, adds a migration here, and adds a fixture under
`tests/models`.
"""

import dataclasses
import json
import logging
import os
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file

from ssvm_torch.aligning.letter_to_sound import LetterToSound
from ssvm_torch.errors import InputError
from ssvm_torch.files import checksum
from ssvm_torch.formats.text import read_text
from ssvm_torch.recognizer.base import Recognizer
from ssvm_torch.recognizer.language_files import (
    LETTERS,
    checked,
    read_compact_language,
    read_language,
)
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


def model_folder(folder: Path) -> Path:
    if is_shipped(folder):
        return ENGLISH
    inner = folder / "model"
    return inner if not (folder / "config.json").is_file() and inner.is_dir() else folder


def load(folder: str | os.PathLike[str], *, trusted: bool = False) -> Recognizer:
    """Opens a trained model.

    Nothing is unpickled. A missing or damaged folder is a `ValueError`.

    Args:
        folder: A model folder, or the run folder that holds one. "english" is the model that comes
            with the package, unless the current directory has a model of that name.
        trusted: Must be true for a model with modules from outside this package. It lets the
            model's config import and run any code.

    Returns:
        A `PhoneRecognizer` or a `WordRecognizer`, on the CPU and in eval mode.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/phones")
        >>> type(model).__name__
        'PhoneRecognizer'
    """
    folder = model_folder(Path(folder).expanduser())
    path = folder / "config.json"
    if not path.is_file():
        problem = (
            "not a model folder: it has no config.json" if folder.exists() else "no such model"
        )
        raise InputError(f"{folder}: {problem}")
    text = read_text(path)
    try:
        config = json.loads(text)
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
        if config["model"]["kind"] == "words":
            whole = config | {"checksums": checksums}
            model: Recognizer = read_word_model(WordRecognizer, folder, whole, trusted)
        else:
            model = PhoneRecognizer(config, trusted)
        model.set_adaptation(config["adaptation"], trusted)
        model.set_second_pass(as_first_released(config["second_pass"]), trusted)
        model.load_state_dict(load_file(folder / "weights.safetensors"))
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None
    except KeyError as error:
        raise InputError(f"{folder}: the model is damaged: {error} is missing") from None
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
        raise InputError(
            f"{folder}: the model is damaged: {' '.join(str(error).split())}"
        ) from None
    return model.eval()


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
    if model.language.graph is not None:
        model.language.compiled()  # so that a damaged graph shows now
    return model
