"""Pronunciations for the words that a lexicon lacks."""

import contextlib
import logging
import re
import unicodedata
from collections import Counter

from ssvm_torch import forking
from ssvm_torch.aligning.letter_to_sound import LetterToSound
from ssvm_torch.corpora import default_cache
from ssvm_torch.corpora.cache import digest
from ssvm_torch.corpora.integrity import is_intact, record_checksum
from ssvm_torch.formats.lexicon import Pronunciations
from ssvm_torch.language import numbers, written_forms
from ssvm_torch.language.lexicon import Lexicon, is_tag

log = logging.getLogger(__name__)

_VERSION = 1  # of the cached models
_LEAST_WORDS = 30  # to learn from
_LONGEST = 100  # characters in a word
_INITIALS = 5  # the most capitals that may be spoken one by one
_OFF_STEM = 0.25  # the weight of a guess from the letters, beside one from a known stem


class Guesser:
    """Spells out numbers and the like, and guesses other words from their stems or letters.

    Without a given `LetterToSound`, one is learned from the lexicon when a word first needs it, and
    kept in the cache.
    """

    def __init__(self, lexicon: Lexicon, letter_to_sound: LetterToSound | None = None) -> None:
        self.lexicon = lexicon
        self.given = letter_to_sound
        self._guessed = dict[str, Pronunciations]()

    def __call__(self, word: str) -> Pronunciations:
        """Empty for a noise such as [laugh], and for what cannot be guessed."""
        if word not in self._guessed:
            self._guessed[word] = {} if is_tag(word) or len(word) > _LONGEST else self._guess(word)
        return self._guessed[word]

    def _guess(self, word: str) -> Pronunciations:
        is_spelt = not any(x.isnumeric() or x in numbers.SPOKEN_SYMBOLS for x in word)
        readings = written_forms.readings(word) if self.is_english else []
        found = dict(self._word(word)) if is_spelt else {}
        is_explained = readings and written_forms.has_long_forms(word)
        if self._language and not (is_spelt or is_explained):
            readings += numbers.readings(word, self._language)
        for words in readings:
            if all(variants := [self._word(x) for x in words]):
                found[tuple(y for x in variants for y in max(x, key=x.__getitem__))] = 1.0
        return found

    def _word(self, word: str) -> Pronunciations:
        is_initial = len(word) == 2 and word.endswith(".")
        if entry := self.lexicon.find(word) or (is_initial and self.lexicon.find(word[0])):
            return self.lexicon.entries[entry]
        letters = (x for x in unicodedata.normalize("NFD", word) if not unicodedata.combining(x))
        if entry := self.lexicon.find("".join(letters)):  # café
            return self.lexicon.entries[entry]
        stem, _, ending = word.rpartition("'")
        if stem and ending.lower() == "s" and (owned := self._with_s(self._word(stem))):
            return owned
        found = self.letter_to_sound(word) if self.letter_to_sound else {}
        singular = next(filter(None, map(self.lexicon.find, _singulars(word))), None)
        if singular and (plurals := self._with_s(self.lexicon.entries[singular])):
            found = plurals | {x: p * _OFF_STEM for x, p in found.items() if x not in plurals}
        initials = word.replace(".", "")
        if initials.isupper() and len(initials) <= _INITIALS:
            names = [self.lexicon.find(f"{x}.") or self.lexicon.find(x) for x in initials]
            if all(names):
                found[
                    tuple(y for x in names for y in next(iter(self.lexicon.pronunciations(x))))
                ] = 1.0
        return found

    def _with_s(self, stems: Pronunciations) -> Pronunciations:
        endings = self._endings
        return {x + endings[x[-1]]: p for x, p in stems.items() if x[-1] in endings}

    @forking.cached_property
    def _endings(self) -> dict[str, tuple[str, ...]]:
        """What an English plural or possessive adds after each phone, in this lexicon's phones."""
        counts = Counter[tuple[str, tuple[str, ...]]]()
        entries = self.lexicon.entries
        for word in entries if self.is_english else ():
            for stem in filter(entries.__contains__, _singulars(word)):
                short, long = next(iter(entries[stem])), next(iter(entries[word]))
                if len(long) > len(short) and long[: len(short)] == short:
                    counts[short[-1], long[len(short) :]] += 1
        return dict(x for x, _ in reversed(counts.most_common()))

    @property
    def is_english(self) -> bool:
        return self._language == "en"

    @forking.cached_property
    def _language(self) -> str | None:
        return numbers.language_of(self.lexicon.find)

    @forking.cached_property
    def letter_to_sound(self) -> LetterToSound | None:
        if self.given is not None or len(self.lexicon.words) <= _LEAST_WORDS:
            return self.given
        entries = {x: self.lexicon.entries[x] for x in self.lexicon.words[:-1]}
        name = digest([_VERSION, [(x, list(y)) for x, y in entries.items()]])
        path = default_cache() / f"{name}.letters"
        if is_intact(path):
            return LetterToSound.read(path)
        log.info("Learning from the lexicon's %d words how to pronounce others", len(entries))
        if (learned := LetterToSound.learn(entries)) is not None:
            with contextlib.suppress(OSError):  # a read-only home only costs the time again
                learned.write(path)
                record_checksum(path)
        return learned


def _singulars(word: str) -> list[str]:
    """Those that it may be the English plural or possessive of."""
    lower = word.lower()
    if len(word) < 4 or not lower.endswith("s") or lower.endswith("ss"):
        return []
    stems = [word[:-1].removesuffix("'")]
    if lower.endswith("ies"):
        stems.append(word[:-3] + ("Y" if word.isupper() else "y"))
    return [*stems, word[:-2]] if re.search("([sxzo]|[cs]h)es$", lower) else stems
