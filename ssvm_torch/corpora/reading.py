"""What the readers of all layouts share: their options, their faults, and measuring a recording."""

import dataclasses
import logging
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ssvm_torch.corpora.corpus import Utterance
from ssvm_torch.errors import InputError, valid_text
from ssvm_torch.formats.audio import audio_channels, audio_size, check_channel
from ssvm_torch.formats.features import USUAL_SHIFT, holds_features, read_features
from ssvm_torch.formats.labels import OVERRUN, Span, check_spans
from ssvm_torch.formats.source import Source

log = logging.getLogger(__name__)

_SPLITS = {"train": "train", "training": "train", "test": "test", "eval": "test"}
_SPLITS |= dict.fromkeys(["dev", "val", "valid", "validation"], "dev")


@dataclass
class Reading:
    """The options of `read_corpus`, which it hands on to the layout's reader.

    Attributes:
        faults: With None, the first faulty file raises `InputError`. With a list, each such
            error is appended to it, and the utterance is left out.
        stored: True reads feature files, and False audio. None takes audio if there is any.
        pipes: A folder for the output of the shell commands in a Kaldi `wav.scp`. With None, no
            command is run.
        loose_times: Whether a turn may lie beyond the end of its recording, as those of late
            subtitles do. It is then cut short, if need be to nothing.

    Example:
        >>> from pathlib import Path
        >>> from ssvm_torch.corpora import Reading, read_corpus
        >>> Path("broken").mkdir()
        >>> _ = Path("broken/a.wav").write_text("not audio")
        >>> reading = Reading(faults=[])
        >>> len(read_corpus(Path("broken"), reading).utterances), len(reading.faults)
        (0, 1)
    """

    faults: list[InputError] | None = None
    stored: bool | None = None
    pipes: Path | None = None
    loose_times: bool = False
    _noted: set[str] = dataclasses.field(default_factory=set, init=False, repr=False, compare=False)

    def note(self, message: str, kind: str) -> None:
        """Logs something that was passed over, once for all the files in which it occurs.

        Args:
            message: What to say the first time.
            kind: What the repeats have in common.
        """
        if kind not in self._noted:
            self._noted.add(kind)
            log.info("%s", valid_text(message))

    @contextmanager
    def collecting(self, path: Path | None = None, line: int | None = None) -> Iterator[None]:
        """Wraps the reading of one utterance, so that its error is collected or raised.

        Args:
            path: The listing that names the utterance. The message then begins with it.
            line: The line of that listing, from 1.

        Returns:
            A context manager. It catches `InputError` and `OSError`, and appends them to `faults`
            if that is a list. Otherwise it raises them as `InputError`.
        """
        try:
            yield
        except (InputError, OSError) as caught:
            error = InputError.of(caught)
            if path is not None and not str(error).startswith(valid_text(str(path))):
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
    if source.channel is not None:
        check_channel(source.path, source.channel)
        if audio_channels(source.path) == 1:
            source = source.on_channel(None)
    if source.span is None:
        return Utterance(name, source, samples / rate, rate)
    start, end = source.span
    whole = samples / rate
    end = whole if end == -1 else end
    if not 0 <= start < min(end, whole) or end > whole + 10 * OVERRUN:
        raise InputError(f"{source}: is not a stretch of this recording of {whole:g} s")
    end = min(end, whole)
    return Utterance(name, source._replace(span=(start, end)), end - start, rate)


def read_utterance(
    name: str,
    path: Path | str,
    *,
    span: tuple[float, float] | None = None,
    channel: int | None = None,
    split: str = "train",
    speaker: str | None = None,
    text: str | None = None,
    labels: Iterable[str] | None = None,
    intervals: Iterable[tuple[float, float, str]] | None = None,
) -> Utterance:
    """Makes an `Utterance` of a file, for the reader of a corpus layout.

    It takes the duration and the rate from the file. A file that cannot be read, or times that do
    not fit it, raise `InputError`.

    Args:
        name: Unique in the corpus. Result files are named after it, and "/" makes a folder.
        path: An audio file, or an HTK or `.npy` file of features.
        span: The part of the file to use: from and to, in seconds of audio or rows of features.
        channel: The one channel to use, from 0. By default the mean of all.
        split: "train", "dev" or "test".
        speaker: The speaker's name.
        text: The words, as ordinary text.
        labels: The phones in order, if their times are not known.
        intervals: The phones as `(start, end, label)`, in seconds from the start of the utterance,
            in order and without overlap. Give either these or `labels`.

    Returns:
        The utterance, with the accents of its text and labels composed (Unicode NFC).

    Example:
        >>> from ssvm_torch.corpora import read_utterance
        >>> phones = [(0.0, 0.1, "sil"), (0.1, 0.25, "a")]
        >>> utterance = read_utterance("first", "speech.wav", span=(0, 0.25), intervals=phones)
        >>> utterance.duration, utterance.labels
        (0.25, ('sil', 'a'))
    """
    if isinstance(labels, str):
        raise TypeError(f"labels must be a list of phones, not the string {labels!r}")
    if labels is not None and intervals is not None:
        raise TypeError("give either labels or intervals, not both")
    utterance = measure(name, Source(Path(path), span).on_channel(channel))
    tier = None
    names = None if labels is None else tuple(map(_composed, labels))
    if intervals is not None:
        spans = [Span(None, float(start), float(end), _composed(x)) for start, end, x in intervals]
        names, tier = check_spans(Path(path), spans, utterance.duration)
    text = text and _composed(text)
    return dataclasses.replace(
        utterance, split=split, speaker=speaker, text=text, labels=names, intervals=tier
    )


def _composed(text: str) -> str:
    if not isinstance(text, str):
        raise TypeError(f"text and labels must be strings, not {text!r}")
    return unicodedata.normalize("NFC", text)


def split_named(name: str, loosely: bool = False) -> str | None:
    """The split that a name means. With `loosely`, one word of it will do: `train_clean_5`."""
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


def to_channel(field: str) -> int:
    """A channel in a listing: its number from 0, or a letter from A."""
    if re.fullmatch(r"[A-Ha-h]", field):
        return ord(field.upper()) - ord("A")
    if not re.fullmatch(r"\d{1,3}(\.0)?", field):
        raise InputError(f"the channel must be a number from 0, or a letter from A, not {field!r}")
    return int(float(field))
