"""A folder of recordings, with label files or transcripts of the same stem, or with listings.

They lie side by side, or in sibling folders such as `wav/` and `lab/`. Folders named for a split
give the split. Any other folder that holds audio is taken for a speaker.
"""

import dataclasses
import re
import unicodedata
from pathlib import Path

from ssvm_torch.corpora.annotations import Listings, from_own_files, pick
from ssvm_torch.corpora.corpus import Corpus, Utterance
from ssvm_torch.corpora.reading import Reading, measure, split_named
from ssvm_torch.errors import InputError
from ssvm_torch.formats import audio, features
from ssvm_torch.formats.source import Source

_KIND_FOLDERS = {"wav", "wavs", "flac", "audio", "lab", "labs", "labels", "phn", "txt", "text"}
_KIND_FOLDERS |= {"textgrid", "textgrids", "mfc", "mfcc", "feats", "features"}
_DIGITS = "zero oh one two three four five six seven eight nine"
_AURORA = dict(zip("ZO123456789", _DIGITS.split(), strict=True))


def read_folder(root: Path, reading: Reading) -> Corpus:
    everything, files = list(audio.find_files(root)), dict[tuple[str, ...], list[Path]]()
    for path in everything:
        folders = (x for x in path.relative_to(root).parts[:-1] if x.lower() not in _KIND_FOLDERS)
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
    listings, utterances = Listings(everything, reading), []
    for key, paths in recordings.items():
        with reading.collecting():
            sound, *twins = pick(paths, suffixes)
            if twins:
                raise InputError(
                    f"{sound} and {twins[0]} share a name, so their labels cannot be told apart"
                )
            utterance = _placed(measure("/".join(key), Source(sound)), key[:-1])
            utterances.append(_spoken_digit(from_own_files(listings(_aurora(utterance)), paths)))
    return Corpus(root, tuple(utterances), layout="folder")


def _placed(utterance: Utterance, folders: tuple[str, ...]) -> Utterance:
    def split(folder: str) -> str | None:  # also as LibriSpeech and AURORA 2 name them
        return split_named(re.sub(r"(?i)-(clean|other)(-\d+)?$|(?<=^test)[abc]$", "", folder))

    splits, speakers = filter(None, map(split, folders)), [x for x in folders if not split(x)]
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
