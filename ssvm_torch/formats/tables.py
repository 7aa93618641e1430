"""Tables with named columns: CSV and TSV as spreadsheets save them, and JSON Lines."""

import csv
import json
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.formats.text import read_text

SUFFIXES = (".csv", ".tsv", ".jsonl", ".json")
Record = tuple[int, dict[str, str]]  # the line, and the cells that are not empty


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
    # Tab-separated files often hold bare quotes. They are quoting only if all enclose a whole cell.
    cells = (x for line in lines for x in line.split(mark) if x.startswith('"'))
    bare = mark in "\t|" and not all(re.fullmatch(r'"([^"]|"")*"', x) for x in cells)
    reader = csv.reader(
        (f"{x}\n" for x in lines),
        delimiter=mark,
        quoting=csv.QUOTE_NONE if bare else csv.QUOTE_MINIMAL,
        skipinitialspace=mark != "\t",
        strict=True,
    )
    records, line = [], top + 1
    try:
        for row in reader:
            row = [" ".join(x.split()) if "\n" in x else x.strip() for x in row]
            if any(row[len(header) :]):
                problem = f"has {len(row)} cells for {len(header)} columns; quote one with {mark!r}"
                raise InputError.at(path, line, problem)
            if any(row) and [_name(x) for x in row] != header:
                records.append((line, {k: x for k, x in zip(header, row, strict=False) if x}))
            line = top + reader.line_num + 1
    except csv.Error as error:
        raise InputError.at(path, line, f"a quote is out of place ({error})") from None
    return records


def _parse_json(path: Path, line: int, text: str) -> Record:
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        raise InputError.at(path, line, "expected one JSON object on each line")
    cells = {
        _name(key): " ".join(map(str, x)) if isinstance(x, list) else str(x).strip()
        for key, x in record.items()
        if x is not None
    }
    return line, {key: unicodedata.normalize("NFC", x) for key, x in cells.items() if x}
