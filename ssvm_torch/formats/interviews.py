"""Transcripts of interviews, as plain text or as a table.

[00:01:02] ANN: Good morning.               the stamp and the name are not spoken
AB  Ann  62.0  63.5  Good morning.          FAVE's code, name, start, end and text
"""

import csv
import re
from collections import Counter
from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.formats.labels import Span, Turns
from ssvm_torch.formats.text import read_text, to_seconds

_LONGEST = 10_000  # characters in a row
_CLOCK = r"\d{1,2}:\d\d(?::\d\d)?(?:[.,-]\d{1,3})?"
_LONG_CLOCK = r"\d{1,2}:\d\d:\d\d(?:[.,]\d{1,3})?"
# A bare 10:30 is a time of day, unless it has a line to itself.
_STAMP = re.compile(
    rf"[\[(#<] ?{_CLOCK}(?: ?(?:-|\u2013|-->) ?{_CLOCK})? ?[\])#>]"
    rf"|^[ \t]*(?:{_LONG_CLOCK}(?: ?(?:-|\u2013|-->) ?{_LONG_CLOCK})?(?!\S)|{_CLOCK}[ \t]*$)",
    re.MULTILINE,
)
_NAME = r"[^\W\d_][\w.'\u2019-]{0,30}(?: #?[\w.'\u2019-]{1,30}){0,2}"
_LABEL = re.compile(rf"^[ \t]*(?:- ?|>> ?|\*)?\[?({_NAME})\]?[ \t]*:(?!\S)", re.MULTILINE)
# A name and a time on a line above what is said, as transcription services write them.
_HEADING = re.compile(rf"^[ \t]*({_NAME})(?:[ \t]{{2,}}|\t){_CLOCK}[ \t]*$", re.MULTILINE)


def without_labels(text: str) -> str:
    """The text with spaces in place of its time stamps and speakers' names."""
    if ":" not in text:
        return text
    text = re.sub(r"[^\S\n\t]", " ", text)
    unstamped = _STAMP.sub(_blank, _HEADING.sub(_blank, text))
    labels = [x for x in _LABEL.finditer(unstamped) if _is_capitalised(x[1])]
    counts = Counter(x[1] for x in labels)
    lines = sum(bool(x.strip()) for x in unstamped.split("\n"))
    # In `Note: ...`, `Note` is a speaker only if something sets it apart from the text.
    is_dialogue = 1 < len(labels) == lines or max(counts.values(), default=0) > 1
    capitals_stand_out = text != text.upper()
    starts = {
        x.start()
        for x in labels
        if is_dialogue or (capitals_stand_out and x[1].isupper()) or x[0] != text[slice(*x.span())]
    }
    return _LABEL.sub(lambda x: _blank(x) if x.start() in starts else x[0], unstamped)


def _blank(match: re.Match[str]) -> str:
    return " " * len(match[0])


def _is_capitalised(name: str) -> bool:
    return not any(x[0].islower() for x in name.split())


def read_turn_table(path: Path) -> Turns | None:
    """None unless its rows end with a start, an end and a text. The name comes before those."""
    lines = [(i, x.rstrip()) for i, x in enumerate(read_text(path).split("\n"), 1) if x.strip()]
    for delimiter in "\t;,":
        rows = [(i, _cells(x, delimiter)) for i, x in lines]
        spans = [_span(*x) for x in rows]
        if 2 * sum(x is not None for x in spans) >= len(rows) and any(x and x.label for x in spans):
            break
    else:
        return None
    turns = Turns()
    for (line, fields), span in zip(rows, spans, strict=True):
        if span is not None and span.label:
            turns.setdefault(next(filter(None, reversed(fields[:-3])), ""), []).append(span)
        elif span is None and (
            line != rows[0][0] or re.search(r"\d", "".join(fields))
        ):  # a heading
            problem = "expected a speaker, a start, an end and a text, with tabs between them"
            raise InputError.at(path, line, problem)
    return turns


def _cells(line: str, delimiter: str) -> list[str]:
    """Prose has commas too, so only all five of FAVE's columns make a row of those."""
    if delimiter == "\t":
        return [_unquoted(x.strip()) for x in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter)) if len(line) < _LONGEST else []
    return cells if len(cells) == 5 and not any(x.startswith(" ") for x in cells[1:4]) else [line]


def _unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"') if re.fullmatch(r'"([^"]|"")*"', cell) else cell


def _span(line: int, fields: list[str]) -> Span | None:
    """A row may end after its times, with no text."""
    for *times, text in fields[-3:], [*fields[-2:], ""]:
        start, end = map(to_seconds, times) if len(times) == 2 else (None, None)
        if start is not None and end is not None:
            return Span(line, start, end, text)
    return None
