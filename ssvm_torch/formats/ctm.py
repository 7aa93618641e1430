"""CTM files: `recording channel start duration label [confidence]`, in seconds."""

from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.formats.labels import Span
from ssvm_torch.formats.text import read_rows, to_number


def read_ctm(path: Path) -> dict[str, list[Span]]:
    """Each recording's labels, in order of time. Comments begin with `;;`."""
    recordings: dict[str, list[Span]] = {}
    for line, fields in read_rows(path):
        if fields[0].startswith(";;"):
            continue
        start, duration = map(to_number, fields[2:4]) if len(fields) > 4 else (None, None)
        if start is None or duration is None:
            problem = f"expected 'recording channel start duration label', not {' '.join(fields)!r}"
            raise InputError.at(path, line, problem)
        span = Span(line, start, round(start + duration, 9), fields[4])
        recordings.setdefault(fields[0], []).append(span)
    return {name: sorted(spans, key=lambda x: x.start) for name, spans in recordings.items()}
