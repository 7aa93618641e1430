"""Gives utterances their labels and words, from their own files or from a listing."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

from ssvm_torch.corpora.corpus import Utterance
from ssvm_torch.corpora.reading import Reading
from ssvm_torch.errors import InputError, valid_text
from ssvm_torch.formats import ctm, labels
from ssvm_torch.formats.audio import audio_channels
from ssvm_torch.formats.interviews import without_labels
from ssvm_torch.formats.mlf import read_mlf
from ssvm_torch.formats.text import Rows, read_rows, read_text
from ssvm_torch.formats.textgrid import phones_and_words, read_tiers

LISTINGS = (".mlf", ".ctm", ".trans.txt")
_Annotate = Callable[[Utterance], Utterance]


def pick(paths: Iterable[Path], suffixes: Sequence[str]) -> list[Path]:
    return [path for suffix in suffixes for path in paths if path.suffix.lower() == suffix]


def from_tiers(utterance: Utterance, path: Path, tiers: labels.Turns) -> Utterance:
    """Takes the phones and the words of a TextGrid, as far as it has them."""
    phones, words = phones_and_words(path, tiers)
    utterance = dataclasses.replace(utterance, transcript=path)
    if phones is not None:
        utterance = _timed_phones(path, phones, utterance)
    if words is not None:
        utterance = _timed_words(path, words, utterance)
    return utterance


def from_own_files(utterance: Utterance, paths: list[Path]) -> Utterance:
    """A label file is preferred to a TextGrid's phones, and a transcript to its words."""
    for path in pick(paths, [".textgrid"])[:1]:
        utterance = from_tiers(utterance, path, read_tiers(path))
    for path in pick(paths, labels.SUFFIXES)[:1]:
        names, intervals = labels.read_labels(path, *_size(utterance))
        if intervals is None:  # MFA keeps transcripts in .lab files
            written = read_text(path)
            is_plain = written.split() == list(names)
            text = spoken_text(written) if is_plain else " ".join(names)
            utterance = dataclasses.replace(utterance, text=text, source_text=written)
        if intervals or not utterance.intervals:
            utterance = dataclasses.replace(utterance, labels=names, intervals=intervals)
    for path in pick(paths, [".txt"])[:1]:
        text = read_text(path)
        if pick(paths, [".phn", ".wrd"]):  # TIMIT puts the sentence's span first
            text = re.sub(r"^\s*\d+\s+\d+\s+(?=\S)", "", text)
        utterance = dataclasses.replace(utterance, text=spoken_text(text), source_text=text)
    return utterance


def spoken_text(written: str) -> str:
    """On one line, and without speakers' labels and time stamps."""
    return " ".join(without_labels(written).split())


