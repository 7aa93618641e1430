"""A folder of audio with label files or transcripts of the same stem.

They lie side by side, or in sibling folders such as `wav/` and `lab/`. Folders named for a split
give the split. Any other folder that holds audio is taken for a speaker.
"""

import re
from collections.abc import Sequence
from pathlib import Path

from ssvm_torch.corpora.corpus import Corpus, Utterance, collecting
from ssvm_torch.errors import InputError
from ssvm_torch.formats import audio, labels
from ssvm_torch.formats.text import read_text

_SPLIT_FOLDERS = {"train": "train", "dev": "dev", "test": "test"}
_SPLIT_FOLDERS |= dict.fromkeys(["val", "valid", "validation"], "dev")
_KIND_FOLDERS = {"wav", "wavs", "flac", "audio", "lab", "labs", "labels", "phn", "txt", "text"}


def read_folder(root: Path, faults: list[InputError] | None = None) -> Corpus:
    files: dict[tuple[str, ...], list[Path]] = {}
    for path in audio.find_files(root):
        folders = (x for x in path.relative_to(root).parts[:-1] if x.lower() not in _KIND_FOLDERS)
        files.setdefault((*folders, path.stem), []).append(path)
    recordings = {key: paths for key, paths in files.items() if _pick(paths, audio.SUFFIXES)}
    if not recordings:
        raise InputError(f"{root}: holds no audio files ({', '.join(audio.SUFFIXES)})")
    utterances = []
    for key, paths in recordings.items():
        with collecting(faults):
            utterances.append(_read_utterance(key, paths))
    return Corpus(root, tuple(utterances))


def _pick(paths: list[Path], suffixes: Sequence[str]) -> list[Path]:
    return [path for suffix in suffixes for path in paths if path.suffix.lower() == suffix]


def _read_utterance(key: tuple[str, ...], paths: list[Path]) -> Utterance:
    sound, *twins = _pick(paths, audio.SUFFIXES)
    if twins:
        raise InputError(
            f"{sound} and {twins[0]} share a name, so their labels cannot be told apart"
        )
    samples, rate = audio.audio_size(sound)
    names = intervals = text = None
    for path in _pick(paths, labels.SUFFIXES)[:1]:
        names, intervals = labels.read_labels(path, samples, rate)
        text = None if intervals else " ".join(names)  # MFA keeps transcripts in .lab files
    for path in _pick(paths, [".txt"])[:1]:
        text = " ".join(read_text(path).split())
        if _pick(paths, [".phn", ".wrd"]):  # TIMIT puts the sentence's span first
            text = re.sub(r"^\d+ \d+ ", "", text)
    folders = key[:-1]
    splits = [_SPLIT_FOLDERS[x.lower()] for x in folders if x.lower() in _SPLIT_FOLDERS]
    speakers = [x for x in folders if x.lower() not in _SPLIT_FOLDERS]
    split, speaker = splits[0] if splits else "train", speakers[-1] if speakers else None
    return Utterance("/".join(key), sound, samples / rate, split, speaker, names, intervals, text)
