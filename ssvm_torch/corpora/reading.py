"""What the readers of all layouts share: their options, their faults, and measuring a recording."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ssvm_torch.corpora.corpus import Utterance
from ssvm_torch.errors import InputError
from ssvm_torch.formats.audio import audio_size
from ssvm_torch.formats.features import USUAL_SHIFT, holds_features, read_features
from ssvm_torch.formats.labels import OVERRUN
from ssvm_torch.formats.source import Source

_SPLITS = {"train": "train", "training": "train", "test": "test", "eval": "test"}
_SPLITS |= dict.fromkeys(["dev", "val", "valid", "validation"], "dev")


@dataclass
class Reading:
    """
    Attributes:
        faults: If a list, it collects the errors of single files, which are then left out.
        stored: Whether feature files are wanted instead of audio. None takes audio if it can.
        pipes: A folder for the output of the commands in a `wav.scp`. None runs no command.
    """

    faults: list[InputError] | None = None
    stored: bool | None = None
    pipes: Path | None = None

    @contextmanager
    def collecting(self, path: Path | None = None, line: int | None = None) -> Iterator[None]:
        """With a `path`, an error is laid to that line of a listing."""
        try:
            yield
        except (InputError, OSError) as caught:
            error = InputError.of(caught)
            if path is not None and not str(error).startswith(str(path)):
                error = InputError.at(path, line, str(error))
            if self.faults is None:
                raise error from None
            self.faults.append(error)


def measure(name: str, source: Source, shift: float = USUAL_SHIFT) -> Utterance:
    """An utterance with no labels yet. `shift` is for feature files that do not give theirs."""
    if holds_features(source):
        values, own = read_features(source)
        rate = 1 / (own or shift)
        return Utterance(name, source, len(values) / rate, rate, width=values.shape[1])
    samples, rate = audio_size(source.path)
    if source.span is None:
        return Utterance(name, source, samples / rate, rate)
    (start, end), whole = source.span, samples / rate
    end = whole if end == -1 else end
    if not 0 <= start < min(end, whole) or end > whole + 10 * OVERRUN:
        raise InputError(f"{source}: is not a stretch of this recording of {whole:g} s")
    end = min(end, whole)
    return Utterance(name, source._replace(span=(start, end)), end - start, rate)


def split_named(name: str, loosely: bool = False) -> str | None:
    """Loosely, any one word of a name such as `train_clean_5` may say it."""
    words = re.split(r"[\W_]+", name.lower()) if loosely else [name.lower()]
    found = {_SPLITS[word] for word in words if word in _SPLITS}
    return found.pop() if len(found) == 1 else None


def locate(written: str, *folders: Path) -> Path:
    """A path from a listing, under the first folder that has it, whatever system wrote it."""
    for form in ("NFC", "NFD"):
        for text in (written, written.replace("\\", "/")):
            for folder in folders:
                path = folder / unicodedata.normalize(form, text)
                if "\0" not in text and path.is_file():
                    return path
    raise InputError(f"{written}: no such file")
