"""The second part of a recogniser: from scores to hypotheses, and to a space for a loss."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from ssvm_torch.aligning.matching import Sounds, Tolerance
from ssvm_torch.features.strides import strided
from ssvm_torch.formats.lexicon import Pronunciations
from ssvm_torch.formats.slf import Link
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.language.lexicon import Word
from ssvm_torch.ops.beam import Emissions
from ssvm_torch.ops.word_selection import StateChain
from ssvm_torch.recognizer.acoustic import AcousticModel, FirstPassOutput, Scores
from ssvm_torch.recognizer.adaptation import Texts
from ssvm_torch.scorers.moments import Gaussians
from ssvm_torch.spaces import Space, Transcript


class Recordings(NamedTuple):
    """A batch to decode."""

    features: Tensor  # [B, T, F]
    lengths: Tensor  # [B]
    durations: Sequence[float]  # in seconds
    conditions: Sequence[Tensor | None]  # as `AcousticModel` takes them

    def scores(self, acoustic: AcousticModel) -> Scores:
        features = acoustic.moved(acoustic.placed(self.features), self.conditions)
        encoded = acoustic.encode(features, self.lengths)
        return acoustic.scores(encoded, self.lengths, self.conditions)


class AlignedWords(NamedTuple):
    """The words along a `ForcedPath`, and the scores that bear them out."""

    words: list[tuple[str | None, int]]  # each, or None for a silence, with its number of phones
    emissions: Emissions
    frame_labels: Tensor  # [T], the label of each frame; -1 for garbage
    phone_labels: Tensor  # [N, K], the same for each HMM state of each phone


class ForcedPath(NamedTuple):
    """The best path that spells a given text."""

    phones: list[str]
    firsts: list[int]  # the frame of scores at which each begins
    words: AlignedWords | None = None


@dataclass(frozen=True, eq=False)
class Search(ABC):
    """The paths that a model can take through its scores. Threads may share one.

    It uses the tables and graphs of a recogniser, and holds no weights of its own. Scores are
    always unscaled, and `lengths` count frames of features.

    Attributes:
        scale: Multiplies the scores.
        penalty: Is subtracted for each phone or word.
        stride: The frames of features for each frame of scores.
        frame_shift: The seconds from one frame of scores to the next.
        has_nbest: Whether its model can give several texts for a recording.
        has_lattices: Whether it can keep the rivals of its best path.
        silence: Its label for silence, if it knows which that is.
    """

    has_nbest: ClassVar[bool] = False
    has_lattices: ClassVar[bool] = False
    silence: ClassVar[str | None] = None

    scale: Tensor
    penalty: Tensor
    stride: int
    frame_shift: float

    def at(self, scale: float, penalty: float) -> Self:
        """The same search under another scale and penalty."""
        like = self.scale
        return dataclasses.replace(
            self, scale=like.new_tensor(scale), penalty=like.new_tensor(penalty)
        )

    def frames(self, lengths: Tensor) -> Tensor:
        """The frames of scores that come from so many frames of features."""
        return strided(torch.as_tensor(lengths), self.stride)

    def complete(self, scores: Scores) -> Scores:
        """A scorer's output, with what this search needs besides."""
        return scores

    def first_pass(
        self, acoustic: AcousticModel, features: Tensor, condition: Tensor | None = None
    ) -> FirstPassOutput:
        """The complete scores of one recording's features [T, F]."""
        return acoustic.score_recording(features, condition, self.complete)

    def best_of(self, output: FirstPassOutput, duration: float) -> Transcription:
        """The best path through what `first_pass` gives."""
        return self.best(output.scores, torch.tensor([len(output.features)]), [duration])[0]

    def fingerprint(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The tensors and plain data on which it depends, besides a model's weights and config."""
        return {}, {}

    @property
    @abstractmethod
    def phones(self) -> Sequence[str]:
        """The names of the units that its paths are made of."""

    @abstractmethod
    def space(self, scores: Scores, lengths: Tensor) -> Space:
        """All its paths through a batch of complete scores."""

    @abstractmethod
    def reference(self, labels: Tensor, lengths: Tensor | None) -> Transcript:
        """The reference for `space` that spells these labels [B, U]."""

    @abstractmethod
    def best(
        self, scores: Scores, lengths: Tensor, durations: Sequence[float]
    ) -> list[Transcription]:
        """The best paths through a batch of complete scores."""

    @abstractmethod
    def decode(
        self, acoustic: AcousticModel, batches: Iterable[Recordings]
    ) -> Iterator[Transcription]:
        """The best path of each recording, in order, and by the quickest way."""

    def best_states(self, emissions: Tensor) -> Tensor:
        """[T], the best path's labels through a scorer's output [T, C]; -1 where there is none."""
        raise NotImplementedError  # only a model that takes an adaptation needs it

    def adapted_states(
        self,
        gaussians: Gaussians,
        recordings: Sequence[Tensor],
        beam: float | None,
        texts: Texts | None = None,
    ) -> list[Tensor]:
        """The same for each recording's encoded frames [T, E], under other Gaussians.

        A search for words keeps to any `texts`.
        """
        return [self.best_states(gaussians.scores(x)) for x in recordings]

    def force(
        self,
        acoustic: AcousticModel,
        features: Tensor,
        text: str,
        duration: float,
        condition: Tensor | None,
    ) -> ForcedPath:
        """The best path through one recording that spells these phones. Raises if none fits."""
        raise NotImplementedError  # a `WordSearch` has `force_words` in its place

    def guess(self, word: str) -> Pronunciations | None:
        """How an unknown word is pronounced in aligning. None if it is taken for garbage."""
        return None

    def from_links(self, links: Sequence[Link], duration: float) -> Transcription:
        """One path of a lattice, as a result."""
        raise NotImplementedError  # only a model that takes a second pass needs it


@dataclass(frozen=True, eq=False)
class WordSearch(Search):
    """A search that finds words, with what an `Aligner` needs of it."""

    @property
    @abstractmethod
    def tolerance(self) -> Tolerance:
        """What suits its `sounds`."""

    @abstractmethod
    def split(self, text: str) -> list[Word]:
        """The words of ordinary text."""

    @abstractmethod
    def knows(self, word: Word) -> bool:
        """Whether a word can be aligned without guessing."""

    @abstractmethod
    def emissions(
        self, acoustic: AcousticModel, features: Tensor, condition: Tensor | None = None
    ) -> Emissions:
        """One recording's scores [T, C + 1], with garbage last, or what computes them on demand."""

    @abstractmethod
    def force_words(self, emissions: Emissions, words: Sequence[Word]) -> ForcedPath | None:
        """The best path that spells the words. None if they do not fit into the frames."""

    @abstractmethod
    def sounds(self, emissions: Emissions) -> Sounds:
        """The same scores, for labels that do not depend on their neighbours."""

    @abstractmethod
    def chains(self, word: Word) -> list[StateChain]:
        """Each way to say a word, in the labels of `sounds`. There is none for garbage."""
