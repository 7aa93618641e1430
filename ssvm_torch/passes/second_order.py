"""Keshet's (2007) segmental model. The first pass serves as its frame classifier.

`weights` holds one for each acoustic feature (eq. 10 to 13), and a last for the graph's own score:

    0 to 3   the distance between the frames 1 to 4 before and after each boundary
    4        the classifier's log posterior of each frame's state, on a phone's best path
    5        the log density of each phone's duration
    6        the squared change in speaking rate from one phone to the next
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ssvm_torch.corpora import Utterance
from ssvm_torch.errors import InputError
from ssvm_torch.features.maps import frames_at
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.language.topology import steps_within
from ssvm_torch.ops.second_order import SecondOrderProblem
from ssvm_torch.passes.evidence import for_training
from ssvm_torch.passes.networks import (
    Arcs,
    PhoneNetwork,
    SegmentPath,
    in_order,
)
from ssvm_torch.passes.ngram_features import NgramFeatures
from ssvm_torch.passes.phone_network import nearest_alignment
from ssvm_torch.passes.phone_scores import Frames, OrderedStates, PooledStates
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.second_pass import Case, Evidence, FirstPassOutput, SecondPass
from ssvm_torch.scorers import KernelExpansion
from ssvm_torch.spaces import Chain
from ssvm_torch.spaces.checks import check_amount, check_choice
from ssvm_torch.spaces.editing import with_default_cost
from ssvm_torch.spaces.edits import edit_distance

_CLASSIFIER, _DURATION, _RATE, _GRAPH = range(4, 8)
_MAX_DURATION = 40

_Found = tuple[list[tuple[int, int]], float] | None  # each segment's arc and end, and the score


@dataclass(frozen=True)
class PosteriorEvidence(Evidence):
    posteriors: Tensor  # [T, W], in logs, of each state; if pooled, of each `PhoneNetwork` class
    reference: SegmentPath | None = None  # for training
    given: Tensor | None = None  # [U], the labelled ends, where the reference only lies near them

    def to_tensors(self) -> dict[str, Tensor]:
        return super().to_tensors() | (self.reference._asdict() if self.reference else {})

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> Self:
        path = dict(tensors)
        posteriors = path.pop("posteriors")
        given = path.pop("given", None)
        return cls(posteriors, SegmentPath(**path) if path else None, given)


class _Scoring(NamedTuple):
    """The weights and the limits of one search."""

    weights: Tensor  # [8]
    ngrams: Tensor  # as `NgramFeatures.table`
    ngram_weights: Tensor
    max_duration: int
    beam: float
    max_active: int


def _untrained_weights() -> Tensor:
    return torch.zeros(8).index_fill(0, torch.tensor([_CLASSIFIER, _GRAPH]), 1)


class SecondOrderModel(SecondPass):
    """Searches again with scores for boundaries, durations and speaking rate (Keshet 2007).

    It is second-order because the change in speaking rate ties each phone to the one before. Its
    other features are the first pass's log posteriors, the graph's weights and n-gram counts.
    Untrained, it uses the posteriors and the graph alone, and so repeats an HMM's result.

    `ssvm train second_pass=second_order` trains it, with an online learner. An edit distance does
    not split over segments, so each update is against the one path that the plain search finds.

    Args:
        model: The first pass, a word or phone recogniser whose scorer gives frame scores.
            `set_second_pass` passes it for you.
        task: "recognize" is trained on the edit distance. "align", for a phone model, is given the
            phones, and is trained on the number of misplaced boundaries.
        max_duration: In frames. A longer phone has the duration score and the rate of this length.
        ngram_order: The longest n-grams of the training transcripts that get weights.
        tolerance: With "align", by how many frames a boundary may be off at no cost.
        kernel: Arguments of a `KernelExpansion` over the frames, such as `{"kernel": "rbf"}`. Its
            scores are added to the linear ones (7.1).
        beam: How far below the best a partial path may score and still be extended.
        max_active: The most partial paths that the search keeps at a frame.
        states: "ordered" scores a phone by the best path through its HMM. "pooled" adds up its
            states' posteriors at each frame, and allows no phone longer than `max_duration`.

    Example:
        >>> import ssvm_torch as ssvm
        >>> model = ssvm.load("runs/words")
        >>> first = model.transcribe("speech.wav")
        >>> model.set_second_pass({"_target_": "ssvm_torch.passes.SecondOrderModel"})
        >>> model.second_pass.weights.tolist()  # 4 distances, posteriors, duration, rate, graph
        [0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 1.0]
        >>> model.transcribe("speech.wav").phones == first.phones
        True
    """

    evidence_class = PosteriorEvidence
    online = True
    added_later = ("states",)
    means: Tensor
    deviations: Tensor
    pauses: Tensor

    def __init__(
        self,
        model: Recognizer,
        task: str = "recognize",
        max_duration: int = _MAX_DURATION,
        ngram_order: int = 2,
        tolerance: int = 1,
        kernel: dict[str, Any] | None = None,
        beam: float = 10.0,
        max_active: int = 150,
        states: str = "ordered",
    ) -> None:
        super().__init__()
        tasks = ("recognize",) if model.units == "words" else ("recognize", "align")
        self.selects = check_choice("task", task, tasks) == "recognize"
        self.max_duration = check_amount("max_duration", max_duration, whole=True)
        self.tolerance = check_amount("tolerance", tolerance, zero=True, whole=True)
        self.beam = check_amount("beam", beam)
        self.max_active = check_amount("max_active", max_active, whole=True)
        self._network: tuple[Any, PhoneNetwork] | None = None
        self.ordered = check_choice("states", states, ("ordered", "pooled")) == "ordered"
        self._phones = OrderedStates() if self.ordered else PooledStates()
        # Such a model's weights suit aligning alone, so its references and decoding are the HMM's.
        self._refines_hmm = self.ordered and not self.selects
        self.completed_settings = {"states": states}
        size = len(model.searcher.phones)
        self.weights = nn.Parameter(_untrained_weights())
        self.ngrams = NgramFeatures(check_amount("ngram_order", ngram_order, zero=True, whole=True))
        self.ngrams.weights.data[0] = -model.insertion_penalty
        width = model.front_end.output_size
        self.kernel = None if kernel is None else KernelExpansion(width, size, **kernel)
        self.register_buffer("means", torch.full((size,), 8.0))
        self.register_buffer("deviations", torch.full((size,), 4.0))
        self.register_buffer("pauses", torch.zeros(size, dtype=torch.bool))  # seen to last longer

    def network(self, model: Recognizer) -> PhoneNetwork:
        language = getattr(model, "language", None)  # a new language model brings a new one
        if self._network is None or self._network[0] is not language:
            self._network = language, self._phones.network(model)
        return self._network[1]

    def evidence_settings(self) -> list[Any]:
        return ["second order", self.ordered, None if self.selects else self.tolerance]

    def lattice_features(
        self, model: Recognizer, output: FirstPassOutput, utterance: Utterance | None = None
    ) -> PosteriorEvidence:
        network = self.network(model)
        scaled = output.emissions * model.acoustic_scale
        if scaled.dim() != 2:
            raise InputError("second_pass needs a model.scorer that gives frame scores")
        reference = None if utterance is None else network.reference(output.emissions, utterance)
        posteriors = self._phones.posteriors(network, scaled)
        if reference is None or not self._refines_hmm:
            return PosteriorEvidence(posteriors, reference)
        nearest = nearest_alignment(model, output.emissions, reference, self.tolerance)  # type: ignore[arg-type]
        return PosteriorEvidence(posteriors, nearest, given=reference.ends)

    @torch.no_grad()
    def prepare(self, model: Recognizer, evidence: Iterable[PosteriorEvidence]) -> None:
        paths = [for_training(x.reference) for x in evidence]
        self.ngrams.fit(_words(x) for x in paths)
        self.ngrams.weights[0] = -model.insertion_penalty
        phones = self.network(model).phones[torch.cat([x.classes for x in paths])]
        sizes = torch.cat([x.sizes() for x in paths]).float()
        sizes = self._phones.durations(sizes, self.max_duration)
        self.pauses[phones[sizes > self.max_duration]] = True
        moments = torch.stack([torch.ones_like(sizes), sizes, sizes.square()], 1)
        counts, sums, squares = (
            (moments.mean(0).repeat(len(self.means), 1)).index_add(0, phones, moments).T
        )
        self.means.copy_(sums / counts)
        self.deviations.copy_((squares / counts - self.means.square()).clamp_min(0.25).sqrt())

    def space_and_reference(self, model: Recognizer, batch: Sequence[Case]) -> tuple[Chain, Tensor]:
        """For each case, one choice: between the reference, and the best path with its cost."""
        network = self.network(model)
        scores = []
        costs = []
        for case in batch:
            frames = self._frames(model, case)
            reference = for_training(case.evidence.reference)
            if self.selects:
                found = self._search(network, network.arcs, frames)
                hypothesis = reference if found is None else network.path(network.arcs, found[0])
                costs.append(
                    edit_distance(*(self._tokens(model, x) for x in (reference, hypothesis)))
                )
            else:
                aligned = self._align(network, network.phones[reference.classes], frames)
                hypothesis, ends = aligned or (reference, reference.ends)
                given = reference.ends if case.evidence.given is None else case.evidence.given
                costs.append(int(((ends - given).abs() > self.tolerance).sum()))
                reference, hypothesis = (
                    x._replace(words=torch.full_like(x.words, -1), language=torch.zeros(()))
                    for x in (reference, hypothesis)
                )
            paths = self._split(network, reference), hypothesis
            scores.append(torch.stack([self.score(network, frames, x) for x in paths]))
        space = Chain(torch.stack(scores)[:, None], torch.zeros(2, 2))
        space = with_default_cost(space, emissions=torch.tensor([[[0.0, x]] for x in costs]))
        return space, torch.zeros(len(batch), 1, dtype=torch.int64)

    def decode(self, model: Recognizer, case: Case, whole: bool = False) -> WordLattice | None:
        network = self.network(model)
        if self._refines_hmm:
            found = self._search_as_hmm(model, case.evidence.posteriors.float())
        else:
            found = self._search(network, network.arcs, self._frames(model, case))
        if found is None:
            return None
        path = network.path(network.arcs, found[0])
        return network.to_lattice(path, found[1], model.frame_shift)

    def align(self, model: Recognizer, output: FirstPassOutput, labels: Tensor) -> list[int] | None:
        frames = self._frames(model, Case(output.features, self.lattice_features(model, output)))
        found = self._align(self.network(model), labels, frames)
        return found and [0, *found[1][:-1].tolist()]

    def score(self, network: PhoneNetwork, frames: Frames, path: SegmentPath) -> Tensor:
        """What the search maximises, differentiably."""
        sizes = path.sizes()
        phones = network.phones[path.classes]
        labels = path.classes.repeat_interleave(sizes)
        total = frames.emissions.gather(1, labels[:, None]).sum()
        total = total + frames.boundaries[path.ends[:-1]].sum() + self.ngrams(_words(path))
        # No alignment beats the HMM's on this feature, so updates would drive its weight to 0.
        weight = self.weights[_CLASSIFIER] if self.selects else self.weights[_CLASSIFIER].detach()
        total = total + weight * self._phones.within_phones(network, frames, path)
        durations, rates = self._timing(self._phones.durations(sizes, self.max_duration), phones)
        rest = torch.stack([durations.sum(), rates.diff().square().sum(), path.language])
        return total + self.weights[_DURATION:] @ rest

    def _timing(self, sizes: Tensor, phones: Tensor) -> tuple[Tensor, Tensor]:
        """Log densities and speaking rates."""
        means = self.means[phones]
        deviations = self.deviations[phones]
        spread = (deviations * math.sqrt(2 * math.pi)).log()
        return -((sizes - means) / deviations).square() / 2 - spread, sizes / means

    def _frames(self, model: Recognizer, case: Case[PosteriorEvidence]) -> Frames:
        x = model.normalize(case.features[None, :: model.stride])
        before = frames_at(x, (-1, -2, -3, -4))
        after = frames_at(x, (1, 2, 3, 4))
        distances = (torch.cat(before) - torch.cat(after)).norm(dim=2) / math.sqrt(x.shape[2])
        network = self.network(model)
        boundaries = self.weights[:_CLASSIFIER] @ distances
        posteriors = case.evidence.posteriors.float()
        frames = self._phones.frames(network, posteriors, boundaries, self.weights[_CLASSIFIER])
        if self.kernel is None:
            return frames
        return frames._replace(emissions=frames.emissions + self.kernel(x)[0][:, network.phones])

    def _search(
        self, network: PhoneNetwork, arcs: Arcs, frames: Frames, widening: int = 1
    ) -> _Found:
        """With the trained weights."""
        scoring = _Scoring(
            weights=self.weights,
            ngrams=self.ngrams.table,
            ngram_weights=self.ngrams.weights,
            max_duration=self.max_duration,
            beam=self.beam,
            max_active=self.max_active,
        )
        return self._search_with(scoring, network, arcs, frames, widening)

    def _search_as_hmm(self, model: Recognizer, posteriors: Tensor) -> _Found:
        """With the untrained weights, which give the first pass's result."""
        scoring = _Scoring(
            weights=_untrained_weights(),
            ngrams=self.ngrams.table[:1],  # the n-gram that stands for any word
            ngram_weights=-model.insertion_penalty.view(1),
            max_duration=_MAX_DURATION,
            beam=2 * self.beam,
            max_active=4 * self.max_active,
        )
        network = self.network(model)
        boundaries = torch.zeros(len(posteriors))
        frames = self._phones.frames(network, posteriors, boundaries, scoring.weights[_CLASSIFIER])
        return self._search_with(scoring, network, network.arcs, frames)

    @torch.no_grad()
    def _search_with(
        self,
        scoring: _Scoring,
        network: PhoneNetwork,
        arcs: Arcs,
        frames: Frames,
        widening: int = 1,
    ) -> _Found:
        """If no path ends, the beam is widened, as in the first pass's decoder."""
        lengths = torch.arange(1, scoring.max_duration + 1)[:, None]
        durations, rates = self._timing(lengths, network.phones)
        weights, start, end = (
            torch.where(x.isfinite(), scoring.weights[_GRAPH] * x, x)
            for x in (arcs.weights, arcs.start, arcs.end)
        )
        problem = SecondOrderProblem(
            arcs=torch.stack([arcs.sources, arcs.targets, arcs.classes, arcs.words], 1),
            weights=weights,
            start=start,
            end=end,
            emissions=frames.emissions,
            boundaries=frames.boundaries,
            durations=scoring.weights[_DURATION] * durations,
            rates=rates,
            ngrams=scoring.ngrams,
            ngram_weights=scoring.ngram_weights,
        )
        problem = self._phones.complete(problem, network, frames, scoring.weights[_CLASSIFIER])
        for factor in (widening, 4 * widening, math.inf):
            limits = scoring.beam * factor, scoring.max_active * int(min(factor, 16))
            found, score = problem.search(scoring.weights[_RATE].item(), *limits)
            if found:
                return found, score
        return None

    def _align(
        self, network: PhoneNetwork, classes: Tensor, frames: Frames
    ) -> tuple[SegmentPath, Tensor] | None:
        """The best path through `classes`, and where each of them ends."""
        pauses = self.pauses[network.phones[classes]]
        for repeats in (pauses, torch.ones_like(pauses)):
            arcs = in_order(classes, repeats)
            if found := self._search(network, arcs, frames, widening=10):
                path = network.path(arcs, found[0])
                taken = [arc for arc, _ in found[0]]
                return path, path.ends[arcs.sources[taken] != arcs.targets[taken]]
        return None

    def _split(self, network: PhoneNetwork, path: SegmentPath) -> SegmentPath:
        """Cuts a pause that is too long for the search evenly. Only its last piece ends a word."""
        sizes = path.sizes()
        pieces = torch.where(
            self.pauses[network.phones[path.classes]], -(-sizes // self.max_duration), 1
        )
        classes, ends, words, sizes, counts = (
            x.repeat_interleave(pieces)
            for x in (path.classes, path.ends, path.words, sizes, pieces)
        )
        later = counts - 1 - steps_within(pieces)
        ends = ends - later * sizes // counts
        words = torch.where(later > 0, -1, words)
        return SegmentPath(classes, ends, words, path.language)

    def _tokens(self, model: Recognizer, path: SegmentPath) -> list[str]:
        names = self.network(model).word_names()
        return model.tokens([names[i] for i in _words(path)])


def _words(path: SegmentPath) -> list[int]:
    return path.words[path.words >= 0].tolist()
