"""Label files: HTK `.lab`, Festival xlabel and TIMIT `.phn`.

HTK, TIMIT    start end label      in units of 100 ns, or in samples
HTK           label                with no times; or all the labels on one line
xlabel        end colour label     in seconds, under a header that ends with a line "#"
"""

import re
from pathlib import Path
from typing import NamedTuple

from ssvm_torch.errors import InputError
from ssvm_torch.formats.intervals import Interval, Tier
from ssvm_torch.formats.text import Rows, read_rows, to_number

SUFFIXES = (".phn", ".lab")
OVERRUN = 0.05  # seconds; aligners round the last boundary up to a whole frame or window

Labels = tuple[tuple[str, ...], Tier | None]  # the names, and the same with times if there are any


class Span(NamedTuple):
    """An interval as a file gives it, not yet checked."""

    line: int | None
    start: float
    end: float
    label: str


class Points(list[Span]):
    """A tier of moments, each of which ends where it starts."""


Turns = dict[str, list[Span]]  # what each speaker says; "" is one without a name


def read_labels(path: Path, samples: float, sample_rate: float) -> Labels:
    """The labels, checked against the audio's size. A `.lab` file may also be a transcript."""
    lines = read_rows(path)
    if lines and path.suffix.lower() == ".lab" and _is_transcript([x for _, x in lines]):
        return tuple(_phone(x) for _, fields in lines for x in fields), None
    return parse_labels(path, lines, samples, sample_rate)


def _is_transcript(lines: list[list[str]]) -> bool:
    """Whether any numbers in it are spoken, as in "2 4 6 8" or "1984 was a good year"."""

    def spoken(fields: list[str]) -> bool:
        return all(re.fullmatch(r"\d{1,4}[,.]?", x) for x in fields)

    def timed(fields: list[str]) -> bool:
        if len(fields) < 3 or None in map(to_number, fields[:2]):
            return False
        return len(lines) > 1 or not spoken(fields[:2])

    if all(map(spoken, lines)) and (len(lines) == 1 or lines[0][0] != "0"):
        return True
    numbered = len(lines) > 1 and all(to_number(x[0]) is not None for x in lines)
    begins_as_labels = lines[0][0] == "0" and len(lines[0]) == 3
    return not (
        numbered or begins_as_labels or ["#"] in lines or any(timed(_cells(x)) for x in lines)
    )


def parse_labels(path: Path, lines: Rows, samples: float, sample_rate: float) -> Labels:
    lines = [(line, _cells(fields)) for line, fields in lines]
    header = next((i for i, (_, fields) in enumerate(lines) if fields == ["#"]), None)
    single = all(len(fields) == 1 for _, fields in lines)
    if lines and (single or (len(lines) == 1 and to_number(lines[0][1][0]) is None)):
        return tuple(_phone(field) for _, fields in lines for field in fields), None
    spans = _spans(path, lines) if header is None else _ends(path, lines[header + 1 :])
    usual = sample_rate if path.suffix.lower() == ".phn" else 1e7
    units = [usual if header is None else 1, 1, sample_rate, 1e7]
    unit = _unit(spans[-1].end if spans else 0, samples / sample_rate, units)
    scaled = [Span(x.line, x.start / unit, x.end / unit, _phone(x.label)) for x in spans]
    return check_spans(path, scaled, samples / sample_rate)


def check_spans(path: Path, spans: list[Span], duration: float, slack: float = 1e-6) -> Labels:
    """From spans in seconds. `slack` is how far two may overlap through rounding."""
    if not spans:
        raise InputError(f"{path}: holds no labels")
    tier = []
    previous = 0.0
    for line, start, end, label in spans:
        if not 0 <= start <= end:
            problem = f"runs from {start:g} s to {end:g} s"
        elif start < previous - slack:
            problem = f"starts at {start:g} s and overlaps the label that ends at {previous:g} s"
        elif end > duration + OVERRUN:
            problem = f"ends at {end:g} s, after the end of the audio at {duration:g} s"
        else:
            start = max(start, previous)
            previous = max(end, previous)
            tier.append(Interval(min(start, duration), min(previous, duration), label))
            continue
        raise InputError.at(path, line, f"{label!r} {problem}")
    return tuple(interval.label for interval in tier), tuple(tier)


def _cells(fields: list[str]) -> list[str]:
    """Two times and a label may also stand between semicolons or commas."""
    match = re.fullmatch(r"([\d.,]+) ?([;,]) ?([\d.,]+) ?\2 ?(\S+)", " ".join(fields))
    spaced = len(fields) > 2 and to_number(fields[0]) is not None and fields[0][-1] != ","
    return [match[1], match[3], match[4]] if match and not (spaced and match[2] == ",") else fields


def _phone(label: str) -> str:
    """The centre of an HTS full-context label, such as `sil^hh-iy+t=er@2_1/A:...`."""
    match = re.match(r"[^^]+\^[^-]+-([^+]+)\+[^=]+=", label)
    return match[1] if match else label


def _spans(path: Path, lines: Rows) -> list[Span]:
    spans = []
    for line, fields in lines:
        start = to_number(fields[0])
        end = to_number(fields[1]) if len(fields) > 2 else None
        if start is None or end is None:
            raise InputError.at(path, line, f"expected 'start end label', not {' '.join(fields)!r}")
        spans.append(Span(line, start, end, fields[2]))
    return spans


def _ends(path: Path, lines: Rows) -> list[Span]:
    spans: list[Span] = []
    for line, fields in lines:
        end = to_number(fields[0])
        if end is None or len(fields) < 3:
            raise InputError.at(
                path, line, f"expected 'end colour label', not {' '.join(fields)!r}"
            )
        spans.append(Span(line, spans[-1].end if spans else 0.0, end, fields[2]))
    return spans


def _unit(last: float, duration: float, units: list[float]) -> float:
    """The file's time units per second: the first of `units` that fits the audio's length."""
    fitting = (unit for unit in units if duration / 4 <= last / unit <= duration * 1.5 + OVERRUN)
    return next(fitting, units[0])
