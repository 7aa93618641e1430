"""The searches of a word recogniser, from scores to paths."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ssvm_torch.errors import InputError
from ssvm_torch.formats.slf import Link
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.language.decoder import Decoder, StatePath
from ssvm_torch.language.graphs import PhoneGraph, StateGraph
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.language.lexicon import UNKNOWN, Lexicon
from ssvm_torch.language.tying import Tying
from ssvm_torch.ops.beam import Emissions
from ssvm_torch.ops.mixtures import OnDemand
from ssvm_torch.recognizer.base import Recognizer, Scores
from ssvm_torch.recognizer.word_results import from_links
from ssvm_torch.scorers.moments import Gaussians, native_mixtures
from ssvm_torch.spaces import Graph
from ssvm_torch.threads import in_parallel

TIES = 1e-3  # a lattice beam that keeps the paths which tie with the best
_WIDENING = 10  # of the beam, for one sentence, which has few paths


class WordSearch(Recognizer):
    """The base of `WordRecognizer`, which gives it a language and its settings."""

    tying: Tying
    compiler: Compiler
    lexicon: Lexicon
    competitors: StateGraph | None
    hmm_transitions: Tensor | None
    beam: float
    max_active: int

    @functools.cached_property
    def decoder(self) -> Decoder:
        """Searches the graph of the lexicon and the language model."""
        raise NotImplementedError

    @property
    def transitions(self) -> Tensor | None:
        """[C + 1, 2], the log probabilities of staying in and leaving each label's state, or None.

        They are part of the acoustic score. Garbage, the last label, has the mean of the rest.
        """
        table = self.hmm_transitions
        return None if table is None else torch.cat([table, table.mean(0, keepdim=True)])

    def emissions(self, features: Tensor, condition: Tensor | None = None) -> Emissions:
        """Prepares one recording for a search, under any adaptation. Call it in `evaluating()`.

        Several threads may call it at once. They take turns in any module of your own.

        Args:
            features: [T, F], from the front end.
            condition: What the adaptation has found for it, such as its speaker's transform. None
                asks the adaptation.

        Returns:
            The unscaled frame scores [T, C + 1]. For diagonal Gaussians on the CPU it is a stand-in
            for them, from which the search computes only those that it needs.
        """
        with self.taking_turns():
            mixtures, adaptation = native_mixtures(self.scorer), self.adaptation
            if mixtures is None and condition is None:
                return self.first_pass(features).emissions
            x = self.encode(features[None])[0]
            if adaptation is None:
                assert mixtures is not None, "only an adaptation finds a condition"
                return OnDemand(mixtures, x)
            condition = adaptation.condition(self, x) if condition is None else condition
            if mixtures is None:
                return self.complete((adaptation.scores(self, x, condition)[None],))[0][0]
            return adaptation.on_demand(self, x, condition)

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
        steps = None if self.transitions is None else self.transitions * self.acoustic_scale
        return graph.space(emissions, self.frames(lengths), self.insertion_penalty, steps)

    def search(
        self, scores: Scores, lengths: Tensor, durations: Sequence[float]
    ) -> list[Transcription]:
        rows = zip(scores[0], self.frames(lengths), durations, strict=True)
        return list(in_parallel(lambda x: self.best_path(x[0][: x[1]], x[2]), rows))

    def best_path(self, emissions: Emissions, duration: float) -> Transcription:
        """Decodes one recording, ignoring any second pass and any rescoring.

        Args:
            emissions: Its own, from `emissions`.
            duration: Its length in seconds.

        Returns:
            The words, with no confidences. Ties are broken as `transcribe` breaks them.
        """
        lattice = self.beam_search(self.decoder, emissions, TIES)
        return self._from_links(lattice.nbest(1)[0][1] if lattice else (), duration)

    def best_states(self, emissions: Tensor, words: Sequence[str | None] | None = None) -> Tensor:
        """Finds the scorer's label for each frame, along the best path.

        Args:
            emissions: [T, C], the scorer's output for one recording.
            words: If given, the path must spell them. None among them is garbage.

        Returns:
            [T], the labels; -1 for garbage, and everywhere if no path fits.
        """
        return self._labels(self.complete((emissions[None],))[0][0], words)

    def adapted_states(
        self, gaussians: Gaussians, recordings: Sequence[Tensor], beam: float | None
    ) -> list[Tensor]:
        mixtures = gaussians.native()
        return list(
            in_parallel(lambda x: self._labels(OnDemand(mixtures, x), None, beam), recordings)
        )

    def _labels(
        self, emissions: Emissions, words: Sequence[str | None] | None, beam: float | None = None
    ) -> Tensor:
        path, frames = self.state_path(emissions, words, beam), len(emissions)
        return path.frame_labels(frames, self.tying.size) if path else torch.full((frames,), -1)

    def decoder_for(self, graph: PhoneGraph, words: Sequence[str]) -> Decoder:
        """Puts this model's HMMs on a graph, for `beam_search`.

        Args:
            graph: From `model.compiler`.
            words: The names behind the graph's word numbers.

        Returns:
            The decoder.
        """
        return Decoder(graph, words, self.compiler.phones, self.frame_shift, self.tying)

    def beam_search(
        self,
        decoder: Decoder,
        emissions: Emissions,
        lattice_beam: float = 0.0,
        widening: float = 1.0,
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
        beam, most = self.beam * widening, self.max_active
        return decoder(emissions, *weights, beam, most, lattice_beam, self.transitions)

    def state_path(
        self,
        emissions: Emissions,
        words: Sequence[str | None] | None = None,
        beam: float | None = None,
    ) -> StatePath | None:
        """Finds the best path, down to its HMM states.

        Args:
            emissions: One recording's, from `emissions`.
            words: If given, the path must spell these entries of the lexicon. None is garbage.
            beam: By default the model's, or ten times that for given words. With a beam and no
                words, a search that loses every final state gives its best path's whole words.

        Returns:
            Its words with their phones, the labels of those, and each frame's place among the
            labels. None if no path fits.
        """
        if words is None:
            return self._path(self.decoder, emissions, beam or self.beam, beam is not None)
        return self.sentence_path(self._sentence(words), emissions, beam)

    def sentence_path(
        self, decoder: Decoder, emissions: Emissions, beam: float | None = None
    ) -> StatePath | None:
        """Finds the best path through the graph of one sentence.

        Args:
            decoder: From `decoder_for`.
            emissions: One recording's, from `emissions`.
            beam: By default ten times the model's.

        Returns:
            The same as `state_path`.
        """
        return self._path(decoder, emissions, beam or self.beam * _WIDENING)

    def _path(
        self, decoder: Decoder, emissions: Emissions, beam: float, partial: bool = False
    ) -> StatePath | None:
        weights = self.acoustic_scale.item(), self.insertion_penalty.item()
        return decoder.state_path(
            emissions, *weights, beam, self.max_active, self.transitions, partial
        )

    def _sentence(self, words: Sequence[str | None]) -> Decoder:
        graph = self.compiler.sentence([(x, self.lexicon.pronunciations(x)) for x in words])
        return self.decoder_for(graph, [x or UNKNOWN for x in words])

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
        return self.beam_search(self._sentence(words), emissions, lattice_beam, _WIDENING)

    def _from_links(self, links: Sequence[Link], duration: float) -> Transcription:
        return from_links(links, self.frame_shift, duration)
