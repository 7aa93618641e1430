"""The error for which the command line prints one message and no traceback."""

from pathlib import Path


class InputError(ValueError):
    """Something that the user gave is wrong: a file, a line of it, or a setting."""

    @classmethod
    def at(cls, path: Path | str, line: int | None, problem: str) -> "InputError":
        return cls(f"{path}: {problem}" if line is None else f"{path}, line {line}: {problem}")

    @classmethod
    def of(cls, error: Exception) -> "InputError":
        named = isinstance(error, OSError) and error.filename
        return cls(f"{error.filename}: {error.strerror}" if named else str(error))  # type: ignore[attr-defined]
