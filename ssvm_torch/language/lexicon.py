"""Words and their pronunciations, and the way from ordinary text to them."""

import itertools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from ssvm_torch.formats.lexicon import Entries, Pronunciations, strip_variant

SILENCE, GARBAGE = "sil", "spn"
UNKNOWN = "<unk>"
MARKS = frozenset({"<s>", "</s>", "<sil>", "!sil", "!enter", "!exit", "!sent_start", "!sent_end"})

_ARPABET_STRESS = re.compile(r"(A[AEHOWXY]|AXR|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]", re.IGNORECASE)
_TONE = re.compile(r"[^\W\d_]*[aeiouv][^\W\d_]*\d", re.IGNORECASE)  # as in a1 or iang4
_IPA_STRESS = re.compile("[\u02c8\u02cc]")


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
        fillers = {
            unit: {
                word for word, x in entries.items() if {" ".join(y).lower() for y in x} == {unit}
            }
            for unit in (SILENCE, GARBAGE)
        }
        self._silent = MARKS | {word.casefold() for word in fillers[SILENCE]}
        left_out = fillers[GARBAGE] | {UNKNOWN}
        known = [x for x in entries if x not in left_out and x.casefold() not in self._silent]
        self.words = [*known, UNKNOWN]
        self.numbers = {word: i for i, word in enumerate(self.words)}
        self._folded = {word.casefold(): word for word in reversed(known)}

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
        bare, entries = strip_stress(self.phones), Entries()
        for word, variants in self.entries.items():
            merged = entries[word] = {}
            for phones, probability in variants.items():
                key = tuple(filter(None, (bare.get(x, x) for x in phones))) or phones
                merged[key] = max(probability, merged.get(key, 0.0))
        return Lexicon(entries)

    def for_phones(self, phones: Iterable[str]) -> "Lexicon":
        """The lexicon for a model of these phones: without stress marks, if they have none."""
        stressed = any(x != bare for x, bare in strip_stress(phones).items())
        return self.without_stress() if self.has_stress and not stressed else self

    def pronunciations(self, word: str | None) -> Pronunciations:
        return {(GARBAGE,): 1.0} if word is None or word == UNKNOWN else self.entries[word]

    def find(self, word: str) -> str | None:
        """The entry with this spelling, in any letter case."""
        return (
            word if word in self.numbers and word != UNKNOWN else self._folded.get(word.casefold())
        )

    def split(self, text: str) -> list[Word]:
        """The words of ordinary text. Punctuation counts only where the lexicon has it."""
        text = unicodedata.normalize("NFC", text).replace("\u2019", "'").replace("\u02bc", "'")
        tokens = (strip_variant(x) for x in text.split() if x.casefold() not in self._silent)
        return [word for token in tokens for word in self._resolve(token)]

    def _resolve(self, token: str) -> list[Word]:
        punctuation = "".join(filter(_is_punctuation, token))
        if _is_tag(token) and not self.find(token):
            return [Word(token, None)]
        bare = token.strip(punctuation)
        for form in (token, token.strip(punctuation.replace("'", "")), bare) if bare else ():
            if entry := self.find(form):
                return [Word(form, entry)]
        runs = itertools.groupby(bare, lambda x: _is_punctuation(x) and x != "'")
        pieces = ["".join(run) for between, run in runs if not between]
        if len(pieces) < 2 or not any(map(str.isalpha, bare)):  # a number stays whole
            return [Word(bare, None)] if bare else []
        return [word for piece in pieces for word in self._resolve(piece)]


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
    return () if _is_tag(word) else tuple(x for x in word.casefold() if not _is_punctuation(x))


def _is_punctuation(character: str) -> bool:
    return unicodedata.category(character)[0] in "PS"


def _is_tag(token: str) -> bool:
    """Such as <unk>, [noise] or ++COUGH++."""
    return bool(re.fullmatch(r"<.+>|\[.+\]|\+\+.+\+\+", token))
