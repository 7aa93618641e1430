"""Label files: HTK `.lab`, Festival xlabel and TIMIT `.phn`.

HTK, TIMIT    start end label      in units of 100 ns, or in samples
HTK           label                with no times; or all the labels on one line
xlabel        end colour label     in seconds, under a header that ends with a line "#"
"""

from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.formats.intervals import Interval, Tier
from ssvm_torch.formats.text import read_rows, to_number

SUFFIXES = (".phn", ".lab")
OVERRUN = 0.05  # seconds; aligners round the last boundary up to a whole frame or window

_Row = tuple[int, float, float, str]  # line, start, end, label


def read_labels(path: Path, samples: int, sample_rate: int) -> tuple[tuple[str, ...], Tier | None]:
    """The labels, and their intervals if the file has times, checked against the audio's size."""
    lines = read_rows(path)
    header = next((i for i, (_, fields) in enumerate(lines) if fields == ["#"]), None)
    single = all(len(fields) == 1 for _, fields in lines)
    if lines and (single or (len(lines) == 1 and to_number(lines[0][1][0]) is None)):
        return tuple(field for _, fields in lines for field in fields), None
    rows = _spans(path, lines) if header is None else _ends(path, lines[header + 1 :])
    if not rows:
        raise InputError(f"{path}: holds no labels")
    duration = samples / sample_rate
    usual = sample_rate if path.suffix.lower() == ".phn" else 1e7
    unit = _unit(rows[-1][2], duration, [usual if header is None else 1, 1, sample_rate, 1e7])
    tier, previous = [], 0.0
    for line, start, end, label in rows:
        start, end = start / unit, end / unit
        if start < 0 or end < start:
            raise InputError.at(path, line, f"{label!r} runs from {start:g} s to {end:g} s")
        if start < previous - 1e-6:
            problem = f"starts at {start:g} s and overlaps the label that ends at {previous:g} s"
            raise InputError.at(path, line, f"{label!r} {problem}")
        if end > duration + OVERRUN:
            problem = f"ends at {end:g} s, after the end of the audio at {duration:g} s"
            raise InputError.at(path, line, f"{label!r} {problem}")
        tier.append(Interval(min(start, duration), min(end, duration), label))
        previous = end
    return tuple(interval.label for interval in tier), tuple(tier)


def _spans(path: Path, lines: list[tuple[int, list[str]]]) -> list[_Row]:
    rows = []
    for line, fields in lines:
        start, end = to_number(fields[0]), to_number(fields[1]) if len(fields) > 2 else None
        if start is None or end is None:
            raise InputError.at(path, line, f"expected 'start end label', not {' '.join(fields)!r}")
        rows.append((line, start, end, fields[2]))
    return rows


def _ends(path: Path, lines: list[tuple[int, list[str]]]) -> list[_Row]:
    rows: list[_Row] = []
    for line, fields in lines:
        end = to_number(fields[0])
        if end is None or len(fields) < 3:
            raise InputError.at(
                path, line, f"expected 'end colour label', not {' '.join(fields)!r}"
            )
        rows.append((line, rows[-1][2] if rows else 0.0, end, fields[2]))
    return rows


def _unit(last: float, duration: float, units: list[float]) -> float:
    """Ticks a second: the first of `units`, unless another ends the labels where the audio ends."""
    fitting = (unit for unit in units if duration / 4 <= last / unit <= duration * 1.5 + OVERRUN)
    return next(fitting, units[0])
