"""LJSpeech's layout: `metadata.csv` has lines of `id|text|spoken text`, and `wavs/` the audio.

A spreadsheet may have saved the listing with tabs, semicolons or commas instead.
"""

import dataclasses
import re
from pathlib import Path
from typing import NamedTuple

from ssvm_torch.corpora.corpus import Corpus
from ssvm_torch.corpora.folders import is_transcript
from ssvm_torch.corpora.manifests import find_manifests
from ssvm_torch.corpora.reading import Reading, locate, measure
from ssvm_torch.errors import InputError
from ssvm_torch.formats import audio
from ssvm_torch.formats.source import Source
from ssvm_torch.formats.tables import split_rows
from ssvm_torch.formats.text import Rows, read_text

_HEADER = re.compile(r"(?i)\W*(id|audio|path|file|wav|speaker|text|utterance)[a-z_ ]*\W*")


class Listing(NamedTuple):
    path: Path
    lines: list[str]
    mark: str  # between the cells


def find_ljspeech(root: Path) -> Listing | None:
    """The listing, unless it has a header, which makes it an ordinary manifest."""
    path = root if root.is_file() else root / "metadata.csv"
    if path.name != "metadata.csv" or not path.is_file():
        return None
    try:
        lines = read_text(path).split("\n")
    except InputError:
        if b"|" in path.read_bytes():
            raise
        return None  # any other table of that name may be in any encoding
    first = next((x for x in lines if x.strip("\t;, ")), "").lstrip()
    name, bar, _ = first.partition("|")
    if bar:
        return None if _HEADER.fullmatch(name) else Listing(path, lines, "|")
    cell = re.match(r'"?([^\t;,"]{1,200})"?([\t;,])', first)
    if cell and _is_only_listing(root, path.parent, cell[1].strip()):
        return Listing(path, lines, cell[2])
    return None


def _is_only_listing(root: Path, folder: Path, first_name: str) -> bool:
    """Without bars, a table might as well list speakers. It counts if nothing else has words."""
    try:
        _recording(folder, first_name)
    except (InputError, OSError):
        return False
    if root.is_file():
        return True
    return not find_manifests(root) and not any(map(is_transcript, audio.find_files(root)))


def read_ljspeech(root: Path, listing: Listing, reading: Reading) -> Corpus:
    path = listing.path
    utterances = []
    for line, (name, *texts) in _barred(listing) if listing.mark == "|" else _delimited(listing):
        with reading.collecting(path, line):
            if not any(texts) or len(texts) > 2:
                raise InputError("expected 'id|text' or 'id|text|spoken text'")
            source = Source(_recording(path.parent, name))
            found = measure(name.removesuffix(source.path.suffix), source)
            text = " ".join((texts[-1] or texts[0]).split())
            utterances.append(dataclasses.replace(found, text=text))
    return Corpus(root, tuple(utterances), layout="LJSpeech")


def _barred(listing: Listing) -> Rows:
    """Quotes belong to the text, unless a spreadsheet has put them round every cell."""
    rows = []
    for number, line in enumerate(listing.lines, 1):
        cells = [x.strip() for x in line.rstrip("| \t").split("|")]
        if cells[0].startswith('"'):
            cells = [x[1:-1].replace('""', '"') for x in cells]
        if any(cells):
            rows.append((number, cells))
    return rows


def _delimited(listing: Listing) -> Rows:
    """The rows must be equally wide, or an unquoted comma would cut a text short unnoticed."""
    path, lines, mark = listing
    rows = split_rows(path, lines, mark)
    width = len(rows[0][1])
    for line, cells in rows:
        if len(cells) != width:
            problem = f"has {len(cells)} cells, and the first row {width}; quote one with {mark!r}"
            raise InputError.at(path, line, problem)
    for _, cells in rows:
        while not cells[-1]:
            cells.pop()
    return rows


def _recording(folder: Path, name: str) -> Path:
    for suffix in (*audio.SUFFIXES, ""):
        try:
            return locate(name + suffix, folder / "wavs", folder)
        except InputError:
            continue
    raise InputError(f"wavs/{name}.wav: no such file")