class Listings:
    """The master label files, CTM files and LibriSpeech transcripts among `paths`.

    An MLF holds phones unless its name has "word", and a CTM words unless its name has "phon".
    """

    def __init__(self, paths: Sequence[Path], reading: Reading) -> None:
        self._unused: dict[tuple[Path, str], None] = {}
        self._entries: dict[tuple[str, str], list[tuple[list[str], Path, _Annotate]]] = {}
        self._channels: dict[str, set[str]] = {}
        for path in paths:
            name = path.name.lower()
            with reading.collecting():
                if name.endswith(".mlf"):
                    unit = "words" if "word" in name or "wrd" in name else "phones"
                    listed = _listed_words if unit == "words" else _listed_phones
                    for key, rows in read_mlf(path).items():
                        self._add(key, unit, path, partial(listed, path, rows))
                elif name.endswith(".ctm"):
                    unit = "phones" if "phon" in name else "words"
                    timed = _timed_words if unit == "words" else _timed_phones
                    for key, channels in ctm.read_channels(path).items():
                        self._add(key, unit, path, partial(_of_channel, timed, path, channels))
                        self._channels.setdefault(_parts(key)[-1], set()).update(channels)
                elif name.endswith(".trans.txt"):
                    for _, (key, *said) in read_rows(path):
                        known = {"text": " ".join(said), "speaker": key.split("-")[0]}
                        self._add(key, "words", path, partial(dataclasses.replace, **known))

    def __call__(self, utterance: Utterance) -> Utterance:
        """Takes the entry whose name, or else whose file's folder, agrees most with its path."""
        parts = _parts(utterance.name)
        for unit in ("phones", "words"):
            ranked = [
                ((_shared(key, parts), utterance.audio.is_relative_to(path.parent)), path, annotate)
                for key, path, annotate in self._entries.get((parts[-1], unit), ())
            ]
            ranked.sort(key=lambda x: x[0], reverse=True)
            if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
                both = " and ".join(dict.fromkeys(str(x[1]) for x in ranked[:2]))
                raise InputError(f"{utterance.source}: two entries fit its name, in {both}")
            if ranked:
                utterance = ranked[0][2](utterance)
                for _, path, _ in ranked:
                    self._unused.pop((path, parts[-1]), None)
        return utterance

    def by_channel(self, whole: Utterance) -> list[Utterance]:
        """An utterance for each channel that a CTM file names, if its recording has them all.

        Channel 1 or A alone stands for the whole recording, as most such files mean it.
        """
        numbers = ctm.channel_numbers(self._channels.get(_parts(whole.name)[-1], ()))
        last = max(numbers.values(), default=0)
        if not last or whole.width is not None or audio_channels(whole.audio) <= last:
            return [self(whole)]
        utterances = []
        for name, number in sorted(numbers.items()):
            own = self(dataclasses.replace(whole, source=whole.source.on_channel(number)))
            if len(numbers) > 1:
                own = dataclasses.replace(
                    own, name=f"{own.name}-{name}", speaker=f"{own.name}-{name}"
                )
            utterances.append(own)
        return utterances

    def unmatched(self) -> list[str]:
        """A message for each entry that no utterance has asked for."""
        return [f"{path}: there is no recording of {name}" for path, name in self._unused]

    def _add(self, name: str, unit: str, path: Path, annotate: _Annotate) -> None:
        key = _parts(name)
        self._unused[path, key[-1]] = None
        self._entries.setdefault((key[-1], unit), []).append((key, path, annotate))


def _parts(name: str) -> list[str]:
    return unicodedata.normalize("NFC", "_".join(valid_text(name).split())).split("/")


def _shared(first: list[str], second: list[str]) -> int:
    pairs = list(zip(reversed(first), reversed(second), strict=False))
    return next((i for i, (a, b) in enumerate(pairs) if a != b), len(pairs))


def _size(utterance: Utterance) -> tuple[float, float]:
    return utterance.duration * utterance.rate, utterance.rate


def _listed_words(path: Path, rows: Rows, utterance: Utterance) -> Utterance:
    names, _ = labels.parse_labels(path, rows, *_size(utterance))
    return dataclasses.replace(utterance, text=" ".join(names))


def _listed_phones(path: Path, rows: Rows, utterance: Utterance) -> Utterance:
    names, intervals = labels.parse_labels(path, rows, *_size(utterance))
    return dataclasses.replace(utterance, labels=names, intervals=intervals)


def _of_channel(
    timed: Callable[[Path, list[labels.Span], Utterance], Utterance],
    path: Path,
    channels: dict[str, list[labels.Span]],
    utterance: Utterance,
) -> Utterance:
    numbers = ctm.channel_numbers(channels)
    own = {k: x for k, x in channels.items() if numbers.get(k, -1) == utterance.source.channel}
    return timed(path, ctm.merged(own or channels), utterance)


def _timed_words(_path: Path, spans: list[labels.Span], utterance: Utterance) -> Utterance:
    return dataclasses.replace(utterance, text=" ".join(x.label for x in spans))


def _timed_phones(path: Path, spans: list[labels.Span], utterance: Utterance) -> Utterance:
    names, intervals = labels.check_spans(path, spans, utterance.duration, slack=0.011)
    return dataclasses.replace(utterance, labels=names, intervals=intervals)
