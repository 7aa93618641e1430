"""Zhang's (2014) segmental model without a lattice, for small vocabularies (6.3.2)."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch.corpora import Utterance
from ssvm_torch.errors import InputError
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.ops.hmm_segments import HmmSegments, padded_chains
from ssvm_torch.passes.evidence import for_training
from ssvm_torch.passes.lattices import LatticeRescorer
from ssvm_torch.passes.segment_pass import SegmentPass
from ssvm_torch.passes.transcripts import transcript_words
from ssvm_torch.passes.word_graphs import Recording, Segmentations, WordGraph, check_size
from ssvm_torch.passes.word_paths import single_path
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.second_pass import Case, Evidence, FirstPassOutput, SecondPass, Unusable
from ssvm_torch.spaces.checks import check_amount


@dataclass(frozen=True)
class FrameEvidence(Evidence):
    emissions: Tensor  # [T, C], less each frame's best
    level: Tensor  # the sum of those
    transcript: Tensor | None = None  # [U], numbers in the lexicon
    aligned: Tensor | None = None  # [T], the first pass's alignment of it, as a path's labels


class SegmentationSearch(SegmentPass):
    """Searches over all words and all their boundaries, with a `LatticeRescorer`'s model.

    It scores every stretch of frames under the HMMs of all words, so it suits small vocabularies,
    such as digits. In training, the same search finds the reference's segmentation, and the rival
    with other words. `ssvm train second_pass=segmentations` trains it, and starts from the weights
    of a `LatticeRescorer` if `init_from` has one. Each word has the HMM of its likeliest
    pronunciation, spoken alone, so the first pass should have no contexts across words.

    Args:
        model: The first pass, a word recogniser. `set_second_pass` passes it for you.
        max_duration: The longest word, in frames. A longer silence takes several segments.
        alignments: How a segment's log-likelihood treats its alignments to an HMM's states:
            "forward" sums over them, and "viterbi" takes the best.
        floor: How far below the best a rival HMM's log-likelihood may lie, at the acoustic scale.
            None sets no limit.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/words")
        >>> model.set_second_pass({"_target_": "ssvm_torch.passes.SegmentationSearch"})
        >>> model.second_pass.weights.shape  # five words and silence
        torch.Size([6, 6])
        >>> len(model.nbest("speech.wav", 3))  # it keeps no lattice
        1
    """

    evidence_class = FrameEvidence

    def __init__(
        self,
        model: WordRecognizer,
        max_duration: int = 120,
        alignments: str = "viterbi",
        floor: float | None = None,
    ) -> None:
        super().__init__(model, "word", alignments, floor)
        self.max_duration = check_amount("max_duration", max_duration, whole=True)
        self._graph = model.ngrams, WordGraph.of(model)
        self.chains = padded_chains([model.language.word_states(x) for x in self.names])
        self.weights = nn.Parameter(torch.eye(len(self.names)))
        self.language_weight = nn.Parameter(torch.ones(()))

    def evidence_settings(self) -> list[Any]:
        return ["frames", self.max_duration]

    def lattice_features(
        self, model: WordRecognizer, output: FirstPassOutput, utterance: Utterance | None = None
    ) -> FrameEvidence:
        peaks = output.emissions.amax(1, keepdim=True)
        frames = (output.emissions - peaks).float(), peaks.sum(dtype=torch.float64)
        if utterance is None:
            return FrameEvidence(*frames)
        words = transcript_words(model, utterance)[0]
        needed = [len(model.language.word_states(x)) for x in words]
        if max(needed, default=0) > self.max_duration:
            raise Unusable("a word of it has more states than second_pass.max_duration")
        forced = model.searcher.forced_lattice(words, output.emissions)
        if forced is None or sum(needed) > len(peaks):
            raise Unusable("it is too short for its words")
        aligned = torch.zeros(len(peaks), dtype=torch.int64)
        for link in forced.links:
            first = round(forced.times[link.source] / model.frame_shift)
            aligned[first:] = 2 * self._numbers[link.word]
            aligned[first] += 1
        transcript = torch.tensor([model.lexicon.numbers[x] for x in words], dtype=torch.int64)
        return FrameEvidence(*frames, transcript, aligned)

    @torch.no_grad()
    def take_over(self, earlier: SecondPass) -> None:
        if isinstance(earlier, LatticeRescorer) and earlier.unit == "word":
            if extra := earlier.state_dict().keys() - self.state_dict().keys():
                raise InputError(f"second_pass: it has no place for init_from's {min(extra)}")
            self.load_state_dict(earlier.state_dict())
        super().take_over(earlier)

    def space_and_reference(
        self, model: WordRecognizer, batch: Sequence[Case[FrameEvidence]]
    ) -> tuple[Any, Any]:
        return self._space(model, [x.evidence for x in batch], training=True), None

    def decode(self, model: WordRecognizer, case: Case, whole: bool = False) -> WordLattice | None:
        if not len(case.evidence.emissions):
            return None
        (labels,), score = self._space(model, [case.evidence]).viterbi()
        if not score.isfinite():
            return None
        firsts = (labels % 2).nonzero()[:, 0]
        words = [self.names[i] for i in (labels[firsts] // 2).tolist()]
        ends = [*firsts[1:].tolist(), len(labels)]
        total = (score + model.acoustic_scale * case.evidence.level).item()
        return single_path(model, list(zip(words, ends, strict=True)), total)

    def _space(
        self, model: WordRecognizer, batch: Sequence[FrameEvidence], training: bool = False
    ) -> Segmentations:
        if self._graph[0] is not model.ngrams:
            self._graph = model.ngrams, WordGraph.of(model)
        recordings = [
            Recording(
                functools.partial(self._scores, model, x.emissions),
                for_training(x.transcript).tolist() if training else (),
                x.aligned,
            )
            for x in batch
        ]
        return Segmentations(recordings, self._graph[1], self.language_weight)

    def _scores(self, model: WordRecognizer, emissions: Tensor) -> Tensor:
        """[T, D, M]. A word needs a frame for each of its states."""
        length = len(emissions)
        size = len(self.names)
        check_size(length, longest := min(self.max_duration, length), 4 * size)
        firsts = torch.arange(length)[:, None]
        sizes = torch.arange(1, longest + 1)
        spans = torch.stack([firsts.expand(-1, longest), (firsts + sizes).clamp_max(length)], 2)
        rows = torch.arange(size).expand(length * longest, -1)
        segments = HmmSegments(self.chains, spans.flatten(0, 1), rows, self.summed)
        features = segments.scores(emissions).view(length, longest, size) * model.acoustic_scale
        floored = self.floored(features)
        scores = floored @ self.weights.T + (features - floored) * self.weights.diagonal()
        too_short = sizes[:, None] < (self.chains >= 0).sum(1)
        penalties = model.insertion_penalty * (torch.arange(size) > 0)
        return scores - penalties.masked_fill(too_short, math.inf)
