"""A folder of recordings, with label files or transcripts of the same stem, or with listings.

They lie side by side, or in sibling folders such as `wav/` and `lab/`. Folders named for a split
give the split. Any other folder that holds audio is taken for a speaker.
"""

import dataclasses
import logging
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from ssvm_torch.corpora import turns
from ssvm_torch.corpora.annotations import LISTINGS, Listings, from_own_files, from_tiers, pick
from ssvm_torch.corpora.corpus import Corpus, Utterance
from ssvm_torch.corpora.reading import Reading, measure, split_named
from ssvm_torch.errors import InputError
from ssvm_torch.formats import audio, features, labels, textgrid
from ssvm_torch.formats.interviews import read_turn_table
from ssvm_torch.formats.source import Source

log = logging.getLogger(__name__)

_KIND_FOLDERS = {"wav", "wavs", "flac", "audio", "lab", "labs", "labels", "phn", "txt", "text"}
_KIND_FOLDERS |= {"textgrid", "textgrids", "mfc", "mfcc", "feats", "features"}
_KIND_FOLDERS |= {"srt", "vtt", "eaf", "subtitles", "transcripts"}
_WHOLE = (".txt", *labels.SUFFIXES)
_TRANSCRIPTS = (*_WHOLE, *turns.SUFFIXES)
_RECORDINGS = (*audio.SUFFIXES, *features.SUFFIXES)
# The stems of text files that are about a corpus. `verdict` and `dictation` are not among them.
_ABOUT = re.compile(
    r"(?i)(?<![a-z])(read_?me|licen[cs](e|ing)|copying|notice|source|speakers|lexiconp?"
    r"|(cmu)?dict(ionary)?)s?(?![a-z])|\.trans$"
)
_Files = dict[tuple[str, ...], list[Path]]
_DIGITS = "zero oh one two three four five six seven eight nine"
_AURORA = dict(zip("ZO123456789", _DIGITS.split(), strict=True))


def read_folder(root: Path, reading: Reading) -> Corpus:
    """`root` may also be one recording, which is read with the files of its name beside it."""
    folder = root if root.is_dir() else root.parent
    files: _Files = {}
    everything = list(audio.find_files(root)) if root.is_dir() else _with_its_files(root)
    for path in everything:
        folders = (x for x in path.relative_to(folder).parts[:-1] if x.lower() not in _KIND_FOLDERS)
        key = tuple(unicodedata.normalize("NFC", x) for x in (*folders, path.stem))
        files.setdefault(key, []).append(path)
    stored = reading.stored
    if stored is None:
        stored = not pick(everything, audio.SUFFIXES) and bool(pick(everything, features.SUFFIXES))
    suffixes = features.SUFFIXES if stored else audio.SUFFIXES
    recordings = {key: paths for key, paths in files.items() if pick(paths, suffixes)}
    if not recordings:
        kind = "feature" if stored else "audio"
        raise InputError(f"{root}: holds no {kind} files ({', '.join(suffixes)})")
    listings = Listings(everything, reading)
    utterances = []
    for key, paths in recordings.items():
        with reading.collecting():
            sound, *twins = audio.without_originals(pick(paths, suffixes))
            if twins:
                raise InputError(
                    f"{sound} and {twins[0]} share a name, so their labels cannot be told apart"
                )
            utterance = _placed(measure("/".join(key), Source(sound)), key[:-1])
            for whole in listings.by_channel(_aurora(utterance)):
                utterances += _annotated(whole, paths, reading)
    unmatched = [*_unmatched(files, recordings), *listings.unmatched()]
    return Corpus(root, tuple(utterances), layout="folder", unmatched=tuple(unmatched))


def is_transcript(path: Path) -> bool:
    """Whether this layout would look for words or labels in a file."""
    if path.name.lower().endswith(LISTINGS):
        return True
    return path.suffix.lower() in _TRANSCRIPTS and not _ABOUT.search(path.stem)


def _with_its_files(recording: Path) -> list[Path]:
    stem = unicodedata.normalize("NFC", recording.stem)
    beside = (x for x in recording.parent.iterdir() if unicodedata.normalize("NFC", x.stem) == stem)
    return [recording, *pick(sorted(beside), _TRANSCRIPTS)]


