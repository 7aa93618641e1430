"""All segmentations of a recording into the words of a small graph (Zhang 2014, algorithm 3).

    best[t, j] = max over i and d of best[t - d, i] + weight[i, j] + segments[t - d, d, class of j]

That is a `SemiMarkov` search, in which a label j is an arc's class together with its target.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch import forking
from ssvm_torch.errors import InputError
from ssvm_torch.language.automaton import Histories
from ssvm_torch.language.ngrams import END
from ssvm_torch.passes.rivals import RIGHT, SO_FAR, unfold
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.spaces import Segmentation, SemiMarkov
from ssvm_torch.spaces.costs import OverlapCost, cost_terms

_MOST_ARCS = 20_000
_MOST_SCORES = 250_000_000  # of one recording's segments
_NEVER = -1e30  # stands for -inf in a product, where 0 times that would be NaN


class WordGraph(NamedTuple):
    """A arcs and S states. Class 0 is silence, and class i + 1 is word i of the lexicon."""

    sources: Tensor  # [A]
    targets: Tensor  # [A]
    classes: Tensor  # [A]
    weights: Tensor  # [A]
    charged: Tensor  # [A] bool, whether a cost applies
    start: Tensor  # [S], 0 or -inf
    end: Tensor  # [S]

    @classmethod
    def of(cls, model: WordRecognizer) -> Self:
        """The language model, with exact back-off."""
        histories = Histories(model.ngrams)
        silence = model.compiler.silence_probability
        numbers = histories.table.numbers
        words = [
            (model.lexicon.numbers[x] + 1, numbers[y])
            for x, y in model.language.grammar_words.items()
        ]
        states = [histories.start]
        arcs = []
        for source, history in enumerate(states):  # the loop adds the states that it reaches
            if silence:
                arcs.append((source, source, 0, math.log(silence)))
            for kind, word in words:
                weight, reached = histories.step(history, word)
                if weight > -math.inf:
                    if reached not in states:
                        states.append(reached)
                    arcs.append((source, states.index(reached), kind, weight))
            if len(arcs) > _MOST_ARCS:
                raise InputError(
                    f"a search over all segmentations takes a language model of at most "
                    f"{_MOST_ARCS} histories times words; use second_pass=lattices"
                )
        *columns, weights = (torch.tensor(x) for x in zip(*arcs, strict=True))
        end = [histories.step(x, numbers[END])[0] if END in numbers else 0.0 for x in states]
        start = torch.eye(1, len(states))[0].log()
        charged = torch.ones(len(arcs), dtype=torch.bool)
        return cls(*columns, weights, charged, start, torch.tensor(end))  # type: ignore[call-arg]

    def unfolded(self, transcript: Sequence[int], parts: Sequence[int]) -> "WordGraph":
        x = unfold(self.sources, self.targets, self.classes - 1, [0], transcript, parts)
        start = x.starts.float().log()
        end = self.end[x.states] + x.may_end.float().log()
        own = self.classes[x.arcs], self.weights[x.arcs]
        return WordGraph(x.sources, x.targets, *own, ~x.right, start, end)

    def space(
        self, scores: Tensor, costs: Tensor | None, weight: Tensor
    ) -> tuple[SemiMarkov, Tensor]:
        """A space of scores and costs [T, D, M], and its labels' classes. `weight` is the LM's."""
        columns = torch.stack([self.targets, self.classes, self.charged], 1)
        kinds, labels = columns.unique(dim=0, return_inverse=True)
        targets, classes, charged = kinds.T
        check_size(len(scores), scores.shape[1], len(kinds))
        entering = torch.full((len(self.start), len(kinds)), -math.inf)
        entering = entering.index_put((self.sources, labels), weight * self.weights)
        end = self.end[targets]
        end = torch.where(end.isfinite(), weight * end.nan_to_num(neginf=0), end)
        start = (self.start[:, None] + entering).amax(0)
        table = scores if costs is None else torch.cat([scores, scores + costs], 2)
        chosen = classes if costs is None else classes + scores.shape[2] * charged
        picks = torch.nn.functional.one_hot(chosen, table.shape[2]).T.to(table)
        segments = table.clamp_min(_NEVER) @ picks  # far quicker than indexing the last axis
        segments = segments.masked_fill(segments <= _NEVER / 2, -math.inf)
        return SemiMarkov(segments[None], entering[targets], None, start, end), classes


def check_size(frames: int, longest: int, labels: int) -> None:
    if frames * longest * labels > _MOST_SCORES:
        raise InputError(
            f"a recording of {frames} frames is too long for a search over all segmentations; "
            "cut it up, or use second_pass=lattices"
        )


class Recording:
    """One recording's segment scores [T, D, M], which are computed when they are first needed."""

    def __init__(
        self,
        score: Callable[[], Tensor],
        transcript: Sequence[int] = (),
        aligned: Tensor | None = None,
    ) -> None:
        self._score = score
        self.transcript = transcript
        self.aligned = aligned
        self._grad = torch.is_grad_enabled()

    @forking.cached_property
    def scores(self) -> Tensor:
        with torch.set_grad_enabled(self._grad):
            return self._score()

    def costs(self) -> Tensor:
        """[T, D, M], the approximate edit distance from the first pass's alignment (eq. 6.47)."""
        assert self.aligned is not None
        size = self.scores.shape[2]
        space = SemiMarkov(self.scores.detach()[None], torch.zeros(size, size))
        reference = Segmentation(self.aligned[None] // 2, self.aligned[None] % 2 > 0)
        return cost_terms(space, reference, OverlapCost([0]))["segments"][0]


class Found(NamedTuple):
    labels: Tensor  # [B, T], twice the class, plus 1 where a segment begins; -1 past the end
    score: Tensor  # [B]


@dataclass(frozen=True)
class Segmentations:
    """A `SearchSpace`. A reference is None for the recordings' transcripts, or a path's labels."""

    recordings: Sequence[Recording]
    graph: WordGraph
    language_weight: Tensor
    parts: tuple[int, ...] = ()  # to unfold the graph into
    margin: Any = 0.0
    path: Tensor | None = None

    def viterbi(self) -> Found:
        labels = []
        scores = []
        for space, classes in self._spaces():
            path = space.viterbi()
            codes = 2 * classes[path.labels[0]] + path.starts[0]
            labels.append(codes.where(path.labels[0] >= 0, -1))
            scores.append(path.score)
        return Found(pad_sequence(labels, True, -1), torch.cat(scores))

    def log_partition(self) -> Tensor:
        return torch.cat([space.log_partition() for space, _ in self._spaces()])

    def restrict(self, reference: Tensor | None) -> Self:
        path = self.path if reference is None else reference
        return dataclasses.replace(self, parts=(RIGHT,), path=path)

    def augment(self, reference: Tensor | None, margin: Any = 1.0, cost: Any = None) -> Self:
        if cost is not None:
            raise InputError("second_pass=segmentations has a cost of its own, and takes no other")
        return dataclasses.replace(self, parts=self.parts or (RIGHT, SO_FAR), margin=margin)

    def _spaces(self) -> list[tuple[SemiMarkov, Tensor]]:
        spaces = []
        for i, recording in enumerate(self.recordings):
            graph = self.graph
            scores = recording.scores
            if self.parts:
                graph = graph.unfolded(recording.transcript, self.parts)
            if self.path is not None:
                scores = scores + _only(self.path[i, : len(scores)], scores)
            costs = self.margin * recording.costs() if SO_FAR in self.parts else None
            spaces.append(graph.space(scores, costs, self.language_weight))
        return spaces


def _only(labels: Tensor, like: Tensor) -> Tensor:
    """[T, D, M], 0 at the segments of a path and -inf elsewhere."""
    firsts = (labels % 2).nonzero()[:, 0]
    sizes = firsts.diff(append=torch.tensor([len(labels)]))
    mask = torch.full_like(like, -math.inf)
    return mask.index_put_((firsts, sizes - 1, labels[firsts] // 2), mask.new_zeros(()))
