"""What a CTC model knows of words, and its files in the model's folder."""

import dataclasses
import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from ssvm_torch import forking
from ssvm_torch.formats.ngram_table import Ngrams
from ssvm_torch.formats.text import read_text
from ssvm_torch.language.added_words import with_unigrams
from ssvm_torch.language.ctc_decoder import HOTWORD_WEIGHT, CtcDecoder
from ssvm_torch.language.ctc_spelling import Speller
from ssvm_torch.language.ctc_vocabulary import File, lexicon_words, read_ngrams, spoken_unigrams
from ssvm_torch.language.hotwords import Hotwords, with_hotwords
from ssvm_torch.recognizer import language_files

log = logging.getLogger(__name__)

_WORDS = "words.txt"


class _QuietDecoder(CtcDecoder):
    """The words that the tokens cannot spell are reported once, when their file is given."""

    @staticmethod
    def _warn(message: str) -> None:
        log.debug("%s", message)


@dataclass(frozen=True, eq=False)
class CtcLanguage:
    """A change replaces it whole, so threads may share one.

    Attributes:
        tokens: The string of each of the network's outputs.
        words: The only ones that may be recognised. None allows any spelling.
    """

    tokens: tuple[str, ...]
    blank: int
    ngrams: Ngrams | None = field(default=None, repr=False)
    words: tuple[str, ...] | None = field(default=None, repr=False)

    @forking.cached_property
    def speller(self) -> Speller:
        return Speller(self.tokens, self.blank)

    @forking.cached_property
    def decoder(self) -> CtcDecoder:
        return _QuietDecoder(self.tokens, self.ngrams, self.words, self.blank)

    @property
    def is_empty(self) -> bool:
        return self.ngrams is None and self.words is None

    def with_files(self, lexicon: File | None, language_model: File | None) -> Self:
        """None keeps what it has. Any fault of a file shows now."""
        words, ngrams = self.words, self.ngrams
        if lexicon is not None:
            words = tuple(lexicon_words(Path(lexicon).expanduser(), self.speller.alphabet))
        if language_model is not None:
            ngrams = read_ngrams(Path(language_model).expanduser())
            self.speller.alphabet.spellings(str(language_model), spoken_unigrams(ngrams))
        return dataclasses.replace(self, words=words, ngrams=ngrams)

    def with_words(self, lexicon: File) -> Self:
        """The words that begin a file's lines join any lexicon and language model."""
        alphabet = self.speller.alphabet
        added = lexicon_words(Path(lexicon).expanduser(), alphabet)
        words = self.words and tuple(dict.fromkeys([*self.words, *added]))
        if (ngrams := self.ngrams) is not None:
            known = set(map(alphabet.spell, spoken_unigrams(ngrams)))
            ngrams = with_unigrams(ngrams, [x for x in added if x not in known])
        return dataclasses.replace(self, words=words, ngrams=ngrams)

    def hotwords(self, given: Hotwords) -> dict[str, float]:
        """As the tokens spell them, with their weights."""
        return with_hotwords(given, lambda x: self.speller.alphabet.phrases(x, HOTWORD_WEIGHT))

    def write(self, folder: Path) -> None:
        if self.ngrams is not None:
            language_files.write_ngrams(folder, self.ngrams)
        if self.words is not None:
            (folder / _WORDS).write_text("".join(f"{x}\n" for x in self.words), encoding="utf-8")

    def with_stored(self, folder: Path, checksums: Mapping[str, int]) -> Self:
        """With the files that `write` has put into a model's folder."""
        ngrams = words = None
        if language_files.LANGUAGE_MODEL in checksums:
            ngrams = language_files.read_stored_ngrams(folder, checksums)
        if _WORDS in checksums:
            words = tuple(read_text(folder / _WORDS).split())
        return dataclasses.replace(self, ngrams=ngrams, words=words)
