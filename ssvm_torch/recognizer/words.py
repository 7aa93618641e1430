"""The word recogniser: tied HMM states under a lexicon and a language model."""

import copy
import functools
import logging
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from ssvm_torch.aligning.guessing import Guesser
from ssvm_torch.aligning.letter_to_sound import LetterToSound
from ssvm_torch.errors import InputError
from ssvm_torch.formats.arpa import Ngrams, read_arpa
from ssvm_torch.formats.lexicon import JOINER, Pronunciations, read_lexicon
from ssvm_torch.formats.ngram_table import unigrams
from ssvm_torch.formats.source import Source
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.language.compiler import Compiler, match_words
from ssvm_torch.language.decoder import Decoder
from ssvm_torch.language.graphs import PhoneGraph
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.language.lexicon import SILENCE, Lexicon, Word, is_tag, spell
from ssvm_torch.language.rescoring import Rescorer
from ssvm_torch.language.tying import Tying
from ssvm_torch.recognizer.base import Audio
from ssvm_torch.recognizer.language_files import (
    LETTERS,
    read_compact_language,
    read_language,
    write_language,
)
from ssvm_torch.recognizer.word_alignment import align
from ssvm_torch.recognizer.word_results import best_of
from ssvm_torch.recognizer.word_search import TIES, WordSearch

log = logging.getLogger(__name__)


