"""Back-off n-gram models in the ARPA format, of any order."""

import math
import re
from collections import Counter
from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.formats.text import read_rows, to_number

# An n-gram's log probability and its back-off weight as a history, in natural logarithms.
Ngrams = dict[tuple[str, ...], tuple[float, float]]

_TEN = math.log(10)


def read_arpa(path: Path) -> Ngrams:
    rows = read_rows(path)
    begin = next((i for i, (_, fields) in enumerate(rows) if fields == ["\\data\\"]), None)
    if begin is None:
        raise InputError(f"{path}: not an ARPA language model: no line says \\data\\")
    ngrams: Ngrams = {}
    promised, found, order = Counter[int](), Counter[int](), 0
    for line, fields in rows[begin + 1 :]:
        if fields == ["\\end\\"]:
            break
        if len(fields) == 1 and (section := re.fullmatch(r"\\(\d+)-grams:", fields[0])):
            order = int(section[1])
        elif order == 0:
            if not (count := re.fullmatch(r"ngram(\d+)=(\d+)", "".join(fields))):
                raise InputError.at(path, line, "expected 'ngram N=COUNT' or '\\1-grams:'")
            promised[int(count[1])] = int(count[2])
        else:
            numbers = [_logarithm(x) for x in (fields[0], *(fields[order + 1 :] or ["0"]))]
            if len(fields) <= order or len(numbers) > 2 or any(map(math.isnan, numbers)):
                raise InputError.at(
                    path, line, f"expected a number, {order} word(s) and an optional number"
                )
            ngrams[tuple(fields[1 : order + 1])] = numbers[0], numbers[1]
            found[order] += 1
    else:
        raise InputError(f"{path}: is cut short: no line says \\end\\")
    for order in promised - found:
        raise InputError(
            f"{path}: promises {promised[order]} {order}-grams, but holds {found[order]}"
        )
    if not found[1]:
        raise InputError(f"{path}: holds no 1-grams")
    return ngrams


def _logarithm(field: str) -> float:
    if (number := to_number(field)) is not None:
        return number * _TEN
    return -math.inf if field.lower() in ("-inf", "-infinity") else math.nan


def to_arpa(ngrams: Ngrams) -> str:
    counts = sorted(Counter(map(len, ngrams)).items())
    lines = ["\\data\\", *(f"ngram {order}={count}" for order, count in counts)]
    for order, _ in counts:
        lines += ["", f"\\{order}-grams:"]
        for words, (score, backoff) in ngrams.items():
            if len(words) == order:
                tail = f"\t{backoff / _TEN:.8g}" if backoff else ""
                lines.append(f"{score / _TEN:.8g}\t{' '.join(words)}{tail}")
    return "\n".join([*lines, "", "\\end\\", ""])
