"""CTM files: `recording channel start duration label [confidence]`, in seconds."""

from collections.abc import Collection
from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.formats.labels import Span
from ssvm_torch.formats.text import read_rows, to_number


def read_ctm(path: Path) -> dict[str, list[Span]]:
    """Each recording's labels, of all its channels, in order of time."""
    return {name: merged(x) for name, x in read_channels(path).items()}


def merged(channels: dict[str, list[Span]]) -> list[Span]:
    return sorted((y for x in channels.values() for y in x), key=lambda x: (x.start, x.line))


def read_channels(path: Path) -> dict[str, dict[str, list[Span]]]:
    """Each recording's labels, under the names of its channels. Comments begin with `;;`."""
    recordings: dict[str, dict[str, list[Span]]] = {}
    for line, fields in read_rows(path):
        if fields[0].startswith(";;"):
            continue
        start, duration = map(to_number, fields[2:4]) if len(fields) > 4 else (None, None)
        if start is None or duration is None:
            problem = f"expected 'recording channel start duration label', not {' '.join(fields)!r}"
            raise InputError.at(path, line, problem)
        span = Span(line, start, round(start + duration, 9), fields[4])
        recordings.setdefault(fields[0], {}).setdefault(fields[1], []).append(span)
    return recordings


def channel_numbers(names: Collection[str]) -> dict[str, int]:
    """From 0, if the names are all letters or all digits. Digits count from 1, unless one is 0."""
    for order in "ABCDEFGH", "12345678", "01234567":
        if all(len(x) == 1 and x.upper() in order for x in names):
            return {x: order.index(x.upper()) for x in names}
    return {}
