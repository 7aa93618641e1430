"""Plain tables for standard output."""

from collections.abc import Sequence
from typing import Any


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    cells = [
        [f"{x:.2f}" if isinstance(x, float) else str(x) for x in row] for row in (header, *rows)
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for name, *values in cells:
        print("  ".join([name.ljust(widths[0]), *map(str.rjust, values, widths[1:])]))
