"""Hot words: a word or phrase a line, and after a tab an optional weight."""

from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.formats.text import read_text, to_number


def read_hotwords(path: Path) -> dict[str, float | None]:
    """None stands for the default weight."""
    found: dict[str, float | None] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        phrase, _, field = line.strip().partition("\t")
        weight = to_number(field) if field else None
        if field and weight is None:
            raise InputError.at(path, number, f"the weight after the tab is {field!r}, no number")
        if phrase:
            found[" ".join(phrase.split())] = weight
    if not found:
        raise InputError(f"{path}: holds no hot words")
    return found
