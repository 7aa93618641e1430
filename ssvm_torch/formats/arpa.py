"""Back-off n-gram models in the ARPA format, of any order."""

import gzip
import io
import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from tqdm import tqdm

from ssvm_torch import limits
from ssvm_torch.errors import InputError
from ssvm_torch.files import staged
from ssvm_torch.formats.fields import to_entry
from ssvm_torch.formats.ngram_table import Ngrams, NgramTable, Section, Vocabulary
from ssvm_torch.formats.text import read_text, split_lines, to_number

_TEN = math.log(10)
_HUGE = 1e30  # graphs add scores up in float32, which ends at 3e38


def read_arpa(path: Path) -> NgramTable:
    return NgramTable(*_parse(read_text(path), path))


def parse_arpa(text: str, path: Path) -> NgramTable:
    """`path` names the text in messages."""
    return NgramTable(*_parse(text, path))


def _parse(text: str, path: Path) -> tuple[list[str], list[Section]]:
    rows = enumerate(map(str.split, split_lines(text)), 1)
    if not any(fields == ["\\data\\"] for _, fields in rows):
        raise InputError(f"{path}: not an ARPA language model: no line says \\data\\")
    vocabulary = Vocabulary()
    sections: list[Section] = []
    promised: Counter[int] = Counter()
    logarithms = _Logarithms()
    number = vocabulary.__getitem__
    order = 0  # until the first section
    for line, fields in rows:
        if (size := len(fields)) < 2:
            if not fields:
                continue
            if fields[0] == "\\end\\":
                break
            if heading := re.fullmatch(r"\\(\d+)-grams:", fields[0]):
                order = _order(heading[1], path, line)
                section = Section(order)
                sections.append(section)
                continue
        if order == 0:
            if not (count := re.fullmatch(r"ngram(\d+)=(\d+)", "".join(fields))):
                raise InputError.at(path, line, "expected 'ngram N=COUNT' or '\\1-grams:'")
            if len(count[2]) > 18:
                raise InputError.at(path, line, "promises more n-grams than any file holds")
            promised[_order(count[1], path, line)] = int(count[2])
            continue
        score = logarithms[fields[0]]
        backoff = 0.0 if size == order + 1 else logarithms[fields[-1]]
        if score is None or backoff is None or not order < size <= order + 2:
            raise InputError.at(
                path, line, f"expected a number, {order} word(s) and an optional number"
            )
        section.words.extend(map(number, fields[1 : order + 1]))
        section.scores.append(score)
        section.backoffs.append(backoff)
    else:
        raise InputError(f"{path}: is cut short: no line says \\end\\")
    found: Counter[int] = Counter()
    for section in sections:
        found[section.order] += len(section.scores)
    for order in promised - found:
        raise InputError(
            f"{path}: promises {promised[order]} {order}-grams, but holds {found[order]}"
        )
    if not found[1]:
        raise InputError(f"{path}: holds no 1-grams")
    return list(vocabulary), sections


def _order(digits: str, path: Path, line: int) -> int:
    if len(digits) > 9 or not 1 <= int(digits) <= limits.NGRAM_ORDER:
        raise InputError.at(path, line, f"the order must be from 1 to {limits.NGRAM_ORDER}")
    return int(digits)


class _Logarithms(dict[str, float | None]):
    """Fields as natural logarithms, or None. Most files repeat a few thousand numbers."""

    def __missing__(self, field: str) -> float | None:
        if (number := to_number(field)) is None:
            return -math.inf if field.lower() in ("-inf", "-infinity") else None
        if abs(number) > _HUGE:
            return -math.inf if number < 0 else None
        number *= _TEN
        if len(self) < 1 << 16:
            self[field] = number
        return number


def arpa_lines(ngrams: Ngrams) -> Iterator[str]:
    table = NgramTable.of(ngrams)
    counts = {x: count for x in range(1, table.order + 1) if (count := table.count(x))}
    entries = {word: to_entry(word) for word in table.words}
    yield "\\data\\\n"
    yield from (f"ngram {order}={count}\n" for order, count in counts.items())
    for order in counts:
        yield f"\n\\{order}-grams:\n"
        for words, (score, backoff) in table.of_order(order):
            tail = f"\t{backoff / _TEN:.8g}" if backoff else ""
            yield f"{score / _TEN:.8g}\t{' '.join([entries[x] for x in words])}{tail}\n"
    yield "\n\\end\\\n"


def to_arpa(ngrams: Ngrams) -> str:
    return "".join(arpa_lines(ngrams))


def write_arpa(path: Path, ngrams: Ngrams) -> None:
    """Gzipped if the name ends in .gz, with no name or date, so equal models give equal bytes."""
    with staged(path) as temporary, temporary.open("wb") as file:
        sink: io.BufferedWriter | gzip.GzipFile = file
        if path.suffix.lower() == ".gz":
            sink = gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0)
        with io.TextIOWrapper(sink, encoding="utf-8", newline="\n") as text:
            lines = arpa_lines(ngrams)
            text.writelines(tqdm(lines, "Writing", len(ngrams), leave=False, disable=None))
