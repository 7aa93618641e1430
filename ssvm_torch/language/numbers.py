"""How numbers and symbols are spoken. Numbers follow Unicode's rules, through unicode-rbnf."""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

SYMBOLS = {"&": "and", "%": "percent", "+": "plus", "=": "equals", "@": "at", "°": "degrees"}
SYMBOLS |= {"§": "section", "$": "dollars", "€": "euros", "£": "pounds", "¥": "yen"}
SPOKEN_SYMBOLS = "".join(SYMBOLS)

_PARTS = re.compile(r"\d{1,3}(?:,\d{3})+(?!\d)|\d+|[^\W\d_]+(?:'[^\W\d_]+)*|.")
_MOST = 12  # readings of one token
_DIGITS = 15  # a longer number is read digit by digit
_LETTERS = 4  # the most in a code that may be said one by one

Choices = list[list[str]]  # for each part of a token, the ways to say it, the likeliest first


def language_of(known: Callable[[str], object]) -> str | None:
    """The language with most of its words for 1 to 12 in a lexicon, if that is at least half."""
    from unicode_rbnf import RbnfEngine

    def count(language: str) -> int:
        return sum(any(map(known, spelt(language, x, "CARDINAL"))) for x in range(1, 13))

    if count("en") >= 9:
        return "en"
    best = max(RbnfEngine.get_supported_languages(), key=count)
    return best if count(best) >= 6 else None


def readings(token: str, language: str) -> list[list[str]]:
    """The ways to say a token such as `1984`, `$2.50` or `B52`, each as its words."""
    return as_words(english_choices(token) if language == "en" else list(_any(token, language)))


def as_words(choices: Choices) -> list[list[str]]:
    """The likeliest ways through the choices: those that depart least from each part's first."""
    ways: list[tuple[int, str]] = [(0, "")]
    for part in choices:
        ways = sorted((rank + i, f"{x} {y}") for rank, x in ways for i, y in enumerate(part))[
            :_MOST
        ]
    return [
        words for x in dict.fromkeys(x for _, x in ways) if (words := x.replace("-", " ").split())
    ]


def english_choices(token: str) -> Choices:
    return list(_english(token))


def _any(token: str, language: str) -> Iterator[list[str]]:
    if re.fullmatch(r"\d{1,3}([.,]\d{3})+", token):
        token = re.sub(r"\D", "", token)
    for part in re.findall(r"\d+|[^\W\d_]+", token):
        yield _number(part, language) if part.isdecimal() else [part]


def _english(token: str) -> Iterator[list[str]]:
    if money := re.fullmatch(r"([$€£¥])(\d[\d,]*)(?:\.(\d\d))?", token):
        unit = SYMBOLS[money[1]]
        if money[2] == "1":
            unit = unit.removesuffix("s")
        yield _number(money[2].replace(",", ""), "en")
        yield [unit, ""] if money[3] else [unit]
        yield spelt("en", int(money[3]), "CARDINAL") if money[3] and int(money[3]) else [""]
    elif ordinal := re.fullmatch(r"(?i)(\d{1,9})(st|nd|rd|th)", token):
        yield spelt("en", int(ordinal[1]), "ORDINAL")
    elif plural := re.fullmatch(r"(\d{1,3}0)'?s", token):
        yield [re.sub("y$", "ie", x) + "s" for x in spelt("en", int(plural[1]), "YEAR")]
    elif clock := re.fullmatch(r"(\d\d?):00", token):
        yield from (spelt("en", int(clock[1]), "CARDINAL"), ["", "o'clock"])
    else:
        parts = _PARTS.findall(token)
        for before, part, after in zip(["", *parts], parts, [*parts[1:], ""], strict=False):
            if part[0].isdecimal():
                say = _decimals if before == "." else _number
                yield say(part.replace(",", ""), "en")
            elif part == "." and after.isdecimal():
                yield ["point", ""]
            elif part.isalpha() and len(part) <= _LETTERS:
                yield [part, " ".join(f"{x}." for x in part)]
            elif part[0].isalpha() or part in SYMBOLS:
                yield [SYMBOLS.get(part, part)]


def _number(digits: str, language: str) -> list[str]:
    """The ways to say a number, the likeliest first."""
    return list(dict.fromkeys(_as_a_whole(digits, language) + _one_by_one(digits, language)))


def _decimals(digits: str, language: str) -> list[str]:
    """The same for the digits after a point, which are more often said one by one."""
    return list(dict.fromkeys(_one_by_one(digits, language) + _as_a_whole(digits, language)))


def _one_by_one(digits: str, language: str) -> list[str]:
    spoken = " ".join(y for x in digits for y in spelt(language, int(x), "CARDINAL")[:1])
    if language == "en" and "0" in digits:
        return [spoken, spoken.replace("zero", "oh")]
    return [spoken]


def _as_a_whole(digits: str, language: str) -> list[str]:
    if len(digits) > _DIGITS or digits.startswith("0"):
        return []
    ways = spelt(language, int(digits), "YEAR") if len(digits) == 4 else []
    ways += spelt(language, int(digits), "CARDINAL")
    if language == "en":
        ways += [re.sub(r"(hundred|thousand) (?=[\w-]+$)", r"\1 and ", x) for x in ways]
        ways += [re.sub(r"^one (?=hundred|thousand|million)", "a ", x) for x in ways]
    return ways


def spelt(language: str, number: int, purpose: str) -> list[str]:
    """The number in a few of its genders and cases; none where the language has no rule."""
    from unicode_rbnf import FormatPurpose
    from unicode_rbnf.engine import RbnfError

    try:
        result = _engine(language).format_number(number, FormatPurpose[purpose])
    except RbnfError:
        return []
    texts = [result.text, *result.text_by_ruleset.values()]
    return list(dict.fromkeys(x.replace("\xad", "").replace(",", "") for x in texts))[:4]


@functools.cache
def _engine(language: str) -> Any:
    from unicode_rbnf import RbnfEngine

    return RbnfEngine.for_language(language)
