"""Acoustic code-breaking (Zhang 2014, 3.3 and 3.4): SVMs classify the first pass's segments.

They learn from the segments of the aligned transcripts. The decisions are independent, so a chain
without transitions holds them, and its hinge loss is the sum of theirs.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch.formats.slf import Link
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.passes.evidence import (
    LatticeEvidence,
    for_training,
    segments_along,
    to_lattice,
)
from ssvm_torch.passes.likelihoods import LikelihoodPass
from ssvm_torch.passes.word_paths import even_phones, single_path
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.second_pass import Case
from ssvm_torch.spaces import Chain
from ssvm_torch.spaces.checks import check_choice

_LEAST_POSTERIOR = 0.001  # of a slot's second word, for an SVM to be asked


class _Batch(NamedTuple):
    features: Tensor  # [B, N, M], at the acoustic scale
    classes: Tensor  # [B, N]
    counts: Tensor  # [B], of segments


class SegmentClassifier(LikelihoodPass):
    """Relabels each word of the first pass's best path with an SVM.

    A segment's features are its log-likelihoods under the HMMs of all words and of silence. The
    classifier can change a word or make it silence, but cannot move a boundary. Untrained, it picks
    the likeliest HMM. `ssvm train second_pass=classifier` trains it.

    Args:
        model: The first pass, a word recogniser. `set_second_pass` passes it for you.
        scheme: "multiclass" is one SVM for all words. "voting" has one for each pair of words. A
            tie of two is settled by their own SVM, and a tie of more by the HMMs.
        segments: "best_path" relabels those of the best path. "confusions" prunes each slot of the
            lattice's confusion network to two words, and decides between them (figure 3.10).
        floor: How far below the best a log-likelihood may lie, at the acoustic scale. None, the
            default, sets no limit.
        alignments: How a segment's log-likelihood treats its alignments to an HMM's states:
            "forward" (the default) sums over them, and "viterbi" takes the best.
        lattice_beam: How far below the first pass's best path a path of the lattice may score, in
            natural logs at the acoustic scale. The default is 12.
        unit: What a segment is. Only "word", the default, is allowed.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/words")
        >>> first = model.transcribe("speech.wav")
        >>> model.set_second_pass({"_target_": "ssvm_torch.passes.SegmentClassifier"})
        >>> model.second_pass.weights.shape  # five words and silence
        torch.Size([6, 6])
        >>> model.transcribe("speech.wav") == first
        True
    """

    pairs: Tensor

    def __init__(
        self,
        model: WordRecognizer,
        scheme: str = "multiclass",
        segments: str = "best_path",
        **options: Any,
    ) -> None:
        super().__init__(model, **options)
        check_choice("unit", self.unit, ("word",))
        self.votes = check_choice("scheme", scheme, ("multiclass", "voting")) == "voting"
        self.in_slots = (
            check_choice("segments", segments, ("best_path", "confusions")) != "best_path"
        )
        identity = torch.eye(size := len(self.names))
        self.register_buffer("pairs", torch.triu_indices(size, size, 1), persistent=False)
        start = identity[self.pairs[0]] - identity[self.pairs[1]] if self.votes else identity
        self.weights = nn.Parameter(start)

    def collate(self, model: WordRecognizer, cases: Sequence[Case[LatticeEvidence]]) -> _Batch:
        tables = [case.evidence for case in cases]
        chosen = [(x, segments_along(x, for_training(x.reference))) for x in tables]
        return _Batch(
            self.floored(
                pad_sequence([x.features[i] for x, i in chosen], True) * model.acoustic_scale
            ),
            pad_sequence([x.classes[i] for x, i in chosen], True),
            torch.tensor([len(i) for _, i in chosen]),
        )

    def space_and_reference(self, model: WordRecognizer, batch: _Batch) -> tuple[Chain, Tensor]:
        features, classes, counts = batch
        scores = features @ self.weights.T
        size = len(self.names)
        if not self.votes:
            return Chain(scores, torch.zeros(size, size), counts), classes
        is_first, is_second = (classes[..., None] == x for x in self.pairs)
        signs = is_first.int() - is_second.int()
        margins = (scores * signs)[signs != 0].view(len(scores), -1)  # size - 1 for each segment
        choices = torch.stack([margins, torch.zeros_like(margins)], 2)  # right, and wrong
        space = Chain(choices, torch.zeros(2, 2), counts * (size - 1))
        return space, torch.zeros_like(margins).long()

    def classify(self, features: Tensor) -> Tensor:
        """[N], from features [N, M] at the acoustic scale."""
        scores = features @ self.weights.T
        if not self.votes:
            return scores.argmax(1)
        wins = torch.zeros(len(scores), len(self.names), len(self.names), dtype=torch.bool)
        wins[:, self.pairs[0], self.pairs[1]] = scores >= 0
        wins[:, self.pairs[1], self.pairs[0]] = scores < 0
        tied = wins.sum(2) == wins.sum(2).amax(1, keepdim=True)
        among = (wins & tied[:, None]).sum(2).float()
        order = torch.where(tied.sum(1, keepdim=True) == 2, among, features)
        return order.masked_fill(~tied, -torch.inf).argmax(1)

    def decode(self, model: WordRecognizer, case: Case, whole: bool = False) -> WordLattice | None:
        if not isinstance(evidence := case.evidence, LatticeEvidence):
            return None
        features = self.floored(evidence.features * model.acoustic_scale)
        if self.in_slots:
            return self._decode_slots(model, evidence, features)
        classes = self.classify(features)
        acoustic = evidence.features.gather(1, classes[:, None])[:, 0] + evidence.levels
        lattice = to_lattice(model, evidence, evidence.best, acoustic, 1.0)
        words = (self.names[i] for i in classes[segments_along(evidence, evidence.best)].tolist())
        links = [_renamed(model, *pair) for pair in zip(lattice.links, words, strict=True)]
        return dataclasses.replace(lattice, links=tuple(links))

    def prefers(self, features: Tensor, first: int, second: int) -> bool:
        """Whether class `first` beats `second`, for features [M] at the acoustic scale."""
        if not self.votes:
            return bool((self.weights[first] - self.weights[second]) @ features >= 0)
        pair = (torch.tensor(sorted((first, second))) == self.pairs.T).all(1)
        return bool(self.weights[pair][0] @ features >= 0) == (first < second)

    def _decode_slots(
        self, model: WordRecognizer, evidence: LatticeEvidence, features: Tensor
    ) -> WordLattice:
        """A slot's segment is that of its likeliest word. The SVMs decide only between two words.

        The lack of a word is no silence, since its frames mostly belong to the words beside it.
        """
        own = evidence.features.gather(1, evidence.classes[:, None])[:, 0] + evidence.levels
        lattice = to_lattice(model, evidence, evidence.language.isfinite(), own, 1.0)
        spans = {tuple(x): i for i, x in enumerate(evidence.spans.tolist())}
        words: list[tuple[str | None, int]] = []
        for best, *others in lattice.confusion_network():
            first, end = (round(x / model.frame_shift) for x in (best.start, best.end))
            if others and best.word and others[0].word and others[0].posterior >= _LEAST_POSTERIOR:
                classes = (self._numbers[x.word] for x in (best, others[0]))
                best = best if self.prefers(features[spans[first, end]], *classes) else others[0]
            reached = words[-1][1] if words else 0
            if best.word is not None:
                if first > reached:
                    words.append((None, first))
                words.append((best.word, max(end, reached + 1)))
        length = int(evidence.times.max())
        if not words or words[-1][1] < length:
            words.append((None, length))
        room = ((x, min(end, length - len(words) + i)) for i, (x, end) in enumerate(words, 1))
        return single_path(model, list(room))


def _renamed(model: WordRecognizer, link: Link, word: str | None) -> Link:
    if word == link.word:
        return link
    frames = round(sum(x.duration for x in link.phones) / model.frame_shift)
    return link._replace(word=word, phones=even_phones(model, word, frames))
