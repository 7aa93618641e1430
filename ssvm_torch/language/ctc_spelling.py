"""From ordinary text to a CTC network's tokens, and the choice of those tokens."""

import logging
import unicodedata
from collections.abc import Iterable, Sequence

from ssvm_torch.errors import InputError
from ssvm_torch.features.hub.files import from_extra
from ssvm_torch.language.ctc_vocabulary import WORD_START, Alphabet
from ssvm_torch.language.lexicon import Lexicon, is_tag

log = logging.getLogger(__name__)

BLANK = "<blank>"
WORD_END = "|"

_NO_WORDS = Lexicon({})


def spoken_words(text: str) -> list[str]:
    """In lower case, and without punctuation or tags such as [noise]."""
    return [x for x in _NO_WORDS.lower_case(text) if not is_tag(x)]


class Speller:
    """Spells a word in the tokens' own letter case, taking the longest token at each step."""

    def __init__(self, tokens: Sequence[str], blank: int) -> None:
        self.alphabet = Alphabet(tokens, blank, log.warning)
        texts = self.alphabet.texts
        self._numbers = {x: i for i, x in reversed(list(enumerate(texts))) if x}
        self._longest = max(map(len, self._numbers), default=0)
        self.starts_words = any(x.startswith(WORD_START) for x in tokens)
        # The token between words, unless each word begins with its own mark.
        self.separator = None if self.starts_words else self._numbers.get(" ")

    def word(self, word: str) -> list[int] | None:
        """None if the tokens cannot spell it."""
        if (rest := self.alphabet.spell(word)) is None:
            return None
        if self.starts_words:
            rest = f" {rest}"
        found = []
        while rest:
            sizes = range(min(self._longest, len(rest)), 0, -1)
            if (size := next((x for x in sizes if rest[:x] in self._numbers), None)) is None:
                return None
            found.append(self._numbers[rest[:size]])
            rest = rest[size:]
        return found

    def nearest(self, word: str) -> list[int] | None:
        """The word, or else the word without its accents."""
        letters = unicodedata.normalize("NFKD", word)
        return self.word(word) or self.word("".join(x for x in letters if not _is_accent(x)))

    def joined(self, words: Iterable[list[int]]) -> list[int]:
        between = [] if self.separator is None else [self.separator]
        return [x for word in words for x in (*between, *word)][len(between) :]

    def lacking(self, words: Iterable[str]) -> list[str]:
        """The tokens to add, so that these words can be spelt and told apart."""
        letters = "".join(self.alphabet.characters)
        upper = letters == letters.upper() != letters.lower()
        unspelt = "".join(x for x in set(words) if self.word(x) is None)
        characters = set(unspelt.upper() if upper else unspelt) - self._numbers.keys()
        mark = WORD_START if self.starts_words else WORD_END
        return [*([] if " " in self._numbers else [mark]), *sorted(characters)]


def _is_accent(character: str) -> bool:
    return "\u0300" <= character <= "\u036f"


def characters(sentences: Iterable[Sequence[str]]) -> list[str]:
    """The tokens of a new model."""
    return [BLANK, WORD_END, *sorted({x for words in sentences for word in words for x in word})]


def subwords(sentences: Sequence[Sequence[str]], count: int) -> list[str]:
    """About so many tokens, by byte-pair encoding. All characters stay."""
    if count < (least := len(characters(sentences))):
        raise InputError(f"data.subwords must be at least {least}, for the corpus's characters")
    library = from_extra("tokenizers")
    tokenizer = library.Tokenizer(library.models.BPE())
    tokenizer.pre_tokenizer = library.pre_tokenizers.Metaspace(WORD_START)
    trainer = library.trainers.BpeTrainer(vocab_size=count - 1, show_progress=False)
    tokenizer.train_from_iterator(map(" ".join, sentences), trainer)
    return [BLANK, *sorted(tokenizer.get_vocab())]
