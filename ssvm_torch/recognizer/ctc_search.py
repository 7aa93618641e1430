"""The search of a CTC model: its best path, or a beam search under a language model."""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.aligning.matching import Sounds, Tolerance
from ssvm_torch.errors import InputError
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.language.ctc_decoder import DecodedWord
from ssvm_torch.language.lexicon import Lexicon, Word
from ssvm_torch.ops.beam import Emissions
from ssvm_torch.ops.word_selection import StateChain
from ssvm_torch.recognizer.acoustic import AcousticModel, Scores
from ssvm_torch.recognizer.ctc_alignment import chain, forced_path, spelling, with_garbage
from ssvm_torch.recognizer.ctc_language import CtcLanguage
from ssvm_torch.recognizer.search import ForcedPath, Recordings, WordSearch
from ssvm_torch.spaces import Ctc, Transcript

_TOLERANCE = Tolerance(
    0.7, 4.0, gap_cost=20, run_cost=12, sound_cost=6, word_fit=0.55, utterance_fit=0.58
)


@dataclass(frozen=True, eq=False)
class CtcSearch(WordSearch):
    """Its `phones` are the tokens. The `penalty` has no part in it, since `word_bonus` does that.

    Attributes:
        beam: The most prefixes that are kept after each frame. With 1, it takes the best path, as
            it does if there is no language model, lexicon or hot word.
    """

    has_nbest = True

    language: CtcLanguage
    beam: int
    lm_weight: float
    word_bonus: float
    spelling_penalty: float
    hotwords: Mapping[str, float]

    @property
    def phones(self) -> Sequence[str]:
        return self.language.tokens

    def complete(self, scores: Scores) -> Scores:
        if len(scores) > 1 or scores[0].dim() != 3:
            raise InputError("model.scorer must give frame scores in a CTC model")
        return (scores[0].float(),)

    def space(self, scores: Scores, lengths: Tensor) -> Ctc:
        return Ctc(scores[0] * self.scale, self.frames(lengths), self.language.blank)

    def reference(self, labels: Tensor, lengths: Tensor | None) -> Transcript:
        return Transcript(labels, lengths)

    def best(
        self, scores: Scores, lengths: Tensor, durations: Sequence[float]
    ) -> list[Transcription]:
        rows = zip(scores[0], self.frames(lengths), durations, strict=True)
        return [self.nbest(x[:frames], 1, duration)[0] for x, frames, duration in rows]

    def decode(
        self, acoustic: AcousticModel, batches: Iterable[Recordings]
    ) -> Iterator[Transcription]:
        for batch in batches:
            yield from self.best(batch.scores(acoustic), batch.lengths, batch.durations)

    def nbest(self, logits: Tensor, n: int, duration: float) -> list[Transcription]:
        """Up to n different texts for one recording's scores [T, C]."""
        logits = (logits.detach().float() * self.scale).cpu()
        if logits.isnan().any():
            raise InputError("the network has given NaN; in training, try a lower solver.lr")
        if n == 1 and (self.beam == 1 or (self.language.is_empty and not self.hotwords)):
            return [self._greedy(logits, duration)]
        decoder = copy.copy(self.language.decoder)  # the tables are shared
        decoder.beam = self.beam
        decoder.lm_weight = self.lm_weight
        decoder.word_bonus = self.word_bonus
        decoder.spelling_penalty = self.spelling_penalty
        found = decoder(logits[None], nbest=n, hotwords=self.hotwords)[0]
        results = [self._result(x.words, x.score, duration) for x in found]
        return results or [Transcription((), (), duration)]

    @property
    def tolerance(self) -> Tolerance:
        return _TOLERANCE

    def split(self, text: str) -> list[Word]:
        return Lexicon({}).split(text)

    def knows(self, word: Word) -> bool:
        return spelling(word, self.language) is not None

    def emissions(
        self, acoustic: AcousticModel, features: Tensor, condition: Tensor | None = None
    ) -> Tensor:
        logits = self.first_pass(acoustic, features, condition).emissions * self.scale
        return with_garbage(logits.cpu(), self.language)

    def force_words(self, emissions: Emissions, words: Sequence[Word]) -> ForcedPath | None:
        return forced_path(cast(Tensor, emissions), self.language, words, self.frame_shift)

    def sounds(self, emissions: Emissions) -> Sounds:
        """With one more frame, for the blank that ends the chain of the last word."""
        texts = self.language.speller.alphabet.texts
        symbols = np.array([i if x.strip() else -1 for i, x in enumerate(texts)])
        blank = self.language.blank
        scores = torch.nn.functional.pad(cast(Tensor, emissions), (0, 0, 0, 1), value=-100)
        scores[-1, blank] = 0
        return Sounds(scores, symbols, blank, self.frame_shift)

    def chains(self, word: Word) -> list[StateChain]:
        tokens = spelling(word, self.language)
        return [chain(tokens, self.language.blank)] if tokens else []

    def _greedy(self, logits: Tensor, duration: float) -> Transcription:
        """Its words have times and confidences as the decoder's do."""
        best, path = logits.log_softmax(1).max(1)
        labels, sizes = path.unique_consecutive(return_counts=True)
        peaks = torch.segment_reduce(best, "max", lengths=sizes) if len(best) else best
        texts = self.language.speller.alphabet.texts
        words: list[DecodedWord] = []
        is_open = False  # whether the last word goes on
        runs = labels.tolist(), sizes.tolist(), sizes.cumsum(0).tolist(), peaks.tolist()
        for label, size, end, peak in zip(*runs, strict=True):
            for i, piece in enumerate(texts[label].split(" ")):
                is_open = is_open and i == 0
                if piece:
                    old = words.pop() if is_open else DecodedWord("", end - size, end, 1.0)
                    confidence = old.confidence * math.exp(peak)
                    words.append(DecodedWord(old.label + piece, old.start, end, confidence))
                    is_open = True
        return self._result(words, best.sum().item(), duration)

    def _result(self, words: list[DecodedWord], score: float, duration: float) -> Transcription:
        def time(frame: int) -> float:
            return min(round(frame * self.frame_shift, 6), duration)

        timed = (Interval(time(x.start), time(x.end), x.label, x.confidence) for x in words)
        return Transcription((), tuple(timed), duration, score=score)
