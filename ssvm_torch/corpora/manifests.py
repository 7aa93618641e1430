"""Manifests: tables with a row for each utterance."""

import dataclasses
import re
from pathlib import Path

from ssvm_torch import limits
from ssvm_torch.corpora.annotations import from_own_files
from ssvm_torch.corpora.corpus import Corpus, Utterance
from ssvm_torch.corpora.reading import Reading, locate, measure, split_named, to_channel
from ssvm_torch.errors import InputError
from ssvm_torch.formats import tables
from ssvm_torch.formats.audio import audio_channels
from ssvm_torch.formats.features import holds_features
from ssvm_torch.formats.source import Source
from ssvm_torch.formats.text import to_seconds

_COLUMNS = {
    "audio": "audio path file audio_filepath audio_path audio_file file_name filename wav "
    "wav_filename wav_path wav_file file_path filepath audio_filename recording clip",
    "text": "text transcript transcription sentence words wrd normalized_text raw_text orthography",
    "phones": "phones phonemes phn",
    "labels": "labels label_file",
    "speaker": "speaker speaker_id client_id spk_id spk speaker_name participant talker",
    "id": "id utterance utterance_id",
    "split": "split set",
    "channel": "channel",
    "start": "start offset begin onset from tmin xmin",
    "end": "end stop to tmax xmax",
    "duration": "duration dur",
}
_TIME = re.compile(
    r"(?:time_?)?([a-z]+?)_?(?:time)?_?[(\[]?(s|secs?|seconds|ms|msec|milliseconds)?[)\]]?"
)
_REJECTED = ("invalidated", "other", "reported")  # Common Voice's clips that are not validated
_AUDIO = _COLUMNS["audio"].split()


def find_manifests(root: Path) -> list[Path]:
    """Those named for a split, or else any table that lists audio with its words or phones."""
    if root.is_file():
        return [root] if root.suffix.lower() in tables.SUFFIXES else []
    paths = [x for x in sorted(root.glob("[!.]*")) if x.suffix.lower() in tables.SUFFIXES]
    if any(x.stem == "validated" for x in paths) or (root / "clips").is_dir():
        paths = [x for x in paths if x.stem not in _REJECTED]
    named = [x for x in paths if split_named(x.stem) or x.stem.lower() == "manifest"]
    named = [x for x in named if x.suffix.lower() != ".json" or _lists_speech(x)]
    return named or [x for x in paths if _lists_speech(x)]


def _lists_speech(path: Path) -> bool:
    try:
        rows = [_cells(row) for _, row in tables.read_table(path, _AUDIO)[:10]]
    except InputError:  # if it was meant as a manifest, reading it reports the fault
        with path.open("rb") as file:
            words = re.findall(r"\w+", file.readline(1000).decode("latin-1").lower())
        rows = [] if path.suffix.lower() == ".json" else [_cells(dict.fromkeys(words, ""))]
    return any("audio" in row and row.keys() & {"text", "phones", "labels"} for row in rows)


def read_manifests(root: Path, paths: list[Path], reading: Reading) -> Corpus:
    utterances = []
    said: dict[Source, tuple[str | None, int]] = {}  # the words and the line at each start
    for path in paths:
        for line, row in tables.read_table(path, _AUDIO):
            with reading.collecting(path, line):
                utterance = _read_row(path, _cells(row))
                start = (utterance.source.span or (0, 0))[0]
                place = utterance.source._replace(span=(start, start))
                text, first = said.setdefault(place, (utterance.text, line))
                if text != utterance.text and (unread := _unread_times(row)):
                    raise InputError(
                        f"has the audio and the start of line {first}, but other words. If "
                        f"{' or '.join(unread)} gives times, call the columns start and end"
                    )
                utterances.append(utterance)
    if (rejected := root / "invalidated.tsv").is_file() and rejected not in paths:
        reading.note(f"Only validated clips are read, and none of {rejected}", "rejected")
    return Corpus(root, tuple(utterances), layout="manifest")


def _unread_times(row: dict[str, str]) -> list[str]:
    return [k for k, x in row.items() if not _cells({k: x}) and to_seconds(x) is not None]


def _cells(row: dict[str, str]) -> dict[str, str]:
    row = dict(map(_in_seconds, row, row.values())) | row
    cells = {
        key: row[x] for key, names in _COLUMNS.items() for x in reversed(names.split()) if x in row
    }
    if {"onset", "offset"} <= row.keys() and "end" not in cells:  # the pair, as phoneticians use it
        cells.update(start=row["onset"], end=row["offset"])
    return cells


def _in_seconds(column: str, cell: str) -> tuple[str, str]:
    """A column such as `start_time` or `End (ms)`, under its bare name."""
    match = _TIME.fullmatch(column)
    if not match or not any(match[1] in _COLUMNS[x].split() for x in ("start", "end", "duration")):
        return column, cell
    value = to_seconds(cell) if (match[2] or "").startswith("m") else None
    return match[1], cell if value is None else str(value / 1000)


def _read_row(path: Path, row: dict[str, str]) -> Utterance:
    if "audio" not in row:
        raise InputError("names no audio file")
    folders = path.parent, path.parent / "clips", Path()
    source = Source(locate(row["audio"], *folders), _span(row))
    if source.span and holds_features(source):
        raise InputError("start and end go with audio, not with feature files")
    inside = source.path.is_relative_to(path.parent) and ".." not in row["audio"]
    named = source.path.relative_to(path.parent) if inside else source.path
    name = named.with_suffix("").as_posix()
    if source.span:
        name += f"-{round(source.span[0] * 1000):08d}"
    # A column of that name may also hold a broadcaster's, or a count from 1 of a mono file.
    named_channel = re.fullmatch(r"\d+(\.0)?|[A-Ha-h]", row.get("channel", ""))
    if named_channel and not holds_features(source) and audio_channels(source.path) > 1:
        source = source.on_channel(to_channel(row["channel"]))
        name += f"-{source.channel}"
    utterance = measure(row.get("id", name), source)
    if "labels" in row:
        utterance = from_own_files(utterance, [locate(row["labels"], *folders)])
    elif "phones" in row:
        utterance = dataclasses.replace(utterance, labels=tuple(row["phones"].split()))
    split = split_named(row.get("split", path.stem), loosely=True)
    if split is None and "split" in row:
        raise InputError(f"the split must be train, dev or test, not {row['split']!r}")
    text = " ".join(row["text"].split()) if "text" in row else utterance.text
    return dataclasses.replace(
        utterance, split=split or "train", speaker=row.get("speaker"), text=text
    )


def _span(row: dict[str, str]) -> tuple[float, float] | None:
    if not row.keys() & {"start", "end"}:
        return None
    times = {}
    for key in row.keys() & {"start", "end", "duration"}:
        if (value := to_seconds(row[key])) is None or not -1 <= value < limits.SECONDS:
            raise InputError(f"{key} must be a number of seconds, not {row[key]!r}")
        times[key] = value
    start = times.get("start", 0.0)
    return start, times.get("end", start + times["duration"] if "duration" in times else -1)
