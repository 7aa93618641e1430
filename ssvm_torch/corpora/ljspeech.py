"""LJSpeech's layout: `metadata.csv` has lines of `id|text|spoken text`, and `wavs/` the audio."""

import dataclasses
import re
from pathlib import Path

from ssvm_torch.corpora.corpus import Corpus
from ssvm_torch.corpora.reading import Reading, locate, measure
from ssvm_torch.errors import InputError
from ssvm_torch.formats import audio
from ssvm_torch.formats.source import Source
from ssvm_torch.formats.text import read_text


def find_ljspeech(root: Path) -> Path | None:
    """The listing, unless it has a header, which makes it an ordinary manifest."""
    path = root if root.is_file() else root / "metadata.csv"
    if path.name != "metadata.csv" or not path.is_file():
        return None
    if b"|" not in path.read_bytes():  # any other table of that name may be in any encoding
        return None
    name, bar, _ = read_text(path).lstrip().partition("\n")[0].partition("|")
    header = re.fullmatch(
        r"(?i)\W*(id|audio|path|file|wav|speaker|text|utterance)[a-z_ ]*\W*", name
    )
    return path if bar and not header else None


def read_ljspeech(root: Path, reading: Reading) -> Corpus:
    path, utterances = root if root.is_file() else root / "metadata.csv", []
    for line, row in enumerate(read_text(path).split("\n"), 1):
        name, *texts = (x.strip() for x in row.rstrip("| \t").split("|"))
        if name.startswith('"'):  # a spreadsheet has quoted every cell
            name, *texts = (x[1:-1].replace('""', '"') for x in (name, *texts))
        if name or any(texts):
            with reading.collecting(path, line):
                if not any(texts) or len(texts) > 2:
                    raise InputError("expected 'id|text' or 'id|text|spoken text'")
                source = Source(_recording(path.parent, name))
                found = measure(name.removesuffix(source.path.suffix), source)
                text = " ".join((texts[-1] or texts[0]).split())
                utterances.append(dataclasses.replace(found, text=text))
    return Corpus(root, tuple(utterances), layout="LJSpeech")


def _recording(folder: Path, name: str) -> Path:
    for suffix in (*audio.SUFFIXES, ""):
        try:
            return locate(name + suffix, folder / "wavs", folder)
        except InputError:
            continue
    raise InputError(f"wavs/{name}.wav: no such file")
