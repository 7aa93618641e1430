"""Praat TextGrids, in the long or the short text form, through praatio."""

import re
from collections.abc import Iterable
from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.formats.fields import numbered_apart
from ssvm_torch.formats.labels import Points, Span, Turns
from ssvm_torch.formats.text import read_text

_PHONES = re.compile(r"(?i)(.*[\W_])?(phones?|phonemes?|phon|segments?|mau)")
_WORDS = re.compile(
    r"(?i)(.*[\W_])?(words?|ort|ort-mau|text|transcript|transcription|sentences?|utterances?)"
)
_HEADING = re.compile(r"(item|intervals|points) ?\[ *\d* *\]")


def named_tiers(names: Iterable[str]) -> tuple[list[str], list[str]]:
    """The tiers whose names say that they hold phones, and those that hold words."""
    words = [x for x in names if _WORDS.fullmatch(x)]
    phones = [x for x in names if _PHONES.fullmatch(x) and x not in words]
    firsts: dict[str, str] = {}
    for name in words:  # one speaker's sentences and words tell the same
        firsts.setdefault(speaker_of(name), name)
    # Beside a plain `words`, a tier such as `french text` is no other speaker.
    return phones, [firsts[""]] if "" in firsts else list(firsts.values())


def speaker_of(tier: str) -> str:
    """Ann, of the tiers `Ann`, `Ann - words` or `Ann_phones`."""
    match = _WORDS.fullmatch(tier) or _PHONES.fullmatch(tier)
    return tier if match is None else (match[1] or "").rstrip(" -_:@.")


def word_by_word(name: str, spans: list[Span]) -> bool:
    texts = [x.label for x in spans if x.label]
    named = re.search(r"(?i)(words?|ort|ort-mau)$", name)
    return bool(named) and len(texts) > 1 and 10 * sum(" " in x for x in texts) <= len(texts)


def labels_whole(tiers: Turns) -> bool:
    """Whether the tiers give the phones or the single words of one speaker, and no turns."""
    phones, words = named_tiers(tiers)
    if len(words) > 1 or sum(" - " in x for x in phones) > 1:
        return False
    return bool(phones) or any(word_by_word(x, tiers[x]) for x in words)


def read_textgrid(path: Path) -> tuple[list[Span] | None, list[Span] | None]:
    return phones_and_words(path, read_tiers(path))


def phones_and_words(path: Path, tiers: Turns) -> tuple[list[Span] | None, list[Span] | None]:
    """The tier of phones and that of words, found by name. An empty phone is `sil`."""
    phones, words = named_tiers(tiers)
    if not (phones or words):
        listed = ", ".join(map(repr, tiers)) or "none"
        raise InputError(f"{path}: no interval tier is called phones or words; it has {listed}")
    for names in (words, [x for x in phones if " - " in x]):
        if len(names) > 1:
            raise InputError(f"{path}: holds the tiers of several speakers: {', '.join(names)}")
    phone_spans = word_spans = None
    if phones:
        phone_spans = [
            x._replace(label="_".join(x.label.split()) or "sil") for x in tiers[phones[0]]
        ]
    if words:
        word_spans = [x for x in tiers[words[0]] if x.label]
    return phone_spans, word_spans


def read_tiers(path: Path) -> Turns:
    """The interval tiers."""
    return {name: x for name, x in read_all_tiers(path).items() if not isinstance(x, Points)}


def read_all_tiers(path: Path) -> Turns:
    """Also the tiers of points. One that repeats a name gets a number after it."""
    from praatio.utilities.errors import PraatioException
    from praatio.utilities.textgrid_io import parseTextgridStr

    if path.read_bytes().startswith(b"ooBinaryFile"):
        raise InputError(f"{path}: a binary TextGrid; in Praat, use Save as text file")
    lines = (x for line in read_text(path).split("\n") if (x := line.strip()))
    kept = list(map(_plain_number, lines))
    if kept and not kept[0].startswith("{"):  # praatio's JSON form needs no such help
        kept = list(map(_without_brackets, kept))
    text = "\n".join([*kept[:2], "", *kept[2:]])  # praatio counts on the blank third line
    try:
        grid = parseTextgridStr(text + "\n", includeEmptyIntervals=True)
        _check_whole(path, kept, [len(tier["entries"]) for tier in grid["tiers"]])
        tiers = Turns()
        for tier in grid["tiers"]:
            spans = [
                Span(None, float(x[0]), float(x[-2]), _restored(x[-1])) for x in tier["entries"]
            ]
            is_points = tier["class"] != "IntervalTier"
            tiers[numbered_apart(_restored(tier["name"]), tiers)] = (
                Points(spans) if is_points else spans
            )
        return tiers
    except InputError:
        raise
    except (
        PraatioException,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ):
        raise InputError(f"{path}: cannot be read as a TextGrid") from None


def _without_brackets(line: str) -> str:
    """praatio would take `item [noise]` in a text for the start of a tier. No text holds a NUL."""
    return line if _HEADING.match(line) else line.replace("[", "\0")


def _restored(text: str) -> str:
    return text.replace("\0", "[").strip()


def _check_whole(path: Path, lines: list[str], held: list[int]) -> None:
    """praatio reads what is there, whatever the file promises."""

    def stated(place: int) -> int:
        match = re.search(r"\d{1,9}$", "".join(lines[place : place + 1]))
        return int(match[0]) if match else 1

    tier = re.compile(r'(class ?= ?)?"(IntervalTier|TextTier)"')
    tiers = [stated(i + 1) for i, x in enumerate(lines[:8]) if "<exists>" in x]
    sizes = [stated(i + 4) for i, x in enumerate(lines) if tier.fullmatch(x)]
    counts = [(x, y, "intervals on a tier") for x, y in zip(sizes, held, strict=False)]
    for promised, count, kind in [*counts, *((x, len(held), "tiers") for x in tiers)]:
        if count < promised:
            raise InputError(
                f"{path}: is cut short: it promises {promised} {kind}, and holds {count}"
            )
    if held and held[-1] and not re.fullmatch(r'(?!(text ?= ?)?"$).*"', lines[-1]):
        raise InputError(f"{path}: is cut short, within its last interval")


def _plain_number(line: str) -> str:
    """praatio reads neither a decimal comma nor an exponent."""
    match = re.fullmatch(r"((?:xmin|xmax|number) *= *)?(\d*,\d+|\d+\.?\d*[eE][-+]?\d{1,2})", line)
    return f"{match[1] or ''}{float(match[2].replace(',', '.')):.17f}" if match else line
