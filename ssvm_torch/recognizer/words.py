"""The word recogniser: tied HMM states under a lexicon and a language model."""

import dataclasses
import logging
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.aligning.boundaries import FOR_HMMS
from ssvm_torch.errors import InputError
from ssvm_torch.formats.arpa import Ngrams
from ssvm_torch.formats.ngram_table import unigrams
from ssvm_torch.formats.slf import Link, PhoneMark
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.language.graphs import PhoneGraph, StateGraph
from ssvm_torch.language.hotwords import Hotwords, with_hotwords
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.language.lexicon import SILENCE, Lexicon
from ssvm_torch.language.tying import Tying
from ssvm_torch.recognizer.aligner import Aligner
from ssvm_torch.recognizer.aligning_network import NETWORK, NetworkParts
from ssvm_torch.recognizer.audio import Audio
from ssvm_torch.recognizer.base import Recognizer
from ssvm_torch.recognizer.language import Language
from ssvm_torch.recognizer.language_files import write_language
from ssvm_torch.recognizer.released import ReleasedWordRecognizer
from ssvm_torch.recognizer.settings import WordSettings
from ssvm_torch.recognizer.speaker import Speaker
from ssvm_torch.recognizer.word_graph import WordGraph
from ssvm_torch.recognizer.word_results import best_of

log = logging.getLogger(__name__)

SMALL_VOCABULARY = 300  # words

_OWN_LEXICON = "the model has a second pass, which holds for its own lexicon alone"


