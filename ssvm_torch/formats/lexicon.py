"""Pronunciation dictionaries.

CMU, Sphinx    READ(2)  R IY D        comments start with ";;;" or "#"
Kaldi          read 0.5 R IY D        the probability is optional
MFA            read 0.5 0.1 1.0 1.0 R IY D    its three numbers about silence are ignored
"""

import itertools
import re
from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.formats.text import read_rows, to_number

Pronunciations = dict[tuple[str, ...], float]  # with their probabilities
Entries = dict[str, Pronunciations]


def strip_variant(word: str) -> str:
    return re.sub(r"(?<=.)\(\d+\)$", "", word)


def read_lexicon(path: Path) -> Entries:
    rows = [
        (line, list(itertools.takewhile(lambda field: field != "#", fields)))
        for line, fields in read_rows(path)
        if not fields[0].startswith((";;", "##")) and fields[0] != "#"
    ]
    # In SAMPA a digit is a phone. So "1" is a probability only if every line has a number there.
    weighted = all(len(fields) > 2 and to_number(fields[1]) is not None for _, fields in rows)
    entries: Entries = {}
    for line, (word, *phones) in rows:
        numbers: list[float] = []
        while phones and (x := to_number(phones[0])) is not None:
            if phones[0].isdigit() and (numbers or not weighted):
                break
            numbers.append(x)
            del phones[0]
        if not phones:
            raise InputError.at(path, line, f"{word!r} has no phones")
        if numbers and not 0 < numbers[0] <= 1:
            raise InputError.at(
                path, line, f"the probability {numbers[0]:g} is not between 0 and 1"
            )
        entries.setdefault(strip_variant(word), {})[tuple(phones)] = numbers[0] if numbers else 1.0
    if not entries:
        raise InputError(f"{path}: holds no pronunciations")
    return entries


def to_lexicon(entries: Entries) -> str:
    """Uses the form of Kaldi's `lexiconp.txt`, which has probabilities."""
    return "".join(
        f"{word}\t{float(probability)!r}\t{' '.join(phones)}\n"
        for word, variants in entries.items()
        for phones, probability in variants.items()
    )
