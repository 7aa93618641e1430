"""Plain tables and JSON for standard output."""

import codecs
import json
import math
import sys
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

from ssvm_torch.errors import printable


def print_table(
    header: Sequence[Any], rows: Sequence[Sequence[Any]], left: Collection[int] = (0,)
) -> None:
    """The columns in `left` are set flush left, and the others flush right."""
    cells = [
        [f"{x:.2f}" if isinstance(x, float) else printable(str(x)) for x in row]
        for row in (header, *rows)
    ]
    sizes = [max(map(width, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        parts = (
            padded(x, size) if i in left else " " * (size - width(x)) + x
            for i, (x, size) in enumerate(zip(row, sizes, strict=True))
        )
        print("  ".join(parts).rstrip())


def padded(text: str, size: int) -> str:
    return text + " " * (size - width(text))


def width(text: str) -> int:
    """The columns that it takes on standard output, where a letter may have to be escaped."""
    encoding = _encoding()
    return sum(map(_columns, text.encode(encoding, "backslashreplace").decode(encoding)))


def _columns(letter: str) -> int:
    joins_syllable = "\u1160" <= letter <= "\u11ff"  # the vowels and finals of Hangul
    if joins_syllable or unicodedata.category(letter) in ("Mn", "Me", "Cf"):
        return 0
    return 2 if unicodedata.east_asian_width(letter) in ("W", "F") else 1


def print_json(value: Any) -> None:
    """One line of valid JSON, whatever letters the terminal has. Infinity becomes null."""
    text = json.dumps(_finite(value), ensure_ascii=False, default=str)
    if not text.isprintable() or _encoding() != "utf-8":
        text = json.dumps(json.loads(text))
    print(text)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(x) for key, x in value.items()}
    if isinstance(value, (list, tuple)):
        return [_finite(x) for x in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _encoding() -> str:
    return codecs.lookup(sys.stdout.encoding or "utf-8").name
