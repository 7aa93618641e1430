"""Kaldi data directories: one, or one for each split.

wav.scp     recording path, or a command that ends with |
segments    utterance recording start end [channel]
feats.scp   utterance archive:offset        with frame_shift, in seconds
text        utterance words                 utt2spk gives speakers, and a phones.ctm phones
"""

import dataclasses
import functools
import hashlib
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

from ssvm_torch.corpora.annotations import Listings
from ssvm_torch.corpora.corpus import Corpus, Utterance
from ssvm_torch.corpora.integrity import is_intact, record_checksum
from ssvm_torch.corpora.reading import Reading, locate, measure, split_named, to_channel
from ssvm_torch.errors import InputError
from ssvm_torch.files import staged
from ssvm_torch.formats.features import USUAL_SHIFT
from ssvm_torch.formats.source import Source
from ssvm_torch.formats.text import read_text, to_number

_Table = dict[str, tuple[int, str]]  # a key's line, and the rest of that line


def find_kaldi(root: Path) -> dict[Path, str]:
    """The data directories with their splits; none if this is another layout."""

    def holds(folder: Path) -> bool:
        return (folder / "wav.scp").is_file() or (folder / "feats.scp").is_file()

    if holds(root):
        return {root: "train"}
    folders = [x for x in sorted([*root.glob("*/"), *root.glob("data/*/")]) if holds(x)]
    exact = {x: split for x in folders if (split := split_named(x.name))}
    loose = {x: split for x in folders if (split := split_named(x.name, loosely=True))}
    # Beside `train`, a folder such as `train_500short` is a subset of it.
    named = {x: split for x, split in loose.items() if x in exact or split not in exact.values()}
    return named or dict.fromkeys(folders, "train")


def read_kaldi(root: Path, folders: dict[Path, str], reading: Reading) -> Corpus:
    unmatched: list[str] = []
    utterances = [
        dataclasses.replace(utterance, split=split)
        for folder, split in folders.items()
        for utterance in _read_directory(folder, reading, unmatched)
    ]
    places = (root / x / "lexicon.txt" for x in ("", "local/dict", "data/local/dict"))
    lexicon = next((x for x in places if x.is_file()), None)
    return Corpus(root, tuple(utterances), lexicon, layout="Kaldi", unmatched=tuple(unmatched))


def _read_directory(folder: Path, reading: Reading, unmatched: list[str]) -> list[Utterance]:
    sounds, texts, speakers = (_read_table(folder / x) for x in ("wav.scp", "text", "utt2spk"))
    stored = reading.stored
    if stored is None:
        barred = reading.pipes is None and any(x.endswith("|") for _, x in sounds.values())
        stored = (barred or not sounds) and (folder / "feats.scp").is_file()
    listing = folder / ("feats.scp" if stored else "wav.scp")
    if not listing.is_file():
        raise InputError(f"{listing}: no such file")
    if not stored and (folder / "segments").exists():
        listing = folder / "segments"
    shift = _frame_shift(folder) if stored else USUAL_SHIFT
    listings = Listings(sorted(folder.glob("*.ctm")), reading)
    # Many segments may share a recording, whose cached copy is then checked once.
    recording = functools.cache(functools.partial(_recording, folder, reading=reading))
    utterances = []
    entries = sounds if listing.name == "wav.scp" else _read_table(listing)
    for name in (x for x in texts if x not in entries):
        unmatched.append(
            f"{folder / 'text'}, line {texts[name][0]}: {name} is not in {listing.name}"
        )
    for name, (line, rest) in entries.items():
        with reading.collecting(listing, line):
            if stored:
                source = _matrix(folder, rest)
            elif listing.name == "wav.scp":
                source = Source(recording(rest))
            else:
                source = _segment(rest, sounds, recording)
            utterance = listings(measure(name, source, shift))
            text = " ".join(texts[name][1].split()) if name in texts else utterance.text
            speaker = speakers[name][1] if name in speakers else None
            utterances.append(dataclasses.replace(utterance, text=text, speaker=speaker))
    return utterances


def _frame_shift(folder: Path) -> float:
    path = folder / "frame_shift"
    if not path.is_file():
        return USUAL_SHIFT
    shift = to_number(read_text(path).strip()) or 0
    if not 1e-7 <= shift <= 3600:
        raise InputError(f"{path}: expected a number of seconds, from 1e-7 to 3600")
    return shift


def _segment(entry: str, sounds: _Table, recording: Callable[[str], Path]) -> Source:
    name, *times = entry.split() or [""]
    span = [x for x in map(to_number, times[:2]) if x is not None]
    if len(span) < 2:
        raise InputError("expected 'utterance recording start end'")
    if name not in sounds:
        raise InputError(f"{name} is not in wav.scp")
    channel = None if times[2:3] in ([], ["-1"]) else to_channel(times[2])
    return Source(recording(sounds[name][1]), (span[0], span[1])).on_channel(channel)


def _read_table(path: Path) -> _Table:
    table: _Table = {}
    for line, text in enumerate(read_text(path).split("\n") if path.is_file() else (), 1):
        if not text.strip():
            continue
        key = text.split()[0]
        rest = text.strip().removeprefix(key).lstrip()
        if table.setdefault(key, (line, rest))[0] != line:
            raise InputError.at(path, line, f"{key} is already on line {table[key][0]}")
    return table


def _bases(folder: Path) -> list[Path]:
    """Kaldi's paths start from a recipe's folder, which is two above `data/train`."""
    return [folder, *list(folder.absolute().parents)[:2], Path()]


def _matrix(folder: Path, entry: str) -> Source:
    match = re.fullmatch(r"(.+):(\d{1,18})(?:\[(\d{1,9}):(\d{1,9})\])?", entry)
    if not match:
        raise InputError(f"expected 'archive:offset', not {entry!r}")
    try:
        path = locate(match[1], *_bases(folder))
    except InputError:  # the directory has been moved with its archives
        if not (path := folder / Path(match[1]).name).is_file():
            raise
    return Source(path, (int(match[3]), int(match[4]) + 1) if match[3] else None, int(match[2]))


def _recording(folder: Path, entry: str, reading: Reading) -> Path:
    if not entry.endswith("|"):
        return locate(entry, *_bases(folder))
    if reading.pipes is None:
        raise InputError(
            "the audio comes from a shell command. If you trust the corpus, let it run with "
            "data.allow_pipes=true in training, or --allow-pipes in other commands"
        )
    # Its output is kept until the command or a file that it names changes.
    named = (Path(x.strip("'\"")) for x in entry.split() if len(x) < 250 and "\0" not in x)
    stamps = [(x.stat().st_size, x.stat().st_ctime_ns) for x in named if x.is_file()]
    digest = hashlib.sha256(repr((entry, Path.cwd(), stamps)).encode()).hexdigest()
    path = reading.pipes / f"{digest[:32]}.wav"
    if not is_intact(path):
        _run_into(path, entry[:-1])
        record_checksum(path)
    return path


def _run_into(path: Path, command: str) -> None:
    """We write the output ourselves, since a command may not notice that the disk is full."""
    with staged(path) as temporary, temporary.open("wb") as file, tempfile.TemporaryFile() as log:
        with subprocess.Popen(
            command, shell=True, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log
        ) as process:
            assert process.stdout is not None
            shutil.copyfileobj(process.stdout, file)
        if process.returncode:
            log.seek(0)
            said = " ".join(log.read().decode(errors="replace").split())[-200:]
            raise InputError(f"the command ended with status {process.returncode}: {said}")
