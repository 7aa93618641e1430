"""A CTC decoder's tokens, words and n-grams, from what the user gives to the search's tables."""

import contextlib
import math
import numbers
import os
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ssvm_torch.errors import InputError, valid_text
from ssvm_torch.formats import ngram_table
from ssvm_torch.formats.arpa import read_arpa
from ssvm_torch.formats.lexicon import strip_variant
from ssvm_torch.formats.ngram_table import Ngrams
from ssvm_torch.formats.text import read_rows
from ssvm_torch.language.automaton import Histories
from ssvm_torch.language.lexicon import MARKS, UNKNOWN, is_tag
from ssvm_torch.language.ngrams import END
from ssvm_torch.ops.prefix_search import NONE, NgramArrays

File = str | os.PathLike[str]

WORD_START = "\u2581"
_KENLM = b"mmap lm "  # how its binary files begin
_NEVER = -99 * math.log(10)  # how ARPA files write a probability of 0


class Alphabet:
    """The tokens as text, in which a space parts words and the blank is empty.

    `warn` is told of the words that they cannot spell.
    """

    def __init__(
        self, tokens: Sequence[str], blank: int, warn: Callable[[str], None] = warnings.warn
    ) -> None:
        self._warn = warn
        self.texts = [" " if x == "|" else x.replace(WORD_START, " ") for x in tokens]
        self.texts[blank] = ""
        # The letters of a token such as <unk> spell nothing else.
        self._tags = {x.strip() for x in self.texts if is_tag(x.strip())}
        self.characters = {" ", *"".join(x for x in self.texts if x.strip() not in self._tags)}

    def spell(self, text: str) -> str | None:
        """The text in a case and a Unicode form whose characters the tokens have, if any."""
        if self.characters.issuperset(text) or text in self._tags:
            return text
        for cased in text, text.lower(), text.upper():
            for form in unicodedata.normalize("NFC", cased), unicodedata.normalize("NFD", cased):
                if self.characters.issuperset(form):
                    return form
        return None

    def spellings(self, name: str, words: Sequence[str]) -> dict[str, str]:
        """Maps spellings to words. Of words with one spelling, that which is written so wins."""
        found: dict[str, str] = {}
        lost = []
        for word in words:
            spelling = self.spell(word)
            if spelling is None:
                lost.append(word)
            elif spelling == word or spelling not in found:
                found[spelling] = word
        if not found:
            raise InputError(f"{name}: has no word that the tokens can spell")
        if lost:
            self._warn(
                f"{name}: the tokens cannot spell {len(lost):,} of its {len(words):,} words, "
                f"such as {lost[0]!r}"
            )
        return found

    def phrases(
        self, hotwords: Iterable[str] | Mapping[str, float], default: float
    ) -> dict[str, float]:
        """Hot words as the tokens spell them, with their weights."""
        found = {}
        for phrase, weight in weighted_phrases(hotwords, default).items():
            spelling = self.spell(" ".join(phrase.split()))
            if not spelling:
                raise InputError(f"hotwords: the tokens cannot spell {phrase!r}")
            found[spelling] = weight
        return found


def weighted_phrases(
    hotwords: Iterable[str] | Mapping[str, float], default: float
) -> dict[str, float]:
    found = {}
    for phrase in check_texts("hotwords", hotwords):
        weight = hotwords[phrase] if isinstance(hotwords, Mapping) else default
        found[phrase] = check_finite(f"the weight of the hot word {phrase!r}", weight)
    return found


class LanguageModel:
    """An n-gram model's `arrays`, its `start` history, and the `numbers` of its spelt words."""

    def __init__(self, source: File | Ngrams, alphabet: Alphabet) -> None:
        if isinstance(source, str | os.PathLike):
            name = str(source)
            source = read_ngrams(Path(source))
        elif isinstance(source, Mapping) and source:
            name = "language_model"
        else:
            raise TypeError(f"language_model must be an ARPA file, not {type(source).__name__}")
        histories = Histories(source)
        table = histories.table
        unigrams = {words[0]: score for words, (score, _) in table.of_order(1)}
        marks = [x for x in unigrams if x.lower() == UNKNOWN]
        words = _spoken(unigrams)
        self.numbers = {x: table.numbers[y] for x, y in alphabet.spellings(name, words).items()}
        self.start = histories.start

        if unknown := next((x for x in marks if unigrams[x] > _NEVER), None):
            unknown_score = unigrams[unknown]
        else:
            unknown_score = min((unigrams[x] for x in words if unigrams[x] > _NEVER), default=0.0)
        parents, last_words = np.divmod(table.codes, len(table.words))
        self.arrays = NgramArrays(
            parents.searchsorted(np.arange(len(parents) + 1)).astype(np.int32),
            last_words.astype(np.int32),
            histories.suffixes,
            histories.shortened.astype(np.int32),
            histories.scores.clip(min=_NEVER).astype(np.float32),
            table.backoffs.clip(min=_NEVER).astype(np.float32),
            table.numbers[unknown] if unknown else NONE,
            table.numbers[END] if END in unigrams else NONE,
            unknown_score,
        )


def read_ngrams(path: Path) -> Ngrams:
    if path.is_file():
        with contextlib.suppress(OSError), path.open("rb") as file:  # the reader reports it
            if file.read(len(_KENLM)) == _KENLM:
                raise InputError(f"{path}: is in KenLM's binary format; give its ARPA file")
    return read_arpa(path)


def lexicon_words(lexicon: File | Iterable[str], alphabet: Alphabet) -> list[str]:
    """The spellings of some words, or of the first field on each line of a file."""
    if isinstance(lexicon, str | os.PathLike):
        name = str(lexicon)
        words = [strip_variant(fields[0]) for _, fields in read_rows(Path(lexicon))]
    else:
        name = "lexicon"
        words = [word for entry in check_texts(name, lexicon) for word in entry.split()]
    return list(alphabet.spellings(name, _spoken(dict.fromkeys(words))))


def spoken_unigrams(ngrams: Ngrams) -> list[str]:
    return _spoken(ngram_table.unigrams(ngrams))


def _spoken(words: Iterable[str]) -> list[str]:
    return [x for x in words if x.lower() not in MARKS and x.lower() != UNKNOWN]


def check_texts(name: str, texts: Iterable[str]) -> list[str]:
    if isinstance(texts, str) or not isinstance(texts, Iterable):
        raise TypeError(f"{name} must be a list of strings, not {type(texts).__name__}")
    texts = list(texts)
    for text in texts:
        if not isinstance(text, str):
            raise TypeError(f"{name} must hold strings, not {type(text).__name__}")
        if not text.isascii() and valid_text(text) != text:
            raise InputError(f"{name} holds {text!r}, which is not valid Unicode")
    return texts


def check_finite(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return float(value)
