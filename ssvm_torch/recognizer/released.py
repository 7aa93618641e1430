"""The members that earlier releases gave a recogniser, each as a call of its parts.

They are kept for the programs that use them. The package does not, and the manual leaves them out.
"""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from torch import Tensor

from ssvm_torch.aligning.guessing import Guesser
from ssvm_torch.formats.lexicon import Pronunciations
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.language.decoder import Decoder, StatePath
from ssvm_torch.language.graphs import PhoneGraph
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.language.lexicon import Word
from ssvm_torch.ops.beam import Emissions
from ssvm_torch.recognizer.acoustic import FirstPassOutput, Scores
from ssvm_torch.recognizer.second_pass import Case
from ssvm_torch.scorers.moments import Gaussians


class ReleasedRecognizer:
    def frames(self: Any, lengths: Tensor) -> Tensor:
        """Counts the frames of scores that come from so many frames of features.

        Args:
            lengths: [B], frames of features.

        Returns:
            [B], `lengths / stride`, rounded up.
        """
        return self.searcher.frames(lengths)

    def encode(self: Any, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Normalises features and runs the encoder, if there is one.

        Args:
            features: [B, T, F], from the front end.
            lengths: [B], each sequence's frames of features, whatever the model's `stride`. None
                means no padding.

        Returns:
            [B, T', E], the scorer's input. T' is T unless the encoder lowers the frame rate.
        """
        return self.acoustic.encode(features, lengths)

    def emit(self: Any, encoded: Tensor, lengths: Tensor | None = None) -> Scores:
        """Runs the scorer, under any adaptation.

        Args:
            encoded: [B, T', E], from `encode`.
            lengths: [B], each sequence's frames of features, whatever the model's `stride`. None
                means no padding.

        Returns:
            A tuple of unscaled scores, the same as from calling the model.
        """
        return self.searcher.complete(self.acoustic.scores(encoded, lengths))

    def unadapted_scores(self: Any, encoded: Tensor, lengths: Tensor | None = None) -> Scores:
        """Runs the scorer alone, with no adaptation and without `complete`.

        Args:
            encoded: [B, T', E], from `encode`.
            lengths: [B], each sequence's frames of features. None means no padding.

        Returns:
            The scorer's output, as a tuple.
        """
        return self.acoustic.unadapted_scores(encoded, lengths)

    def complete(self: Any, scores: Scores) -> Scores:
        """Adds to the scorer's output what the search needs besides: a word model's garbage.

        Args:
            scores: The scorer's output, as a tuple.

        Returns:
            The scores that `space` and `search` take.
        """
        return self.searcher.complete(scores)

    def first_pass(self: Any, features: Tensor, condition: Tensor | None = None) -> FirstPassOutput:
        """Scores one recording, under any adaptation. A long one is scored in blocks.

        Args:
            features: [T, F], from the front end.
            condition: What the adaptation has found for it. None asks the adaptation.

        Returns:
            The features, their unscaled scores as a batch of one, and what the adaptation found.
        """
        return self.searcher.first_pass(self.acoustic, features, condition)

    def decode_first_pass(self: Any, output: FirstPassOutput, duration: float) -> Transcription:
        """Finds the best path of the first pass, ignoring any second pass.

        Args:
            output: From `first_pass`.
            duration: The recording's, in seconds.

        Returns:
            The words or phones, with their times.
        """
        return self.searcher.best_of(output, duration)

    def rescore(self: Any, case: Case, duration: float) -> Transcription:
        """Finds the best path of the second pass.

        Args:
            case: One recording's features, and what the second pass has taken from the first.
            duration: The recording's, in seconds.

        Returns:
            The words or phones, with their times.
        """
        return self.second_pass.transcribe(self, case, duration)

    hear, conclude = first_pass, rescore

    def first_opinion(self: Any, heard: FirstPassOutput, duration: float) -> Transcription:
        """The name of `decode_first_pass` in earlier releases.

        Args:
            heard: From `first_pass`.
            duration: The recording's, in seconds.

        Returns:
            The first pass's own result.
        """
        return self.searcher.best_of(heard, duration)

    def best_states(self: Any, emissions: Tensor) -> Tensor:
        """Finds the scorer's label for each frame, along the best path.

        Args:
            emissions: [T, C], the scorer's output for one recording.

        Returns:
            [T], the labels; -1 where there is none.
        """
        return self.searcher.best_states(emissions)

    def adapted_states(
        self: Any, gaussians: Gaussians, recordings: Sequence[Tensor], beam: float | None
    ) -> list[Tensor]:
        """Finds the scorer's label for each frame of some recordings, under adapted Gaussians.

        Args:
            gaussians: They take the place of the scorer's.
            recordings: Encoded frames, [T, E] each, after any transform.
            beam: The beam of the search, if it has one. None means the model's own.

        Returns:
            For each recording [T], the labels along the best path; -1 where there is none.
        """
        return self.searcher.adapted_states(gaussians, recordings, beam)

    def search(
        self: Any, scores: Scores, lengths: Tensor, durations: Sequence[float]
    ) -> list[Transcription]:
        """Decodes a batch of scores, ignoring any second pass.

        Args:
            scores: What calling the model gives.
            lengths: [B], each sequence's frames of features, whatever the model's `stride`.
            durations: Each recording's, in seconds.

        Returns:
            The words or phones of each recording, with their times.
        """
        return self.searcher.best(scores, lengths, durations)

    def fit_speaker(self: Any, recordings: Iterable[Tensor]) -> None:
        """Fits any speaker transform to features, as `adapt_to` does to audio.

        Args:
            recordings: One speaker's features, [T, F] each.
        """
        self._remember(self.speaker_from_features(recordings))

    def taking_turns(self: Any) -> AbstractContextManager:
        """Lets one thread at a time into a `with` block, if the model has parts of your own.

        Returns:
            A context manager.
        """
        return self.acoustic.lock


class ReleasedPhoneRecognizer(ReleasedRecognizer):
    def indices(self: Any, names: Sequence[str]) -> Tensor:
        """Looks phones up in `labels`, after renaming. An unknown one is a `ValueError`.

        Args:
            names: U phones, as a corpus writes them.

        Returns:
            [U], their places in `labels`.
        """
        return self.searcher.indices(names)


class ReleasedWordRecognizer(ReleasedRecognizer):
    @classmethod
    def from_folder(cls: Any, folder: Path, config: dict[str, Any], trusted: bool) -> Any:
        """Builds a model from a folder's lexicon, language model and graph, without its weights.

        Args:
            folder: A model folder. `ssvm_torch.load` opens one whole.
            config: The contents of its config.json.
            trusted: Whether the settings may name classes from outside this package, which runs
                their code.

        Returns:
            The model.
        """
        from ssvm_torch.recognizer.storage import read_word_model

        return read_word_model(cls, folder, config, trusted)

    @property
    def decoder(self: Any) -> Decoder:
        """Searches the graph of the lexicon and the language model."""
        return self.language.decoder

    @property
    def guesser(self: Any) -> Guesser:
        """Pronounces the words that the lexicon lacks."""
        return self.language.guesser

    @property
    def grammar_words(self: Any) -> dict[str, str]:
        """The language model's spelling of each word of the lexicon that it has."""
        return self.language.grammar_words

    @property
    def transitions(self: Any) -> Tensor | None:
        """[C + 1, 2], the log probabilities of staying in and leaving each label's state, or None.

        They are part of the acoustic score. Garbage, the last label, has the mean of the rest.
        """
        return self.searcher.transitions

    def emissions(self: Any, features: Tensor, condition: Tensor | None = None) -> Emissions:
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
        return self.searcher.emissions(self.acoustic, features, condition)

    def best_path(self: Any, emissions: Emissions, duration: float) -> Transcription:
        """Decodes one recording, ignoring any second pass and any rescoring.

        Args:
            emissions: Its own, from `emissions`.
            duration: Its length in seconds.

        Returns:
            The words, with no confidences. Ties are broken as `transcribe` breaks them.
        """
        return self.searcher.best_path(emissions, duration)

    def best_states(
        self: Any, emissions: Tensor, words: Sequence[str | None] | None = None
    ) -> Tensor:
        """Finds the scorer's label for each frame, along the best path.

        Args:
            emissions: [T, C], the scorer's output for one recording.
            words: If given, the path must spell them. None among them is garbage.

        Returns:
            [T], the labels; -1 for garbage, and everywhere if no path fits.
        """
        return self.searcher.best_states(emissions, words)

    def decoder_for(self: Any, graph: PhoneGraph, words: Sequence[str]) -> Decoder:
        """Puts this model's HMMs on a graph, for `beam_search`.

        Args:
            graph: From `model.compiler`.
            words: The names behind the graph's word numbers.

        Returns:
            The decoder.
        """
        return self.language.decoder_for(graph, words)

    def beam_search(
        self: Any,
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
        return self.searcher.beam_search(decoder, emissions, lattice_beam, widening)

    def state_path(
        self: Any,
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
        return self.searcher.state_path(emissions, words, beam)

    def sentence_path(
        self: Any, decoder: Decoder, emissions: Emissions, beam: float | None = None
    ) -> StatePath | None:
        """Finds the best path through the graph of one sentence.

        Args:
            decoder: From `decoder_for`.
            emissions: One recording's, from `emissions`.
            beam: By default ten times the model's.

        Returns:
            The same as `state_path`.
        """
        return self.searcher.sentence_path(decoder, emissions, beam)

    def force_align(
        self: Any, words: Sequence[str | None], emissions: Tensor, lattice_beam: float = 0.0
    ) -> WordLattice | None:
        """Searches among the paths that spell given words.

        Args:
            words: Entries of the lexicon. None among them is garbage.
            emissions: [T, C], one recording's unscaled frame scores.
            lattice_beam: Paths within this score of the best are kept. 0 keeps the best alone.

        Returns:
            A lattice, or None if no path fits.
        """
        return self.searcher.forced_lattice(words, emissions, lattice_beam)

    def usual_phones(self: Any, word: str | None) -> tuple[str, ...]:
        """Looks up a word's likeliest pronunciation.

        Args:
            word: An entry of the lexicon, or None for silence.

        Returns:
            Its phones.
        """
        return self.language.usual_phones(word)

    def word_states(self: Any, word: str | None) -> tuple[int, ...]:
        """Looks up the HMM states of a word's likeliest pronunciation.

        Args:
            word: An entry of the lexicon, or None for silence.

        Returns:
            The scorer's label for each state, in order.
        """
        return self.language.word_states(word)

    def pronounce(self: Any, word: Word) -> Pronunciations:
        """Finds how `align` would pronounce a word.

        Args:
            word: One of `model.lexicon.split(text)`.

        Returns:
            Each sequence of phones, with its weight. With none, the word is aligned as garbage.
        """
        return self.language.pronounce(word, self.guess_pronunciations)
