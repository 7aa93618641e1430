"""Praat TextGrids, in the long or the short text form, through praatio."""

import re
from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.formats.labels import Span
from ssvm_torch.formats.text import read_text

_PHONES = re.compile(r"(.*\W)?(phones?|phonemes?|phon|segments?|mau)", re.IGNORECASE)
_WORDS = re.compile(r"(.*\W)?(words?|ort|text|transcript|transcription|sentence)", re.IGNORECASE)


def read_textgrid(path: Path) -> tuple[list[Span] | None, list[Span] | None]:
    """The tier of phones and that of words, found by name. An empty phone is `sil`."""
    tiers = read_tiers(path)
    words = [name for name in tiers if _WORDS.fullmatch(name) or name.upper() == "ORT-MAU"]
    phones = [name for name in tiers if _PHONES.fullmatch(name) and name not in words]
    if not (phones or words):
        listed = ", ".join(map(repr, tiers)) or "none"
        raise InputError(f"{path}: no interval tier is called phones or words; it has {listed}")
    for names in (phones, words):
        if sum(" - " in name for name in names) > 1:
            raise InputError(f"{path}: holds the tiers of several speakers: {', '.join(names)}")
    return (
        [x._replace(label="_".join(x.label.split()) or "sil") for x in tiers[phones[0]]]
        if phones
        else None,
        [x for x in tiers[words[0]] if x.label] if words else None,
    )


def read_tiers(path: Path) -> dict[str, list[Span]]:
    from praatio.utilities.errors import PraatioException
    from praatio.utilities.textgrid_io import parseTextgridStr

    if path.read_bytes().startswith(b"ooBinaryFile"):
        raise InputError(f"{path}: a binary TextGrid; in Praat, use Save as text file")
    lines = (x for line in read_text(path).split("\n") if (x := line.strip()))
    kept = list(map(_plain_number, lines))
    text = "\n".join([*kept[:2], "", *kept[2:]])  # praatio counts on the blank third line
    try:
        grid = parseTextgridStr(text + "\n", includeEmptyIntervals=True)
        return {
            tier["name"].strip(): [
                Span(None, float(a), float(b), x.strip()) for a, b, x in tier["entries"]
            ]
            for tier in grid["tiers"]
            if tier["class"] == "IntervalTier"
        }
    except (PraatioException, ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path}: cannot be read as a TextGrid") from None


def _plain_number(line: str) -> str:
    """praatio reads neither a decimal comma nor an exponent."""
    match = re.fullmatch(r"((?:xmin|xmax|number) *= *)?(\d*,\d+|\d+\.?\d*[eE][-+]?\d{1,2})", line)
    return f"{match[1] or ''}{float(match[2].replace(',', '.')):.17f}" if match else line
