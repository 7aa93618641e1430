"""The error for which the command line prints one message and no traceback."""

import re
from pathlib import Path

_SURROGATE = re.compile("[\ud800-\udfff]")
# Control characters, line separators, and the marks that reverse the rest of a line.
_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def valid_text(text: str) -> str:
    """Text that can be written as UTF-8. A file name's undecodable byte E9 becomes `%E9`."""

    def escape(match: re.Match[str]) -> str:
        code = ord(match[0])
        is_byte = 0xDC80 <= code <= 0xDCFF  # as os.fsdecode keeps one
        return f"%{code - 0xDC00:02X}" if is_byte else f"%u{code:04X}"

    return _SURROGATE.sub(escape, text)


def printable(text: str) -> str:
    """Valid text that stays on its line, and steers no terminal. A line feed becomes `%0A`."""

    def escape(match: re.Match[str]) -> str:
        code = ord(match[0])
        return f"%{code:02X}" if code < 0x100 else f"%u{code:04X}"

    return _CONTROL.sub(escape, valid_text(text))


class InputError(ValueError):
    """Something that the user gave is wrong: a file, a line of it, or a setting."""

    def __str__(self) -> str:
        return valid_text(super().__str__())  # reports and logs store the message

    @classmethod
    def at(cls, path: Path | str, line: int | None, problem: str) -> "InputError":
        return cls(f"{path}: {problem}" if line is None else f"{path}, line {line}: {problem}")

    @classmethod
    def of(cls, error: Exception) -> "InputError":
        if isinstance(error, OSError) and error.filename:
            return cls(f"{error.filename}: {error.strerror}")
        return cls(str(error))
