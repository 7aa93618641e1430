"""How English is spoken where it is not spelt out: Roman numerals, units, fractions, addresses."""

import re
from collections.abc import Iterator

from ssvm_torch.formats.fields import to_entry
from ssvm_torch.language.lexicon import Lexicon, Word, is_tag
from ssvm_torch.language.numbers import SYMBOLS, Choices, as_words, english_choices, spelt

_UNITS = {
    "km": "kilometer",
    "m": "meter",
    "cm": "centimeter",
    "mm": "millimeter",
    "mi": "mile",
    "yd": "yard",
    "kg": "kilogram",
    "g": "gram",
    "mg": "milligram",
    "lb": "pound",
    "lbs": "pound",
    "oz": "ounce",
    "l": "liter",
    "ml": "milliliter",
    "h": "hour",
    "hr": "hour",
    "hrs": "hour",
    "min": "minute",
    "sec": "second",
    "ms": "millisecond",
    "v": "volt",
    "w": "watt",
    "kw": "kilowatt",
    "db": "decibel",
    "kb": "kilo byte",
    "mb": "megabyte",
    "gb": "gigabyte",
}
_FIXED_UNITS = {
    "ft": ["feet", "foot"],
    "mph": ["miles per hour", "miles an hour"],
    "km/h": ["kilometers per hour", "kilometers an hour"],
    "hz": ["hertz"],
    "khz": ["kilo hertz"],
    "mhz": ["megahertz"],
    "ghz": ["gigahertz"],
    "°c": ["degrees celsius", "degrees"],
    "°f": ["degrees fahrenheit", "degrees"],
}
_SCALES = {"k": "thousand", "m": "million", "b": "billion", "bn": "billion"}
_SCALES |= {x: x for x in ("thousand", "million", "billion", "trillion")}
_ADDRESS_MARKS = {".": ["dot"], "@": ["at"], "/": ["slash"], "-": ["dash", ""], ":": ["colon"]}
_ADDRESS_MARKS |= {"_": ["underscore"], "+": ["plus"]}
_VULGAR = {"½": "1/2", "⅓": "1/3", "⅔": "2/3", "¼": "1/4", "¾": "3/4"}
_NUMERALS = {"I": 1, "V": 5, "X": 10, "L": 50, "C": 100, "D": 500, "M": 1000}

_AMOUNT = r"\d[\d,]*(?:\.\d+)?"
_LARGE_SUM = re.compile(rf"([$€£¥])({_AMOUNT}) ?({'|'.join(_SCALES)})\b", re.IGNORECASE)
_ADDRESS = re.compile(
    r"(?<![\w.+-])(?:[\w.+-]+@|https?://|www\.|(?=[\w.-]+\.(?:com|org|net|edu|gov|io)\b))"
    r"[\w-]+(?:\.[\w-]+)+(?:/[\w./-]*\w)?"
)
_WHOLE = re.compile(
    rf"(?<![^\s\"'(\u201c\u2018])(?:(?i:{_LARGE_SUM.pattern})|{_ADDRESS.pattern}"
    rf"|{_AMOUNT}(?:km/h|°[CF])\b)"
)
_ROMAN = re.compile(r"(?=.)M{0,3}(CM|CD|D?C{0,3})(XC|XL|L?X{0,3})(IX|IV|V?I{0,3})")


def has_long_forms(text: str) -> bool:
    """Whether `split` may differ from the lexicon's own."""
    return bool(_WHOLE.search(text))


def split(text: str, lexicon: Lexicon) -> list[Word]:
    """As `Lexicon.split`, but an address, or a sum such as `$2 million`, is one word."""
    words = []
    place = 0
    for match in _WHOLE.finditer(text):
        if not _is_in_tag(text, match):
            words += lexicon.split(text[place : match.start()])
            words.append(Word(match[0], lexicon.find(to_entry(match[0]))))
            place = match.end()
    return words + lexicon.split(text[place:])


def _is_in_tag(text: str, match: re.Match[str]) -> bool:
    before = re.search(r"[<\[{(]+[^<>\[\]{}()]*$", text[max(match.start() - 60, 0) : match.start()])
    after = re.match(r"[^<>\[\]{}()]*[>\]})]+", text[match.end() : match.end() + 60])
    return bool(before and after and is_tag(before[0] + match[0] + after[0]))


def readings(token: str) -> list[list[str]]:
    """The ways to say such a form, each as its words. None for any other token."""
    return [words for choices in _forms(token) for words in as_words(choices)]


def is_ambiguous(token: str) -> bool:
    """Whether it has `readings` even if a lexicon has it as a word, as with VI or mm."""
    is_unit = token.islower() and (token in _UNITS or token in _FIXED_UNITS)
    return len(token) > 1 and (is_unit or set(token) <= set("IVX"))


def _forms(token: str) -> Iterator[Choices]:
    for sign, written in _VULGAR.items():
        token = token.replace(sign, f" {written}").strip()
    if _ROMAN.fullmatch(token):
        number = _value(token)
        ordinals = spelt("en", number, "ORDINAL")[:1]
        cardinals = spelt("en", number, "YEAR" if number > 1000 else "CARDINAL")[:1]
        yield [[*cardinals, *(f"the {x}" for x in ordinals), *ordinals]]
    elif large := _LARGE_SUM.fullmatch(token):
        scale, currency = _SCALES[large[3].lower()], SYMBOLS[large[1]]
        yield [*english_choices(large[2]), [scale], [currency, currency.removesuffix("s"), ""]]
    elif _ADDRESS.fullmatch(token):
        parts = re.findall(r"[^\W\d_]+|\d+|.", token)
        yield [y for x in parts for y in _address_part(x)]
    elif fraction := re.fullmatch(r"(?:(\d+) )?(\d{1,2})/(\d{1,3})", token):
        whole = [*english_choices(fraction[1]), ["and"]] if fraction[1] else []
        yield [*whole, _fraction(int(fraction[2]), int(fraction[3]))]
    elif (measure := re.fullmatch(rf"({_AMOUNT})?(\D+)", token)) and (unit := _unit(measure[2])):
        yield [*english_choices(measure[1] or ""), unit]


def _value(numeral: str) -> int:
    values = [_NUMERALS[x] for x in numeral]
    return sum(-x if x < y else x for x, y in zip(values, [*values[1:], 0], strict=True))


def _address_part(part: str) -> Choices:
    if part in _ADDRESS_MARKS:
        return [_ADDRESS_MARKS[part]]
    if part.isdecimal():
        return english_choices(part)
    letters = " ".join(f"{x}." for x in part)
    if not re.search("[aeiouy]", part.lower()):
        return [[letters]]
    return [[part, letters] if len(part) <= 3 else [part]]


def _fraction(above: int, below: int) -> list[str]:
    names = {2: ["half"], 4: ["quarter", "fourth"]}.get(below) or spelt("en", below, "ORDINAL")[:1]
    count, divisor = (spelt("en", x, "CARDINAL")[0] for x in (above, below))
    if above == 1:
        ways = [f"{x} {name}" for name in names for x in ("a", "one", "")]
    else:
        ways = [f"{count} {name.replace('half', 'halve')}s" for name in names]
    return [*ways, f"{count} over {divisor}", f"{count} out of {divisor}"]


def _unit(written: str) -> list[str]:
    if name := _UNITS.get(written.lower()):
        return [f"{name}s", name]
    return _FIXED_UNITS.get(written.lower(), [])
