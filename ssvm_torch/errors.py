"""The error for which the command line prints one message and no traceback."""

from pathlib import Path


class InputError(ValueError):
    """Something that the user gave is wrong: a file, a line of it, or a setting."""

    @classmethod
    def at(cls, path: Path | str, line: int, problem: str) -> "InputError":
        return cls(f"{path}, line {line}: {problem}")
