"""Pronunciation dictionaries.

CMU, Sphinx    READ(2)  R IY D        comments start with ";;;" or "#"
Kaldi          read 0.5 R IY D        the probability is optional
MFA            read 0.5 0.1 1.0 1.0 R IY D    its three numbers about silence are ignored
A table        new york<tab>n u j O k    or with a comma or a semicolon after the word
"""

import csv
import gc
import re
import sys
from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.formats.fields import JOINER, to_entry
from ssvm_torch.formats.tables import long_cells
from ssvm_torch.formats.text import Rows, read_text, to_number

_COMMENTS = (";;", "##", "# ", "#\t")

Pronunciations = dict[tuple[str, ...], float]  # with their probabilities
Entries = dict[str, Pronunciations]


def strip_variant(word: str) -> str:
    return re.sub(r"(?<=.)\(\d+\)$", "", word) if word.endswith(")") else word


def read_lexicon(path: Path) -> Entries:
    collects = gc.isenabled()
    gc.disable()  # it makes no cycles, and looking for them would double the time
    try:
        return _entries(path, _rows(read_text(path)))
    finally:
        if collects:
            gc.enable()


def _entries(path: Path, rows: Rows) -> Entries:
    # In SAMPA a digit is a phone. So "1" is a probability only if every line has a number there.
    weighted = all(len(fields) > 2 and to_number(fields[1]) is not None for _, fields in rows)
    entries: Entries = {}
    for line, (word, *phones) in rows:
        numbers: list[float] = []
        while phones and not phones[0].isalpha() and (x := to_number(phones[0])) is not None:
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
        variants = entries.setdefault(strip_variant(word), {})
        variants[tuple(phones)] = numbers[0] if numbers else 1.0
    if not entries:
        raise InputError(f"{path}: holds no pronunciations")
    return entries


def _rows(text: str) -> Rows:
    """Each entry's word and then its other fields, without comments."""
    numbered = enumerate(map(str.strip, text.split("\n")), 1)
    lines = [(i, x) for i, x in numbered if x and not x.startswith(_COMMENTS) and x != "#"]
    for mark in ",;":
        if _is_delimited([x for _, x in lines], mark):
            with long_cells():
                lines = [(i, _with_tabs(x, mark)) for i, x in lines if x.strip(f"{mark} ")]
    if lines and re.fullmatch(
        r"(?i)(word|spelling)s?\s+(phone|phoneme|pronunciation|ipa)s?", lines[0][1]
    ):
        del lines[0]
    tabbed = 2 * sum("\t" in x for _, x in lines) > len(lines)
    rows = [(i, list(map(sys.intern, _tab_fields(x) if tabbed else x.split()))) for i, x in lines]
    if marked := [x for _, x in rows if "#" in x]:
        phones = {y for _, x in rows for y in x[1 : x.index("#") if "#" in x else None]}
        for fields in marked:  # "#" is a phone, unless a word follows it
            tail = fields[(place := fields.index("#")) :]
            if any(x not in phones and re.search("[A-Za-z]{3}", x) for x in tail):
                del fields[place:]
    return [(i, x) for i, x in rows if x]


def _is_delimited(lines: list[str], mark: str) -> bool:
    """Whether every line has the mark, and most that are not empty have it after one word."""
    if not all(mark in x and "\t" not in x for x in lines):
        return False
    first_cell = re.compile(rf'("[^"]*"|[^\s"]+) *{mark}')
    filled = [x for x in lines if x.strip(f"{mark} ")]
    return 2 * sum(bool(first_cell.match(x)) for x in filled) > len(filled)


def _with_tabs(line: str, mark: str) -> str:
    return "\t".join(next(csv.reader([line], delimiter=mark, skipinitialspace=True)))


def _tab_fields(line: str) -> list[str]:
    head, tab, rest = line.partition("\t")
    words = head.split()
    if tab and len(words) > 1 and to_number(words[1]) is None and not rest.lstrip().startswith("#"):
        return [JOINER.join(words), *rest.split()]
    return line.split()


def to_lexicon(entries: Entries) -> str:
    """Uses the form of Kaldi's `lexiconp.txt`, which has probabilities.

    Each word reads back as one entry, since a lost one would change the numbers of all after it.
    """
    lines = []
    words: dict[str, str] = {}
    for word, variants in entries.items():
        head = _head(word)
        if words.setdefault(head, word) != word:
            raise InputError(f"a lexicon file cannot tell {word!r} from {words[head]!r}")
        for phones, probability in variants.items():
            spelling = " ".join(phones)
            if spelling.split() != list(phones):
                raise InputError(f"a lexicon file cannot hold the phones {phones!r} of {word!r}")
            lines.append(f"{head}\t{float(probability)!r}\t{spelling}\n")
    return "".join(lines)


def _head(word: str) -> str:
    """What begins a word's lines."""
    head = to_entry(word)
    if not head or head.startswith(_COMMENTS):
        raise InputError(f"a lexicon file cannot hold the word {word!r}")
    if head == "#" or strip_variant(head) != head:
        return f"{head}(1)"  # the reader takes this off, and so leaves the word whole
    return head
