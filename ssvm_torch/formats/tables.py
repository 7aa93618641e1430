"""Tables with named columns: CSV and TSV as spreadsheets save them, and JSON Lines."""

import csv
import json
import re
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from ssvm_torch import forking
from ssvm_torch.errors import InputError
from ssvm_torch.formats.text import Rows, read_text

SUFFIXES = (".csv", ".tsv", ".jsonl", ".json")
Record = tuple[int, dict[str, str]]  # the line, and the cells that are not empty

_LONGEST_CELL = 2**31 - 1  # the most that csv takes on every platform
_limit_lock = forking.Lock()


@contextmanager
def long_cells() -> Iterator[None]:
    """Lifts csv's limit of 128 KB a cell for a while. The limit belongs to the whole process."""
    with _limit_lock:
        before = csv.field_size_limit(_LONGEST_CELL)
        try:
            yield
        finally:
            csv.field_size_limit(before)


def read_table(path: Path, keys: Collection[str]) -> list[Record]:
    """The header is the first line that names one of the `keys`. Names are put in lower case."""
    lines = read_text(path).split("\n")
    if path.suffix.lower() in (".jsonl", ".json"):
        return [_parse_json(path, i, x) for i, x in enumerate(lines, 1) if x.strip()]
    for number, line in enumerate(lines[:50], 1):
        headers = {mark: [_name(x) for x in line.split(mark)] for mark in "\t;,|"}
        fitting = [mark for mark, names in headers.items() if set(names) & set(keys)]
        if fitting:
            mark = max(fitting, key=lambda x: len(headers[x]))
            return _parse_rows(path, number, headers[mark], lines[number:], mark)
    raise InputError(f"{path}: no header line names a column such as {', '.join(list(keys)[:3])}")


def _name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().strip('"').strip().casefold())


def _parse_rows(
    path: Path, top: int, header: list[str], lines: list[str], mark: str
) -> list[Record]:
    if twice := next((x for x in header if x and header.count(x) > 1), None):
        raise InputError.at(path, top, f"two columns are called {twice!r}")
    records = []
    for line, row in split_rows(path, lines, mark, top + 1):
        if any(row[len(header) :]):
            problem = f"has {len(row)} cells for {len(header)} columns; quote one with {mark!r}"
            raise InputError.at(path, line, problem)
        if [_name(x) for x in row] != header:
            records.append((line, {k: x for k, x in zip(header, row, strict=False) if x}))
    return records


def split_rows(path: Path, lines: list[str], mark: str, first: int = 1) -> Rows:
    """The line and the cells of each row that is not empty. `lines` begin at line `first`."""
    # Tab-separated files often hold bare quotes. They are quoting only if all enclose a whole cell.
    cells = (x for line in lines for x in line.split(mark) if x.startswith('"'))
    bare = mark in "\t|" and not all(re.fullmatch(r'"(?:[^"]|"")*+"', x) for x in cells)
    reader = csv.reader(
        (f"{x}\n" for x in lines),
        delimiter=mark,
        quoting=csv.QUOTE_NONE if bare else csv.QUOTE_MINIMAL,
        skipinitialspace=mark != "\t",
        strict=True,
    )
    rows = []
    line = first
    try:
        with long_cells():
            for row in reader:
                row = [" ".join(x.split()) if "\n" in x else x.strip() for x in row]
                if any(row):
                    rows.append((line, row))
                line = first + reader.line_num
    except csv.Error as error:
        raise InputError.at(path, line, f"a quote is out of place ({error})") from None
    return rows


def _parse_json(path: Path, line: int, text: str) -> Record:
    try:
        record = json.loads(text)
        if isinstance(record, dict):
            cells = {_name(key): _to_cell(x) for key, x in record.items() if x is not None}
            return line, {key: x for key, x in cells.items() if x}
    except (ValueError, RecursionError):
        pass
    raise InputError.at(path, line, "expected one JSON object on each line")


def _to_cell(value: object) -> str:
    text = " ".join(map(str, value)) if isinstance(value, list) else str(value).strip()
    return unicodedata.normalize("NFC", text)