class WordRecognizer(Recognizer, ReleasedWordRecognizer):
    """Recognises and aligns words, by beam search under a lexicon and a language model.

    Get a trained one from `ssvm_torch.load`. The first six attributes may be changed, and are
    saved with it.

    Args:
        config: Plain data, as in a model folder's config.json: the `features` and `model` settings,
            the `tying` of HMM states, and `letters`, which says whether words are spelt out.
        lexicon: The words and their pronunciations.
        ngrams: The language model.
        trusted: Whether the settings may name classes from outside this package, which runs their
            code.
        graph: The two already compiled. By default they are compiled when first needed.

    Attributes:
        beam: A hypothesis that scores this much less than the best is dropped. Setting it to None
            chooses one for the size of the vocabulary.
        max_active: The most states that stay alive at a frame.
        lattice_beam: A lattice keeps the paths within this score of the best.
        guess_pronunciations: Whether `align` guesses the words that the lexicon lacks.
        refine_boundaries: Whether `align` moves boundaries to where the spectrum changes.
        strict_alignment: Whether `align` makes every word and all speech match. If not, it skips
            and reports where they differ.
        competitors: The graph of `space`, where training wants another than the decoder's.
        lexicon: The words and their pronunciations.
        ngrams: The language model.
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

    kind = "words"
    units = "words"
    metric = "wer"
    hmm_transitions: Tensor | None

    def __init__(
        self,
        config: dict[str, Any],
        lexicon: Lexicon,
        ngrams: Ngrams,
        trusted: bool = False,
        graph: PhoneGraph | None = None,
    ) -> None:
        self.tying = Tying(**config["tying"])
        model = WordSettings.from_dict(config["model"])
        super().__init__(config, self.tying.size, trusted)
        self.max_active = model.max_active
        self.lattice_beam = model.lattice_beam
        learned = model.learn_transitions
        halves = torch.full((self.tying.size, 2), math.log(0.5)) if learned else None
        self.register_buffer("hmm_transitions", halves)
        self.guess_pronunciations = model.guess_pronunciations
        self.refine_boundaries = model.refine_boundaries
        self.strict_alignment = model.strict_alignment
        self.aligning_network: NetworkParts | None = None
        self.compiler = Compiler(self.tying, model.silence_probability, not self.tying.cross_word)
        self.language = Language(
            self.compiler, self.frame_shift, config["letters"], lexicon, ngrams, graph
        )
        self.beam = model.beam
        self.competitors: StateGraph | None = None

    @property
    def beam(self) -> float:
        return self._beam

    @beam.setter
    def beam(self, given: float | None) -> None:
        self._beam = _beam_for(self.lexicon, self.ngrams) if given is None else given

    @property
    def lexicon(self) -> Lexicon:
        return self.language.lexicon

    @property
    def ngrams(self) -> Ngrams:
        return self.language.ngrams

    def nbest(
        self, audio: Audio, n: int, sample_rate: int | None = None, speaker: Speaker | None = None
    ) -> list[Transcription]:
        """Finds the best few word sequences of one recording.

        The recording is searched whole, however long it is.

        Args:
            audio: A recording, as for `transcribe`.
            n: The most sequences to give.
            sample_rate: That of the samples, in Hz. By default the model's. A file tells its own.
            speaker: From `speaker`, to adapt to that voice.

        Returns:
            Up to n different sequences from the lattice, best first.
        """
        return self._nbest(audio, n, sample_rate, speaker)

    def lattice(
        self, audio: Audio, sample_rate: int | None = None, speaker: Speaker | None = None
    ) -> WordLattice:
        """Decodes one recording into a word lattice.

        Args:
            audio: A recording, as for `transcribe`.
            sample_rate: That of the samples, in Hz. By default the model's. A file tells its own.
            speaker: From `speaker`, to adapt to that voice.

        Returns:
            The paths within `lattice_beam` of the best.
        """
        with self.evaluating():
            heard = self.listener.read(audio, sample_rate)
            if heard.is_wordless and heard.duration:
                pause = PhoneMark(SILENCE, heard.duration, 0.0)
                return WordLattice((0.0, heard.duration), (Link(0, 1, None, phones=(pause,)),))
            if (lattice := self._lattice(heard.features, self._condition(speaker))) is None:
                raise InputError(_no_path(heard.name))
        return lattice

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
        language = self.language.with_files(_path(lexicon), _path(language_model))
        if self.second_pass is not None and language.lexicon.entries != self.lexicon.entries:
            raise InputError(_OWN_LEXICON)
        self.language = language.compiled()
        self.competitors = None

    def add_words(self, lexicon: str | os.PathLike[str]) -> None:
        """Adds words to the lexicon, or replaces their pronunciations.

        Args:
            lexicon: The path of a pronunciation dictionary. A word that the language model lacks
                joins that too, as a common one.
        """
        if self.second_pass is not None:
            raise InputError(_OWN_LEXICON)
        self.language = self.language.with_words(Path(lexicon))
        self.competitors = None

    def set_hotwords(self, hotwords: Hotwords | None) -> None:
        """Favours some words and phrases, such as names. They are not saved with the model.

        A word that the lexicon lacks gets a guessed pronunciation.

        Args:
            hotwords: A list, a dict of their weights, or the path of a file with one a line and
                after a tab an optional weight. None ends the favour.
        """
        if hotwords is not None and self.second_pass is not None:
            raise InputError("the model has a second pass, which takes no hot words")
        if hotwords is not None:
            self.language = with_hotwords(hotwords, self.language.favouring)
        elif self.language.hotwords:
            self.language = dataclasses.replace(self.language, hotwords={})

    def set_rescoring(self, language_model: str | os.PathLike[str] | None) -> None:
        """Rescores each lattice with another language model, with exact back-off.

        It applies to `transcribe`, `nbest` and `lattice`, and is not saved with the model. A word
        that it lacks scores as its `<unk>`, or else as its rarest unigram; a warning lists them.

        Args:
            language_model: The path of an ARPA file, of any order. None ends the rescoring.
        """
        if language_model is None:
            self.language = self.language.with_rescoring(None)
        elif self.second_pass is not None:
            raise InputError("the model has a second pass, whose lattices cannot be rescored")
        else:
            self.language = self.language.with_rescoring(Path(language_model)).compiled()

    def set_second_pass(self, spec: Mapping[str, Any] | None, trusted: bool = False) -> None:
        super().set_second_pass(spec, trusted)
        if spec and self.language.rescoring is not None:
            log.warning("The lattices of a second pass cannot be rescored, so the rescoring ends")
            self.set_rescoring(None)
        if spec and self.language.hotwords:
            log.warning("A second pass takes no hot words, so they are dropped")
            self.set_hotwords(None)

    def tokens(self, text: Sequence[str]) -> list[str]:
        return self.lexicon.normalize(" ".join(text))

    @property
    def searcher(self) -> WordGraph:
        return WordGraph(
            self.acoustic_scale,
            self.insertion_penalty,
            self.stride,
            self.frame_shift,
            self.language.searched,
            self.hmm_transitions,
            self.beam,
            self.max_active,
            self.lattice_beam,
            self.guess_pronunciations,
            self.competitors,
        )

    @property
    def aligner(self) -> Aligner:
        refines, strict = self.refine_boundaries, self.strict_alignment
        if self.aligning_network is not None and not strict:
            return self.aligning_network.aligner(self.searcher, refines)
        return Aligner(self.acoustic, self.searcher, FOR_HMMS if refines else None, strict)

    def _recognize(
        self, features: Tensor, duration: float, condition: Tensor | None, name: str, n: int = 1
    ) -> list[Transcription]:
        if (lattice := self._lattice(features, condition)) is None:
            log.warning("%s", _no_path(name))
            return [Transcription((), (), duration)]
        return best_of(lattice, n, self.frame_shift, duration)

    def _lattice(self, features: Tensor, condition: Tensor | None) -> WordLattice | None:
        if self.second_pass is None:
            search = self.searcher
            return search.lattice(search.emissions(self.acoustic, features, condition))
        with self.acoustic.lock:
            return self.second_pass.decode(self, self._case(features, condition), whole=True)

    def _write_resources(self, folder: Path) -> None:
        write_language(folder, self.language)
        if self.aligning_network is not None:
            self.aligning_network.network.write(folder / NETWORK)


def _beam_for(lexicon: Lexicon, ngrams: Ngrams) -> float:
    """A margin against few words makes a network's scores large, so that a usual beam loses the
    best path. So small a graph costs little to search almost whole.
    """
    words = min(len(lexicon.words), len(unigrams(ngrams)))
    return 150.0 if words <= SMALL_VOCABULARY else 15.0


def _path(given: str | os.PathLike[str] | None) -> Path | None:
    return None if given is None else Path(given)


def _no_path(name: str) -> str:
    return f"{name}: no path through the graph fits it, even with the widest beam"