class WordRecognizer(WordSearch):
    """Recognises and aligns words, by beam search under a lexicon and a language model.

    Get a trained one from `ssvm_torch.load`. The first five attributes may be changed.

    Args:
        config: Plain data, as in a model folder's config.json: the `features` and `model` settings,
            the `tying` of HMM states, and `letters`, which says whether words are spelt out.
        lexicon: The words and their pronunciations.
        ngrams: The language model.
        trusted: Whether the settings may name classes from outside this package, which runs their
            code.
        graph: The two already compiled. By default they are compiled now.

    Attributes:
        beam: A hypothesis that scores this much less than the best is dropped.
        max_active: The most states that stay alive at a frame.
        lattice_beam: A lattice keeps the paths within this score of the best.
        guess_pronunciations: Whether `align` guesses the words that the lexicon lacks.
        refine_boundaries: Whether `align` moves boundaries to where the spectrum changes.
        competitors: The graph of `space`, where training wants another than the decoder's.
        config: Plain data from which the modules are built.
        acoustic_scale: Multiplies the scorer's output.
        insertion_penalty: Is subtracted for each phone or word.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/words")
        >>> best = model.transcribe("speech.wav")
        >>> [word.label for word in best.words] == best.split()
        True
        >>> model.nbest("speech.wav", 3)[0] == best
        True
    """

    metric = "wer"
    guesser: Guesser
    _rescorer: Rescorer | None

    def __init__(
        self,
        config: dict[str, Any],
        lexicon: Lexicon,
        ngrams: Ngrams,
        trusted: bool = False,
        graph: PhoneGraph | None = None,
    ) -> None:
        self.tying, model = Tying(**config["tying"]), config["model"]
        super().__init__(config, self.tying.size, trusted)
        self.compiler = Compiler(
            self.tying, model["silence_probability"], not self.tying.cross_word
        )
        self.beam, self.max_active = model["beam"], model["max_active"]
        self.lattice_beam = model["lattice_beam"]
        learned = model.get("learn_transitions")
        halves = torch.full((self.tying.size, 2), math.log(0.5)) if learned else None
        self.register_buffer("hmm_transitions", halves)
        self.guess_pronunciations = model.get("guess_pronunciations", False)
        self.refine_boundaries = model.get("refine_boundaries", False)
        self._use(lexicon, ngrams, graph)

    @classmethod
    def from_folder(cls, folder: Path, config: dict[str, Any], trusted: bool) -> Self:
        """Builds a model from a folder's lexicon, language model and graph, without its weights.

        Args:
            folder: A model folder. `ssvm_torch.load` opens one whole.
            config: The contents of its config.json.
            trusted: Whether the settings may name classes from outside this package, which runs
                their code.

        Returns:
            The model.
        """
        config = dict(config)
        checksums = config.pop("checksums", {})
        if config.pop("compact", False):
            stand_in = Compiler(Tying(**config["tying"])).sentence([])
            model = cls(config, *read_compact_language(folder), trusted, stand_in)
            del model.decoder  # it is compiled when it is first needed, which aligning never does
        else:
            lexicon, ngrams, graph = read_language(folder, checksums)
            model = cls(config, lexicon, ngrams, trusted, graph)
        if LETTERS in checksums:
            model.guesser = Guesser(model.lexicon, LetterToSound.read(folder / LETTERS))
        return model

    def set_language(
        self,
        lexicon: str | os.PathLike[str] | None = None,
        language_model: str | os.PathLike[str] | None = None,
    ) -> None:
        """Replaces the lexicon, the language model or both, and compiles a new graph.

        Args:
            lexicon: The path of a pronunciation dictionary. None keeps the present one. Its stress
                marks are dropped if the model's phones have none.
            language_model: The path of an ARPA file. None keeps the present one.
        """
        words = self.lexicon
        if lexicon is not None:
            words = Lexicon(read_lexicon(Path(lexicon))).for_phones(self.tying.trees)
        ngrams = self.ngrams if language_model is None else read_arpa(Path(language_model))
        if self.config["letters"] and lexicon is None:
            spelt = Lexicon.from_letters(unigrams(ngrams)).entries
            usable = {x: y for x, y in spelt.items() if set(spell(x)) <= set(self.tying.trees)}
            words = Lexicon(words.entries | usable)
        if self.second_pass is not None and words.entries != self.lexicon.entries:
            raise InputError("the model has a second pass, which holds for its own lexicon alone")
        graph = self.compiler.grammar(words, ngrams)
        rescorer = self._rescorer and self._rescoring(self._rescorer.ngrams, words, graph)
        self._use(words, ngrams, graph)
        self._rescorer = rescorer

    def add_words(self, lexicon: str | os.PathLike[str]) -> None:
        """Adds words to the lexicon, or replaces their pronunciations.

        Args:
            lexicon: The path of a pronunciation dictionary. Its words can be aligned at once, and
                recognised if the language model has them.
        """
        if self.second_pass is not None:
            raise InputError("the model has a second pass, which holds for its own lexicon alone")
        added = Lexicon(read_lexicon(Path(lexicon))).for_phones(self.tying.trees).entries
        self.compiler.sentence(list(added.items()))  # refuses a phone that the model lacks
        entries = {self.lexicon.find(x) or x: y for x, y in added.items()}
        self.lexicon = Lexicon(self.lexicon.entries | entries)
        self.guesser = Guesser(self.lexicon, self.guesser.given)
        for name in ("decoder", "grammar_words"):
            vars(self).pop(name, None)

    def set_rescoring(self, language_model: str | os.PathLike[str] | None) -> None:
        """Rescores each lattice with another language model, with exact back-off.

        It applies to `transcribe`, `nbest` and `lattice`, and is not saved with the model. A word
        that it lacks scores as its `<unk>`, or else as its rarest unigram; a warning lists them.

        Args:
            language_model: The path of an ARPA file, of any order. None ends the rescoring.
        """
        if language_model is None:
            self._rescorer = None
        elif self.second_pass is not None:
            raise InputError("the model has a second pass, whose lattices cannot be rescored")
        else:
            ngrams = read_arpa(Path(language_model))
            self._rescorer = self._rescoring(ngrams, self.lexicon, self.decoder.graph)

    def _rescoring(self, ngrams: Ngrams, lexicon: Lexicon, graph: PhoneGraph) -> Rescorer:
        words = (lexicon.words[i] for i in graph.unit_columns.words.unique().tolist() if i >= 0)
        return Rescorer(ngrams, lexicon, self.compiler.silence_probability, words)

    def transcribe(self, audio: Audio, sample_rate: int | None = None) -> Transcription:
        """Recognises one recording.

        Args:
            audio: The path of a file, or a tensor or array of float or int16 samples, [N] or
                [channels, N]. A model of stored features takes their file, or features [T, F].
            sample_rate: That of the samples, in Hz. By default the model's. A file tells its own.

        Returns:
            The words, as a string that also has their times and confidences. It is empty if the
            audio is too short for any path.
        """
        return self.nbest(audio, 1, sample_rate)[0]

    def nbest(self, audio: Audio, n: int, sample_rate: int | None = None) -> list[Transcription]:
        """Finds the best few word sequences of one recording.

        A word's confidence is the posterior of that word, at any times, over its middle.

        Args:
            audio: The path of a file, or a tensor or array of float or int16 samples, [N] or
                [channels, N]. A model of stored features takes their file, or features [T, F].
            n: The most sequences to give.
            sample_rate: That of the samples, in Hz. By default the model's. A file tells its own.

        Returns:
            Up to n different sequences from the lattice, best first.
        """
        lattice, duration = self._lattice(audio, sample_rate)
        if lattice is None:
            log.warning("%s", _no_path(audio))
            return [Transcription((), (), duration)]
        return best_of(lattice, n, self.frame_shift, duration)

    def lattice(self, audio: Audio, sample_rate: int | None = None) -> WordLattice:
        """Decodes one recording into a word lattice.

        Args:
            audio: The path of a file, or a tensor or array of float or int16 samples, [N] or
                [channels, N]. A model of stored features takes their file, or features [T, F].
            sample_rate: That of the samples, in Hz. By default the model's. A file tells its own.

        Returns:
            The paths within `lattice_beam` of the best.
        """
        lattice, _ = self._lattice(audio, sample_rate)
        if lattice is None:
            raise InputError(_no_path(audio))
        return lattice

    def usual_phones(self, word: str | None) -> tuple[str, ...]:
        """Looks up a word's likeliest pronunciation.

        Args:
            word: An entry of the lexicon, or None for silence.

        Returns:
            Its phones.
        """
        if word is None:
            return (SILENCE,)
        variants = self.lexicon.pronunciations(word)
        return max(variants, key=variants.__getitem__)

    def word_states(self, word: str | None) -> tuple[int, ...]:
        """Looks up the HMM states of a word's likeliest pronunciation.

        Args:
            word: An entry of the lexicon, or None for silence.

        Returns:
            The scorer's label for each state, in order.
        """
        return sum(self.tying.labels(word, self.usual_phones(word)), ())

    def tokens(self, text: Sequence[str]) -> list[str]:
        words = (
            x.written.casefold().replace("\u02bc", "'") for x in self.lexicon.split(" ".join(text))
        )
        return [
            part for x in words for part in ([x] if is_tag(x) else x.replace(JOINER, " ").split())
        ]

    def _use(self, lexicon: Lexicon, ngrams: Ngrams, graph: PhoneGraph | None = None) -> None:
        if lexicon is not getattr(self, "lexicon", None):
            self.guesser = Guesser(lexicon)
        self.lexicon, self.ngrams = lexicon, ngrams
        self.decoder = self._decoder(graph)
        self.competitors = None
        self._rescorer = None
        vars(self).pop("grammar_words", None)

    @functools.cached_property
    def decoder(self) -> Decoder:
        """Searches the graph of the lexicon and the language model."""
        return self._decoder(None)

    def _decoder(self, graph: PhoneGraph | None) -> Decoder:
        graph, words = graph or self.compiler.grammar(self.lexicon, self.ngrams), self.lexicon.words
        return Decoder(graph, words, self.compiler.phones, self.frame_shift, self.tying, True)

    @functools.cached_property
    def grammar_words(self) -> dict[str, str]:
        """The language model's spelling of each word of the lexicon that it has."""
        matched = match_words(self.lexicon, self.ngrams, report=False)
        return {self.lexicon.words[i]: spelling for spelling, i in matched.items()}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy shares the language, which is large, and is only ever replaced whole."""
        graphs = [self.decoder.graph, *self.decoder.graph] if "decoder" in vars(self) else []
        memo.update({id(x): x for x in (self.lexicon, self.ngrams, self.guesser, *graphs)})
        copied = memo[id(self)] = type(self).__new__(type(self))
        copied.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return copied

    def _lattice(self, audio: Audio, sample_rate: int | None) -> tuple[WordLattice | None, float]:
        with self.evaluating():
            if self.second_pass is not None:
                case, duration = self._second_pass_input(audio, sample_rate)
                return self.second_pass.decode(self, case, whole=True), duration
            features, duration = self._features(audio, sample_rate)
            emissions, beam = self.emissions(features), max(self.lattice_beam, TIES)
            lattice = self.beam_search(self.decoder, emissions, beam)
        if lattice is not None and self._rescorer is not None:
            lattice = self._rescorer(lattice, self.lattice_beam)
        return lattice, duration

    def pronounce(self, word: Word) -> Pronunciations:
        """Finds how `align` would pronounce a word.

        Args:
            word: One of `model.lexicon.split(text)`.

        Returns:
            Each sequence of phones, with its weight. With none, the word is aligned as garbage.
        """
        if word.entry is not None:
            return self.lexicon.pronunciations(word.entry)
        if letters := self._spelt(word):
            return {letters: 1.0}
        return self.guesser(word.written) if self.guess_pronunciations else {}

    def _spelt(self, word: Word) -> tuple[str, ...]:
        letters = spell(word.written) if self.config["letters"] else ()
        return letters if set(letters) <= self.tying.trees.keys() else ()

    def _align(self, features: Tensor, text: str, duration: float) -> Transcription:
        if not (words := self.lexicon.split(text)):
            raise InputError("the text to align holds no words")
        spoken = [(x, self.pronounce(x)) for x in words]
        result = align(self, features, spoken, duration, self.refine_boundaries)
        unknown = (x.written for x in words if x.entry is None and not self._spelt(x))
        result.unknown = tuple(dict.fromkeys(unknown))
        return result

    def _write_resources(self, folder: Path) -> None:
        write_language(folder, self.lexicon, self.ngrams, self.decoder.graph)
        if self.guesser.given is not None:
            self.guesser.given.write(folder / LETTERS)


def _no_path(audio: Audio) -> str:
    name = audio if isinstance(audio, (str, os.PathLike, Source)) else "audio"
    return f"{name}: no path through the graph fits it, even with the widest beam"
