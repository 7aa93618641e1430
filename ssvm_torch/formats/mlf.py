"""HTK master label files: `#!MLF!#`, then a quoted name, label lines and a full stop, repeated."""

import re
from pathlib import Path, PurePosixPath

from ssvm_torch.errors import InputError
from ssvm_torch.formats.text import Rows, read_rows


def read_mlf(path: Path) -> dict[str, Rows]:
    """Each entry's lines (its first alternative), under its name with no suffix or wildcard."""
    rows = read_rows(path)
    if not rows or rows[0][1] != ["#!MLF!#"]:
        raise InputError.at(path, rows[0][0] if rows else 1, "expected #!MLF!#")
    entries: dict[str, Rows] = {}
    current: Rows | None = None
    for line, fields in rows[1:]:
        named = re.fullmatch(r'"(.+)\.\w+"', text := " ".join(fields))
        if current is None:
            if not named:
                problem = f'expected a name such as "*/one.lab", not {text!r}'
                raise InputError.at(path, line, problem)
            parts = PurePosixPath(named[1].replace("\\", "/")).parts
            if (name := "/".join(x for x in parts if x not in ("*", "/"))) in entries:
                raise InputError.at(path, line, f"{name} already has an entry")
            current = entries[name] = []
        elif named:
            raise InputError.at(path, line, "the entry before this lacks its closing full stop")
        elif text == ".":
            current = None
        elif text == "///":
            current = []
        else:
            current.append((line, [_unescape(x) for x in fields]))
    if current is not None:
        raise InputError.at(path, rows[-1][0], "the last entry lacks its closing full stop")
    return entries


def _unescape(field: str) -> str:
    """HTK quotes a label that begins with a quote, and writes bytes beyond ASCII in octal."""
    if len(field) > 2 and field[0] == field[-1] == '"':
        field = field[1:-1]
    data = re.sub(rb"\\([0-3][0-7]{2})", lambda x: bytes([int(x[1], 8)]), field.encode())
    try:
        return data.decode()
    except UnicodeDecodeError:
        return field
