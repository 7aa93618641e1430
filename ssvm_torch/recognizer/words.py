"""The word recogniser: tied HMM states under a lexicon and a language model."""

import logging
import math
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import torch
from safetensors.torch import load_file
from safetensors.torch import save as to_bytes
from torch import Tensor

from ssvm_torch.errors import InputError
from ssvm_torch.formats.arpa import Ngrams, read_arpa, to_arpa
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.lexicon import Pronunciations, read_lexicon, to_lexicon
from ssvm_torch.formats.slf import Link
from ssvm_torch.formats.source import Source
from ssvm_torch.language.compiler import Compiler, match_words
from ssvm_torch.language.decoder import Decoder
from ssvm_torch.language.graphs import PhoneGraph, StateGraph
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.language.lexicon import SILENCE, UNKNOWN, Lexicon, Word, spell
from ssvm_torch.language.tying import Tying
from ssvm_torch.ops.hmm_segments import HmmSegments
from ssvm_torch.recognizer.base import Audio, Recognizer, Scores
from ssvm_torch.recognizer.second_pass import FirstPassOutput
from ssvm_torch.recognizer.transcription import Transcription, to_tier
from ssvm_torch.spaces import Graph

log = logging.getLogger(__name__)


class WordRecognizer(Recognizer):
    """Recognises and aligns words, by beam search under a lexicon and a language model.

    Get a trained one from `ssvm_torch.load`. The first three attributes may be changed.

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
        self.compiler = Compiler(self.tying, model["silence_probability"])
        self.beam, self.max_active = model["beam"], model["max_active"]
        self.lattice_beam = model["lattice_beam"]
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
        lexicon, ngrams = (
            read_lexicon(folder / "lexicon.txt"),
            read_arpa(folder / "language_model.arpa"),
        )
        graph = PhoneGraph(**load_file(folder / "graph.safetensors"))
        return cls(config, Lexicon(lexicon), ngrams, trusted, graph)

    def set_language(
        self,
        lexicon: str | os.PathLike[str] | None = None,
        language_model: str | os.PathLike[str] | None = None,
    ) -> None:
        """Replaces the lexicon, the language model or both, and compiles a new graph.

        Args:
            lexicon: The path of a pronunciation dictionary. None keeps the present one.
            language_model: The path of an ARPA file. None keeps the present one.
        """
        words = self.lexicon if lexicon is None else Lexicon(read_lexicon(Path(lexicon)))
        ngrams = self.ngrams if language_model is None else read_arpa(Path(language_model))
        if self.config["letters"] and lexicon is None:
            spelt = Lexicon.from_letters(x[0] for x in ngrams if len(x) == 1).entries
            usable = {x: y for x, y in spelt.items() if set(spell(x)) <= set(self.tying.trees)}
            words = Lexicon(words.entries | usable)
        if self.second_pass is not None and words.entries != self.lexicon.entries:
            raise InputError("the model has a second pass, which holds for its own lexicon alone")
        self._use(words, ngrams)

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
        spans, times = defaultdict(list), lattice.times
        for link, posterior in zip(lattice.links, lattice.posteriors(), strict=True):
            spans[link.word].append((times[link.source], times[link.target], posterior))

        def confident(word: Interval) -> Interval:
            middle = (word.start + word.end) / 2
            total = sum(x for start, end, x in spans[word.label] if start <= middle < end)
            return word._replace(confidence=min(total, 1.0))

        results = [self._from_links(links, duration, score) for score, links in lattice.nbest(n)]
        for result in results:
            result.words = tuple(map(confident, result.words or ()))
        return results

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

    def complete(self, scores: Scores) -> Scores:
        """Adds a last label for garbage: at the acoustic scale, the mean likelihood of the rest.

        Args:
            scores: A tuple of the scorer's frame scores [B, T, C].

        Returns:
            A tuple of frame scores [B, T, C + 1].
        """
        if len(scores) > 1 or (frames := scores[0]).dim() != 3:
            raise InputError("model.scorer must give frame scores in a word model")
        total = (frames * self.acoustic_scale).logsumexp(2, keepdim=True)
        return (torch.cat([frames, (total - math.log(frames.shape[2])) / self.acoustic_scale], 2),)

    def space(self, scores: Scores, lengths: Tensor) -> Graph:
        graph = self.competitors or self.decoder.states
        emissions = scores[0] * self.acoustic_scale
        return graph.space(emissions, self.frames(lengths), self.insertion_penalty)

    def search(
        self, scores: Scores, lengths: Tensor, durations: Sequence[float]
    ) -> list[Transcription]:
        found = (
            self.beam_search(self.decoder, x[:length])
            for x, length in zip(scores[0], self.frames(lengths), strict=True)
        )
        return [
            self._from_links(x.links if x else (), y) for x, y in zip(found, durations, strict=True)
        ]

    def best_states(self, emissions: Tensor, words: Sequence[str | None] | None = None) -> Tensor:
        """Finds the scorer's label for each frame, along the best path.

        Args:
            emissions: [T, C], the scorer's output for one recording.
            words: If given, the path must spell them. None among them is garbage.

        Returns:
            [T], the labels; -1 for garbage, and everywhere if no path fits.
        """
        emissions = self.complete((emissions[None],))[0][0]
        found = (
            self.beam_search(self.decoder, emissions)
            if words is None
            else self.force_align(words, emissions)
        )
        if found is None:
            return torch.full((len(emissions),), -1)
        marks = [mark.duration for link in found.links for mark in link.phones]
        ends = (torch.tensor([0, *marks]) / self.frame_shift).round().long().cumsum(0)
        chains = [
            states
            for link in found.links
            for states in self.tying.labels(link.word, [x.label for x in link.phones])
        ]
        phones = HmmSegments(
            torch.tensor(chains), ends.unfold(0, 2, 1), torch.arange(len(marks))[:, None]
        )
        states = phones.occupancy(emissions, torch.ones(len(marks), 1)).argmax(1)
        return states.where(states < self.tying.size, -1)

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
        return [word.written.casefold() for word in self.lexicon.split(" ".join(text))]

    def _use(self, lexicon: Lexicon, ngrams: Ngrams, graph: PhoneGraph | None = None) -> None:
        self.decoder = self._decoder(graph or self.compiler.grammar(lexicon, ngrams), lexicon.words)
        self.lexicon, self.ngrams = lexicon, ngrams
        self.competitors: StateGraph | None = None
        matched = match_words(lexicon, ngrams, report=False)
        self.grammar_words = {lexicon.words[i]: spelling for spelling, i in matched.items()}

    def _decoder(self, graph: PhoneGraph, words: Sequence[str]) -> Decoder:
        return Decoder(graph, words, self.compiler.phones, self.frame_shift)

    def beam_search(
        self, decoder: Decoder, emissions: Tensor, lattice_beam: float = 0.0, widening: float = 1.0
    ) -> WordLattice | None:
        """Searches a graph with the model's scale, penalty and beams.

        Args:
            decoder: Holds the graph. The model's own is `model.decoder`.
            emissions: [T, C], one recording's unscaled frame scores.
            lattice_beam: Paths within this score of the best are kept. 0 keeps the best alone.
            widening: Multiplies `beam`.

        Returns:
            A lattice, or None if no path fits.
        """
        weights = self.acoustic_scale.item(), self.insertion_penalty.item()
        return decoder(emissions, *weights, self.beam * widening, self.max_active, lattice_beam)

    def force_align(
        self, words: Sequence[str | None], emissions: Tensor, lattice_beam: float = 0.0
    ) -> WordLattice | None:
        """Searches among the paths that spell given words.

        Args:
            words: Entries of the lexicon. None among them is garbage.
            emissions: [T, C], one recording's unscaled frame scores.
            lattice_beam: Paths within this score of the best are kept. 0 keeps the best alone.

        Returns:
            A lattice, or None if no path fits.
        """
        spoken = [(word, self.lexicon.pronunciations(word)) for word in words]
        return self._spelt(spoken, [word or UNKNOWN for word in words], emissions, lattice_beam)

    def _spelt(
        self,
        spoken: Sequence[tuple[str | None, Pronunciations]],
        names: Sequence[str],
        emissions: Tensor,
        lattice_beam: float = 0.0,
    ) -> WordLattice | None:
        """One sentence has few paths, so a wide beam costs little."""
        decoder = self._decoder(self.compiler.sentence(spoken), names)
        return self.beam_search(decoder, emissions, lattice_beam, widening=10)

    def _lattice(self, audio: Audio, sample_rate: int | None) -> tuple[WordLattice | None, float]:
        with self.evaluating():
            if self.second_pass is not None:
                case, duration = self._second_pass_input(audio, sample_rate)
                return self.second_pass.decode(self, case, whole=True), duration
            (scores,), _, (duration,) = self._score(audio, sample_rate)
            return self.beam_search(self.decoder, scores[0], self.lattice_beam), duration

    def _pronounce(self, word: Word) -> Pronunciations | None:
        if word.entry is not None:
            return self.lexicon.pronunciations(word.entry)
        letters = spell(word.written) if self.config["letters"] else ()
        return {letters: 1.0} if letters and set(letters) <= set(self.tying.trees) else None

    def _align(self, output: FirstPassOutput, text: str, duration: float) -> Transcription:
        words, garbage = self.lexicon.split(text), self.lexicon.pronunciations(None)
        if not words:
            raise InputError("the text to align holds no words")
        spoken = [(word, self._pronounce(word)) for word in words]
        variants = [(word.entry, x or garbage) for word, x in spoken]
        lattice = self._spelt(variants, [word.written for word in words], output.emissions)
        if lattice is None:
            raise InputError(f"{len(words)} words do not fit into {duration:g} s of audio")
        result = self._from_links(lattice.links, duration)
        result.unknown = tuple(dict.fromkeys(word.written for word, x in spoken if x is None))
        return result

    def _from_links(
        self, links: Sequence[Link], duration: float, score: float | None = None
    ) -> Transcription:
        marks, shift = (
            [phone for link in links for phone in link.phones],
            self.frame_shift,
        )
        firsts = torch.tensor([0, *(round(x.duration / shift) for x in marks)]).cumsum(0).tolist()
        phones = to_tier([x.label for x in marks], firsts[:-1], shift, duration)
        words, first = [], 0
        for link in links:
            last = first + len(link.phones) - 1
            if link.word is not None:
                words.append(Interval(phones[first].start, phones[last].end, link.word))
            first = last + 1
        return Transcription(phones, tuple(words), duration, score=score)

    def _write_resources(self, folder: Path) -> None:
        (folder / "lexicon.txt").write_text(to_lexicon(self.lexicon.entries), encoding="utf-8")
        (folder / "language_model.arpa").write_text(to_arpa(self.ngrams), encoding="utf-8")
        (folder / "graph.safetensors").write_bytes(to_bytes(self.decoder.graph._asdict()))


def _no_path(audio: Audio) -> str:
    name = audio if isinstance(audio, (str, os.PathLike, Source)) else "audio"
    return f"{name}: no path through the graph fits it, even with the widest beam"
