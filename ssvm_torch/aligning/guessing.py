"""Pronunciations for the words that a lexicon lacks."""

import contextlib
import logging
import unicodedata

from ssvm_torch import forking
from ssvm_torch.aligning.letter_to_sound import LetterToSound
from ssvm_torch.corpora import default_cache
from ssvm_torch.corpora.cache import digest
from ssvm_torch.corpora.integrity import is_intact, record_checksum
from ssvm_torch.formats.lexicon import Pronunciations
from ssvm_torch.language import numbers
from ssvm_torch.language.lexicon import Lexicon, is_tag

log = logging.getLogger(__name__)

_VERSION = 1  # of the cached models
_LEAST_WORDS = 30  # to learn from
_LONGEST = 100  # characters in a word
_INITIALS = 5  # the most capitals that may be spoken one by one


class Guesser:
    """Spells out numbers, and guesses other words from their letters.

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
        if not any(x.isdecimal() or x in numbers.SPOKEN_SYMBOLS for x in word):
            return self._word(word)
        found: Pronunciations = {}
        for words in numbers.readings(word, self._language) if self._language else ():
            if all(variants := [self._word(x) for x in words]):
                found[tuple(y for x in variants for y in max(x, key=x.__getitem__))] = 1.0
        return found

    def _word(self, word: str) -> Pronunciations:
        if entry := self.lexicon.find(word):
            return self.lexicon.entries[entry]
        letters = (x for x in unicodedata.normalize("NFD", word) if not unicodedata.combining(x))
        if entry := self.lexicon.find("".join(letters)):  # café
            return self.lexicon.entries[entry]
        found = self.letter_to_sound(word) if self.letter_to_sound else {}
        initials = word.replace(".", "")
        if initials.isupper() and len(initials) <= _INITIALS:
            names = [self.lexicon.find(f"{x}.") or self.lexicon.find(x) for x in initials]
            if all(names):
                found[
                    tuple(y for x in names for y in next(iter(self.lexicon.pronunciations(x))))
                ] = 1.0
        return found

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