def _annotated(whole: Utterance, paths: list[Path], reading: Reading) -> list[Utterance]:
    """A transcript or label file of the whole recording is preferred to its turns."""
    plain = pick(paths, _WHOLE)
    timed = pick(paths, turns.SUFFIXES)
    for path in pick(plain, [".txt"])[:1]:
        if (table := read_turn_table(path)) is not None and not pick(plain, labels.SUFFIXES):
            return turns.cut(whole, path, table, reading)
    if timed and not plain:
        return _from_timed(whole, timed[0], reading)
    for path in timed:
        if path.suffix.lower() == ".textgrid" and (labelled := _from_spare_textgrid(whole, path)):
            whole = labelled
        else:
            reading.note(f"A file such as {plain[0]} is read in place of {path.name}", "whole")
    return [_spoken_digit(from_own_files(whole, plain))]


def _from_timed(whole: Utterance, path: Path, reading: Reading) -> list[Utterance]:
    """A TextGrid either labels the whole recording, or holds turns as the other formats do."""
    if path.suffix.lower() != ".textgrid":
        return turns.cut(whole, path, turns.read_turns(path, reading), reading)
    tiers = textgrid.read_tiers(path)
    if textgrid.labels_whole(tiers):
        return [from_tiers(whole, path, tiers)]
    return turns.cut(whole, path, turns.textgrid_turns(path, tiers, reading), reading)


def _from_spare_textgrid(whole: Utterance, path: Path) -> Utterance | None:
    """The labels of a TextGrid beside a transcript, which can do without it. None for turns."""
    try:
        tiers = textgrid.read_tiers(path)
        return from_tiers(whole, path, tiers) if textgrid.labels_whole(tiers) else None
    except InputError as error:
        log.warning("%s. The recording is read without it", error)
        return None


def _unmatched(files: _Files, recordings: _Files) -> Iterator[str]:
    """The transcripts without a recording. A text file counts where its like are transcripts."""
    homes = {key[:-1] for key in recordings}
    for key, paths in files.items():
        if key in recordings or _ABOUT.search(key[-1]) or pick(paths, _RECORDINGS):
            continue
        for path in pick(paths, _TRANSCRIPTS)[:1]:
            if path.suffix.lower() != ".txt" or key[:-1] in homes:
                stem = key[-1].rpartition(".")[0]
                hint = f"; call it {stem}{path.suffix}" if (*key[:-1], stem) in recordings else ""
                yield f"{path}: there is no recording of this name{hint}"


def _placed(utterance: Utterance, folders: tuple[str, ...]) -> Utterance:
    def split(folder: str) -> str | None:  # also as LibriSpeech and AURORA 2 name them
        return split_named(re.sub(r"(?i)-(clean|other)(-\d+)?$|(?<=^test)[abc]$", "", folder))

    splits = filter(None, map(split, folders))
    speakers = [x for x in folders if not split(x)]
    speaker = speakers[-1] if speakers else None
    return dataclasses.replace(utterance, split=next(splits, "train"), speaker=speaker)


def _spoken_digit(utterance: Utterance) -> Utterance:
    """In the Free Spoken Digit Dataset, 7_theo_32.wav is speaker theo saying "seven"."""
    match = re.fullmatch(r"([0-9])_([a-z]+)_[0-9]+", utterance.audio.stem)
    if not match or utterance.text is not None or utterance.labels is not None:
        return utterance
    return dataclasses.replace(
        utterance, speaker=match[2], text=_AURORA[match[1].replace("0", "Z")]
    )


def _aurora(utterance: Utterance) -> Utterance:
    """FAK_3Z82A.08 is speaker FAK saying "three zero eight two"."""
    match = re.fullmatch(r"([FM][A-Z]{2})_([ZO1-9]+)[AB]", utterance.audio.stem.upper())
    if not match:
        return utterance
    return dataclasses.replace(
        utterance, speaker=match[1], text=" ".join(map(_AURORA.__getitem__, match[2]))
    )
