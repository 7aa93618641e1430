"""Words and their pronunciations, and the way from ordinary text to them."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ssvm_torch import forking
from ssvm_torch.formats.lexicon import JOINER, Entries, Pronunciations, strip_variant
from ssvm_torch.language.numbers import SPOKEN_SYMBOLS

SILENCE = "sil"
GARBAGE = "spn"
UNKNOWN = "<unk>"
MARKS = frozenset({"<s>", "</s>", "<sil>", "!sil", "!enter", "!exit", "!sent_start", "!sent_end"})

_ARPABET_STRESS = re.compile(r"(A[AEHOWXY]|AXR|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]", re.IGNORECASE)
_TONE = re.compile(r"[^\W\d_]*[aeiouv][^\W\d_]*\d", re.IGNORECASE)  # as in a1 or iang4
_IPA_STRESS = re.compile("[\u02c8\u02cc]")
_APOSTROPHES = str.maketrans(dict.fromkeys("\u2019\u02bc\u2018`\xb4", "'"))
_NOISES = (
    "laugh|cough|sigh|inaudible|unintelligible|indistinct|applause|music|noise|pause|silence|"
    "crosstalk|chuckl|sniff|breath|clears"
)
_TAG = re.compile(
    rf"(?i)<.+>|\[.+\]|\{{.+\}}|\+\+.+\+\+|\(\(.*\)\)|\((\w+ )?({_NOISES})\w*( [\w:]+)?\)"
)
_INVISIBLE = re.compile("[\xad\u061c\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069]")  # layout hints
_INVISIBLE_SPACE = re.compile("[\0-\x1f\x7f-\x9f\u200b]")
_MODIFIERS = "\u200c\u200d\ufe0e\ufe0f"  # part of a word's spelling, but also left over from emoji
_BRACKET = re.compile(r"[<\[{(]")
# A tag of a few words, apart from any punctuation around it; or else what spaces enclose.
_TOKEN = re.compile(
    r"(?<!\S)[^\w\s<\[{(]*(<[^<>]{1,60}>|\[[^\[\]]{1,60}\]|\{[^{}]{1,60}\}|\(\(?[^()]{1,60}\)\)?)[^\w\s]*(?!\S)|\S+"
)


class Word(NamedTuple):
    written: str  # as in the text, without the punctuation around it
    entry: str | None  # as in the lexicon, if it is there


class Lexicon:
    """`words` are numbered in order, and `UNKNOWN` comes last, with the garbage unit for a phone.

    Entries that only stand for silence or garbage, as Kaldi's and Sphinx's lexicons have, are kept
    out of `words`.
    """

    def __init__(self, entries: Entries) -> None:
        self.entries = entries
        fillers: dict[str, set[str]] = {SILENCE: set(), GARBAGE: set()}
        for word, variants in entries.items():
            first = next(iter(variants), ())
            unit = first[0].lower() if len(first) == 1 else ""
            if unit in fillers and all(" ".join(x).lower() == unit for x in variants):
                fillers[unit].add(word)
        self._silent = MARKS | {word.casefold() for word in fillers[SILENCE]}
        left_out = fillers[GARBAGE] | {UNKNOWN}
        known = [x for x in entries if x not in left_out and x.casefold() not in self._silent]
        self.words = [*known, UNKNOWN]
        self.numbers = {word: i for i, word in enumerate(self.words)}
        self._lower = {word.lower(): word for word in reversed(known)}
        self._longest = 1 + max((x.count(JOINER) for x in known), default=0)  # words in an entry

    @forking.cached_property
    def _folded(self) -> dict[str, str]:
        return {fold(word): word for word in reversed(self.words[:-1])}

    @classmethod
    def from_letters(cls, texts: Iterable[str]) -> "Lexicon":
        """Spells out the words of `texts`."""
        return cls({word: {letters: 1.0} for word in _words(texts) if (letters := spell(word))})

    @classmethod
    def from_words(cls, texts: Iterable[str], units: int) -> "Lexicon":
        """Gives each word of `texts` so many units of its own."""
        parts = range(1, units + 1)
        return cls({x: {tuple(f"{x}_{i}" for i in parts): 1.0} for x in _words(texts) if spell(x)})

    @property
    def phones(self) -> list[str]:
        used = {x for word in self.words[:-1] for phones in self.entries[word] for x in phones}
        return [SILENCE, *sorted(used - {SILENCE, GARBAGE})]

    @property
    def has_stress(self) -> bool:
        """Whether some phone has a stress mark, of ARPAbet or of the IPA."""
        return any(x != bare for x, bare in strip_stress(self.phones).items())

    def base_phones(self) -> dict[str, str]:
        """Each of `phones` without its stress mark. A mark that stands alone stays as it is."""
        return {x: bare or x for x, bare in strip_stress(self.phones).items()}

    def without_stress(self) -> "Lexicon":
        """Removes stress marks. Pronunciations that become equal keep the greater probability."""
        bare = strip_stress(self.phones)
        entries = Entries()
        for word, variants in self.entries.items():
            merged = entries[word] = {}
            for phones, probability in variants.items():
                key = tuple(filter(None, (bare.get(x, x) for x in phones))) or phones
                merged[key] = max(probability, merged.get(key, 0.0))
        return Lexicon(entries)

    def with_marks_joined(self) -> "Lexicon":
        """Drops stress marks and dots that stand alone, and joins other marks to their phone."""
        lone = {
            x
            for x in self.phones
            if x == "."
            or (not x.isascii() and all(unicodedata.category(y) in ("Lm", "Sk", "Mn") for y in x))
        }
        if not lone:
            return self

        def joined(phones: tuple[str, ...]) -> tuple[str, ...]:
            kept: list[str] = []
            for x in (x for x in phones if x != "." and not _IPA_STRESS.fullmatch(x)):
                if kept and x in lone:
                    kept[-1] += x
                else:
                    kept.append(x)
            return tuple(kept) or phones

        return Lexicon({k: {joined(x): p for x, p in y.items()} for k, y in self.entries.items()})

    def for_phones(self, phones: Iterable[str]) -> "Lexicon":
        """The lexicon for a model of these phones: without stress marks, if they have none."""
        stressed = any(x != bare for x, bare in strip_stress(phones).items())
        return self.without_stress() if self.has_stress and not stressed else self

    def pronunciations(self, word: str | None) -> Pronunciations:
        return {(GARBAGE,): 1.0} if word is None or word == UNKNOWN else self.entries[word]

    def find(self, word: str) -> str | None:
        """The entry with this spelling, in any letter case and with any form of apostrophe."""
        if word in self.numbers and word != UNKNOWN:
            return word
        return self._lower.get(word.lower()) or self._folded.get(fold(word))

    def split(self, text: str) -> list[Word]:
        """The words of ordinary text. Punctuation counts only where the lexicon has it."""
        tokens = []
        for match in _TOKEN.finditer(unicodedata.normalize("NFC", text).replace("\u2019", "'")):
            whole = match[1] and is_tag(match[1]) and not self.find(match[0])
            tokens += [" ".join(match[1].split())] if whole else match[0].split()
        spoken = (strip_variant(x) for x in tokens if x.casefold() not in self._silent)
        words = [word for token in spoken for word in self._resolve(token)]
        return words if self._longest == 1 else self._with_phrases(words)

    def normalize(self, text: str) -> list[str]:
        """The words of a text as they are scored and counted: without case or punctuation."""
        return self._written(text, lambda x: _plain_apostrophes(x.casefold()))

    def lower_case(self, text: str) -> list[str]:
        """The same, but as they are spelt: German keeps its sharp s, and Greek its final sigma."""
        return self._written(text, normal_form)

    def _written(self, text: str, form: Callable[[str], str]) -> list[str]:
        text = _INVISIBLE_SPACE.sub(" ", _INVISIBLE.sub("", text))
        words = (form(x.written) for x in self.split(text) if x.written.strip(_MODIFIERS))
        return [
            part for x in words for part in ([x] if is_tag(x) else x.replace(JOINER, " ").split())
        ]

    def _resolve(self, token: str) -> list[Word]:
        if is_tag(token):
            return [Word(token, self.find(token))]
        punctuation = "".join(filter(_is_punctuation, token))
        if not token.strip(punctuation):
            return [Word(x, self.find(x)) for x in token if x in SPOKEN_SYMBOLS][:1]
        lead = len(token) - len(token.lstrip(punctuation))
        tail = len(token.rstrip(punctuation))
        firsts = range(max(lead - 3, 0), lead + 1)
        ends = range(tail, min(tail + 3, len(token)) + 1)
        bare = token[lead:tail]
        numeric = any(map(str.isdecimal, token))
        if numeric:  # $5 and 5%
            bare = token.strip("".join(x for x in punctuation if x not in SPOKEN_SYMBOLS))
        forms = sorted((token[a:b] for a in firsts for b in ends), key=len, reverse=True)
        for form in (token, *(x for x in forms if bare in x)):
            if entry := self.find(form):
                return [Word(form, entry)]
        bare = bare.replace("\u02bc", "'")
        kept = "'.,:$%" if numeric else "'"
        runs = itertools.groupby(bare, lambda x: _is_punctuation(x) and x not in kept)
        pieces = ["".join(run) for _, run in runs]
        if len(pieces) > 1 and any(map(str.isalpha, bare)):  # a number stays whole
            return [word for piece in pieces for word in self._resolve(piece)]
        clitic, apostrophe, rest = bare.partition("'")
        if (
            rest
            and (entry := self.find(clitic + apostrophe))
            and (len(clitic) == 1 or self.find(rest))
        ):
            return [Word(clitic + apostrophe, entry), *self._resolve(rest)]  # l'homme
        return [Word(bare, None)]

    def _with_phrases(self, words: list[Word]) -> list[Word]:
        """Joins the words that are one entry, the longest first."""
        joined = []
        place = 0
        while place < len(words):
            word = words[place]
            size = 1
            for count in range(2, min(self._longest, len(words) - place) + 1):
                written = [x.written for x in words[place : place + count]]
                if entry := self.find(JOINER.join(written)):
                    word = Word(" ".join(written), entry)
                    size = count
            joined.append(word)
            place += size
        return joined


def normal_form(word: str) -> str:
    """In lower case, and with plain apostrophes. Unlike `fold`, it is still a spelling."""
    return unicodedata.normalize("NFC", _plain_apostrophes(word.lower()))


def _plain_apostrophes(word: str) -> str:
    return word.replace("\u02bc", "'").replace("\u2019", "'")


def may_hold_tag(text: str) -> bool:
    """Whether a tag might span its spaces. If not, what they enclose can be split on its own."""
    return bool(_BRACKET.search(text))


def fold(word: str) -> str:
    """Without letter case, the dots of Turkish i, or the differences between apostrophes."""
    if word.isascii():
        return word.lower().replace("`", "'")
    return word.casefold().replace("i\u0307", "i").replace("\u0131", "i").translate(_APOSTROPHES)


def strip_stress(phones: Iterable[str]) -> dict[str, str]:
    """Each phone of a phone set without its stress mark.

    A digit is one only on ARPAbet's vowels, and not if other vowels have digits too: those are
    tones, and pinyin's `ao1` is then no stressed `AO`.
    """
    bare = {x: _IPA_STRESS.sub("", x) for x in phones}
    if any(_TONE.fullmatch(x) and not _ARPABET_STRESS.fullmatch(x) for x in bare):
        return bare
    return {x: y[:-1] if _ARPABET_STRESS.fullmatch(y) else y for x, y in bare.items()}


def _words(texts: Iterable[str]) -> list[str]:
    empty = Lexicon({})
    return sorted({x.written.casefold() for text in texts for x in empty.split(text)})


def spell(word: str) -> tuple[str, ...]:
    return () if is_tag(word) else tuple(x for x in word.casefold() if not _is_punctuation(x))


def _is_punctuation(character: str) -> bool:
    return unicodedata.category(character)[0] in "PS"


def is_tag(token: str) -> bool:
    """Such as <unk>, [long pause], (laughs) or ++COUGH++."""
    return bool(_TAG.fullmatch(token)) and token.count(" ") < 5
