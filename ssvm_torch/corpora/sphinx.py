"""The Sphinx layout.

etc/NAME_train.fileids          a path under wav/ on each line, with no suffix
etc/NAME_train.transcription    "words (id)" on each line; likewise _dev and _test
etc/NAME.dic, etc/NAME.lm       the lexicon and the language model, if there are any
"""

import dataclasses
import re
from pathlib import Path, PurePosixPath

from ssvm_torch.corpora.corpus import SPLITS, Corpus
from ssvm_torch.corpora.reading import Reading, measure
from ssvm_torch.errors import InputError
from ssvm_torch.formats.audio import find_audio
from ssvm_torch.formats.source import Source
from ssvm_torch.formats.text import read_rows


def find_sphinx(root: Path) -> dict[Path, str]:
    """The lists of recordings, with their splits."""
    return {x: split for split in SPLITS for x in sorted(root.glob(f"etc/*_{split}.fileids"))}


def read_sphinx(root: Path, listings: dict[Path, str], reading: Reading) -> Corpus:
    folder = root / "wav"
    sounds = {x.relative_to(folder).with_suffix("").as_posix(): x for x in find_audio(folder)}
    utterances = []
    for listing, split in listings.items():
        texts = _read_transcription(listing.with_suffix(".transcription"))
        for line, fields in read_rows(listing):
            with reading.collecting():
                name = " ".join(fields).replace("\\", "/")
                path = PurePosixPath(name)
                text = texts.get(name, texts.get(path.name))
                if name not in sounds or text is None:
                    lack = "audio under wav/" if name not in sounds else "transcription"
                    raise InputError.at(listing, line, f"{name} has no {lack}")
                utterance = measure(name, Source(sounds[name]))
                speaker = path.parent.name or None
                utterances.append(
                    dataclasses.replace(utterance, split=split, speaker=speaker, text=text)
                )

    def first(*suffixes: str) -> Path | None:
        return next((path for x in suffixes for path in sorted(root.glob(f"etc/*.{x}"))), None)

    return Corpus(
        root,
        tuple(utterances),
        first("dic", "dict"),
        first("lm", "lm.gz", "arpa", "arpa.gz"),
        "Sphinx",
    )


def _read_transcription(path: Path) -> dict[str, str]:
    texts: dict[str, str] = {}
    for line, fields in read_rows(path):
        if not (match := re.fullmatch(r"(.*?) ?\(([^()]+)\)", " ".join(fields))):
            raise InputError.at(
                path, line, "expected the words, then the recording's id in brackets"
            )
        if texts.setdefault(match[2], match[1]) != match[1]:
            raise InputError.at(path, line, f"{match[2]} already has another transcription")
    return texts
