"""Text files as people save them. Every reader of a text format starts here."""

import codecs
import gzip
import math
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path

from ssvm_torch.errors import InputError

Rows = list[tuple[int, list[str]]]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, gzipped or not, with composed accents and Unix line ends."""
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 20 * data.count(0) > len(data):
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        # A code page cannot be told from a few labels, and a wrong guess would go unnoticed.
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError.at(
            path,
            line,
            f"not {encoding.upper()} text; if it is in a legacy code page, save it as UTF-8",
        ) from None
    if "\0" in text:
        raise InputError.at(path, text.count("\n", 0, text.index("\0")) + 1, "holds a NUL byte")
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return unicodedata.normalize("NFC", text)


def split_lines(text: str) -> Iterator[str]:
    """Splits a megabyte at a time, since a list of all lines takes several times their size."""
    start = 0
    while (end := text.find("\n", start + (1 << 20))) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def read_rows(path: Path) -> Rows:
    """The number and the whitespace-separated fields of each line that is not blank."""
    lines = enumerate(read_text(path).split("\n"), 1)
    return [(number, fields) for number, line in lines if (fields := line.split())]


def to_number(field: str) -> float | None:
    """A finite number, with a decimal point or comma; otherwise None."""
    try:
        value = float(field.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def to_seconds(field: str) -> float | None:
    """A number of seconds, or a time such as 1:02.5 or 00:01:02,500; otherwise None."""
    if not (clock := re.fullmatch(r"(?:(\d{1,4}):)?(\d{1,4}):([0-5]?\d(?:[.,]\d+)?)", field)):
        return to_number(field)
    return round(3600 * int(clock[1] or 0) + 60 * int(clock[2]) + (to_number(clock[3]) or 0), 9)
