"""What a word model can say: its lexicon and language model, and all that is derived from them."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from ssvm_torch import forking
from ssvm_torch.aligning.guessing import Guesser
from ssvm_torch.aligning.letter_to_sound import LetterToSound
from ssvm_torch.errors import InputError
from ssvm_torch.formats.arpa import read_arpa
from ssvm_torch.formats.lexicon import Pronunciations, read_lexicon
from ssvm_torch.formats.ngram_table import Ngrams, unigrams
from ssvm_torch.language.added_words import boosted, with_unigrams
from ssvm_torch.language.compiler import Compiler, match_words
from ssvm_torch.language.decoder import Decoder
from ssvm_torch.language.graphs import PhoneGraph
from ssvm_torch.language.lexicon import SILENCE, UNKNOWN, Lexicon, Word, spell
from ssvm_torch.language.rescoring import Rescorer
from ssvm_torch.language.tying import Tying
from ssvm_torch.language.written_forms import is_ambiguous

_LOCK = forking.Lock()  # so that threads do not each compile a graph, or learn to guess


@dataclass(frozen=True, eq=False)
class Language:
    """A change makes a new one, so nothing that was derived from the old words outlives them.

    What is derived is computed when it is first needed. Aligning never needs the graph.

    Attributes:
        compiler: Knows the model's HMMs.
        frame_shift: The seconds from one frame of scores to the next.
        letters: Whether words are spelt out, in place of having pronunciations.
        graph: The lexicon and the n-grams, if they are compiled already.
        letter_to_sound: Guesses pronunciations. Without it, one is learned from the lexicon.
        rescoring: Another language model, with which lattices are rescored.
        hotwords: Phrases with their weights, which only `searched` heeds.
    """

    compiler: Compiler
    frame_shift: float
    letters: bool
    lexicon: Lexicon
    ngrams: Ngrams
    graph: PhoneGraph | None = None
    letter_to_sound: LetterToSound | None = None
    rescoring: Ngrams | None = None
    hotwords: Mapping[str, float] = field(default_factory=dict)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copies of a model share it, since it is large."""
        return self

    @property
    def tying(self) -> Tying:
        return self.compiler.tying

    @property
    def decoder(self) -> Decoder:
        """Searches the graph of the lexicon and the language model."""
        with _LOCK:
            return self._decoder

    @forking.cached_property
    def _decoder(self) -> Decoder:
        graph = self.graph or self.compiler.grammar(self.lexicon, self.ngrams)
        return self.decoder_for(graph, self.lexicon.words, look_ahead=True)

    @forking.cached_property
    def rescorer(self) -> Rescorer | None:
        if self.rescoring is None:
            return None
        numbers = self.decoder.graph.unit_columns.words.unique().tolist()
        words = (self.lexicon.words[i] for i in numbers if i >= 0)
        return Rescorer(self.rescoring, self.lexicon, self.compiler.silence_probability, words)

    @forking.cached_property
    def guesser(self) -> Guesser:
        return Guesser(self.lexicon, self.letter_to_sound)

    @forking.cached_property
    def grammar_words(self) -> dict[str, str]:
        """The language model's spelling of each word of the lexicon that it has."""
        matched = match_words(self.lexicon, self.ngrams)
        return {self.lexicon.words[i]: spelling for spelling, i in matched.items()}

    def compiled(self) -> Self:
        """Builds the decoder and any rescorer now, so that a fault in them shows."""
        _ = self.searched.decoder, self.searched.rescorer
        return self

    def with_files(self, lexicon: Path | None, language_model: Path | None) -> Self:
        """With another lexicon, another language model, or both. None keeps the present one."""
        words = self.lexicon if lexicon is None else self._read_lexicon(lexicon)
        ngrams = self.ngrams if language_model is None else read_arpa(language_model)
        if self.letters and lexicon is None:
            spelt = Lexicon.from_letters(unigrams(ngrams)).entries
            usable = {x: y for x, y in spelt.items() if self._spelt(x)}
            words = Lexicon(words.entries | usable)
        guesses = self.letter_to_sound if words is self.lexicon else None
        return dataclasses.replace(
            self, lexicon=words, ngrams=ngrams, graph=None, letter_to_sound=guesses
        )

    def with_words(self, lexicon: Path) -> Self:
        """With a lexicon's words added, in place of any that it has already."""
        added = self._read_lexicon(lexicon).entries
        self.compiler.sentence(list(added.items()))  # refuses a phone that the model lacks
        entries = {self.lexicon.find(x) or x: y for x, y in added.items()}
        words = Lexicon(self.lexicon.entries | entries)
        ngrams = _with_entries(self.ngrams, words, entries)
        return dataclasses.replace(self, lexicon=words, ngrams=ngrams, graph=None)

    def favouring(self, hotwords: Mapping[str, float]) -> Self:
        """With these hot words alone. One that cannot be pronounced is refused."""
        language = dataclasses.replace(self, hotwords=hotwords)
        _ = language.searched
        return language

    @forking.cached_property
    def searched(self) -> Self:
        """What a search uses: the hot words are in its lexicon and its language models."""
        if not self.hotwords:
            return self
        phrases: dict[tuple[str, ...], float] = {}
        guessed: dict[str, Pronunciations] = {}
        for phrase, weight in self.hotwords.items():
            words = self.lexicon.split(phrase)
            guessed |= {x.written: self.pronounce(x, guess=True) for x in words if x.entry is None}
            if not words or not all(guessed.values()):
                raise InputError(
                    f"hotwords: {phrase!r} cannot be pronounced; add its words to the lexicon"
                )
            phrases[tuple(x.entry or x.written for x in words)] = weight
        lexicon = Lexicon(self.lexicon.entries | guessed) if guessed else self.lexicon

        def favoured(ngrams: Ngrams) -> Ngrams:
            ngrams = _with_entries(ngrams, lexicon, {x for words in phrases for x in words})
            names = {lexicon.words[i]: x for x, i in match_words(lexicon, ngrams).items()}
            return boosted(
                ngrams, {tuple(map(names.__getitem__, k)): x for k, x in phrases.items()}
            )

        rescoring = None if self.rescoring is None else favoured(self.rescoring)
        changes: dict[str, Any] = {"graph": None, "rescoring": rescoring, "hotwords": {}}
        return dataclasses.replace(self, lexicon=lexicon, ngrams=favoured(self.ngrams), **changes)

    def with_rescoring(self, language_model: Path | None) -> Self:
        if language_model is not None:
            ngrams = read_arpa(language_model)
            return dataclasses.replace(self, graph=self.decoder.graph, rescoring=ngrams)
        if self.rescoring is None:
            return self
        return dataclasses.replace(self, graph=self.decoder.graph, rescoring=None)

    def decoder_for(
        self, graph: PhoneGraph, words: Sequence[str], look_ahead: bool = False
    ) -> Decoder:
        """Puts the model's HMMs on a graph. `words` are the names behind its word numbers."""
        return Decoder(graph, words, self.compiler.phones, self.frame_shift, self.tying, look_ahead)

    def sentence(self, words: Sequence[str | None]) -> Decoder:
        """The paths that spell these entries of the lexicon. None among them is garbage."""
        graph = self.compiler.sentence([(x, self.lexicon.pronunciations(x)) for x in words])
        return self.decoder_for(graph, [x or UNKNOWN for x in words])

    def entries(self, text: str | None) -> list[str | None]:
        """The lexicon's entry for each word of a text, or None where it has none."""
        return [word.entry for word in self.lexicon.split(text or "")]

    def knows(self, word: Word) -> bool:
        """Whether a word can be pronounced without guessing."""
        return word.entry is not None or bool(self._spelt(word.written))

    def pronounce(self, word: Word, guess: bool) -> Pronunciations:
        """Each sequence of phones with its weight. With none, the word is aligned as garbage."""
        if word.entry is not None and not (guess and is_ambiguous(word.written)):
            return self.lexicon.pronunciations(word.entry)
        if word.entry is None and (letters := self._spelt(word.written)):
            return {letters: 1.0}
        if not guess:
            return {}
        with _LOCK:
            return self.guesser(word.written)

    def usual_phones(self, word: str | None) -> tuple[str, ...]:
        """The likeliest pronunciation of an entry of the lexicon. None stands for silence."""
        if word is None:
            return (SILENCE,)
        variants = self.lexicon.pronunciations(word)
        return max(variants, key=variants.__getitem__)

    def word_states(self, word: str | None) -> tuple[int, ...]:
        """The scorer's label for each HMM state of that pronunciation."""
        return sum(self.tying.labels(word, self.usual_phones(word)), ())

    def _read_lexicon(self, path: Path) -> Lexicon:
        return Lexicon(read_lexicon(path)).for_phones(self.tying.trees)

    def _spelt(self, word: str) -> tuple[str, ...]:
        letters = spell(word) if self.letters else ()
        return letters if set(letters) <= self.tying.trees.keys() else ()


def _with_entries(ngrams: Ngrams, lexicon: Lexicon, entries: Iterable[str]) -> Ngrams:
    """With a unigram for each of these words of the lexicon that it lacks."""
    known = set(match_words(lexicon, ngrams).values())
    spoken = (x for x in entries if x in lexicon.numbers and x != UNKNOWN)
    return with_unigrams(ngrams, sorted(x for x in spoken if lexicon.numbers[x] not in known))
