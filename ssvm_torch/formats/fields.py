"""Names and words, made fit for files whose lines and fields they could otherwise break."""

import re
from collections.abc import Container

from ssvm_torch.errors import valid_text

JOINER = "\u203f"  # the tie between the words of one lexicon entry


def to_field(text: str) -> str:
    """For a format that parts its fields by spaces, and has no quoting. Never empty."""
    return "_".join(to_line(text).split()) or "_"


def to_line(text: str) -> str:
    """With one space in place of each run of line breaks, tabs and other control characters."""
    return re.sub("[\0-\x1f\x7f-\x9f\u2028\u2029]+", " ", valid_text(text))


def to_entry(word: str) -> str:
    """For a lexicon or a language model, where `new york` is one word."""
    return JOINER.join(word.split())


def numbered_apart(name: str, taken: Container[str], mark: str = " ") -> str:
    """The name if it is free, and otherwise the first of `name 2`, `name 3`, ... that is."""
    free = name
    number = 1
    while free in taken:
        number += 1
        free = f"{name}{mark}{number}"
    return free
