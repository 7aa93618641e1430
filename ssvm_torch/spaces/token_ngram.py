"""An n-gram of a CTC network's tokens, which gives it lattice-free rivals (Xiang and Ou 2019).

It is interpolated as by Witten and Bell (1991, method C), so no sequence is impossible.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ssvm_torch.devices import resident
from ssvm_torch.ops.prefix_search import DenseNgram
from ssvm_torch.spaces import checks
from ssvm_torch.spaces.references import Transcript
from ssvm_torch.spaces.wildcards import refuse_wildcard

_ARCS = 100_000  # by default, of the histories of more than one token

History = tuple[int, ...]


class Automaton(NamedTuple):
    """H histories over C labels. The further label C is the edge of a sequence.

    History 0 is the empty one, and history 1 + c is the label c alone.
    """

    scores: Tensor  # [H, C + 1], of each label after each history
    following: Tensor  # [H, C + 1], the history after that
    last: Tensor  # [H], the label with which each ends


class CtcGraph(NamedTuple):
    """As `Graph` takes it. It has one path for each labelling of the frames."""

    arcs: Tensor
    weights: Tensor
    start: Tensor
    end: Tensor


class TokenNgram:
    """A small language model of tokens, for `Ctc(logits, rivals=...)`. Make one with `estimate`.

    A network that is trained under it learns to beat the sequences that the language makes likely,
    and no longer all sequences alike. It is never changed, and can be pickled.

    Args:
        automaton: The tables that `estimate` makes.
        order: The length of its longest n-grams.
        seen: The labels that the sequences held.

    Attributes:
        order: The length of its longest n-grams.
        num_labels: How many outputs the network has, the blank among them.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> rivals = ssvm.TokenNgram.estimate([[1, 2], [1, 2, 2]], num_labels=3)
        >>> space = ssvm.Ctc(torch.zeros(1, 2, 3), rivals=rivals)
        >>> space.collapse(space.viterbi())  # the network has no opinion
        [[1, 2]]
    """

    def __init__(self, automaton: Automaton, order: int, seen: frozenset[int]) -> None:
        self.order = order
        self.num_labels = automaton.scores.shape[1] - 1
        self._automaton = automaton
        self._seen = seen
        self._graphs: dict[tuple[int, torch.dtype, torch.device], CtcGraph] = {}

    @classmethod
    def estimate(
        cls,
        sequences: Iterable[Sequence[int] | Tensor],
        num_labels: int,
        order: int = 3,
        *,
        histories: int | None = None,
        weight: float = 1.0,
    ) -> Self:
        """Counts the n-grams of some transcripts, which are usually those of the training set.

        Args:
            sequences: The labels of each transcript, without blanks or padding.
            num_labels: How many outputs the network has, the blank among them.
            order: The length of the longest n-grams.
            histories: How many histories of more than one token to keep, of which it takes the
                commonest. A search takes time in proportion to `(num_labels + histories) *
                num_labels`. By default, 100,000 divided by `num_labels`.
            weight: Multiplies the log probabilities.

        Returns:
            The n-gram.

        Example:
            >>> import ssvm_torch as ssvm
            >>> ssvm.TokenNgram.estimate([[1, 2], [2]], num_labels=3, order=2)
            TokenNgram(num_labels=3, order=2, histories=0)
        """
        checks.check_count("num_labels", num_labels)
        checks.check_count("order", order)
        checks.check_amount("weight", weight, zero=True)
        if histories is None:
            histories = _ARCS // num_labels
        checks.check_amount("histories", histories, zero=True, whole=True)
        counts = _count(sequences, num_labels, order)
        longer = sorted((x for x in counts if len(x) > 1), key=len)
        # A history is never commoner than its parts, so these are kept with it.
        kept = sorted(longer, key=lambda x: -counts[x].total())[:histories]
        automaton = _automaton(counts, sorted(kept, key=len), num_labels)
        weighted = automaton._replace(scores=weight * automaton.scores)
        return cls(weighted, order, frozenset(counts[()]))

    def score(self, transcript: Transcript) -> Tensor:
        """Gives what the n-gram adds to each path that spells a transcript.

        Args:
            transcript: B label sequences.

        Returns:
            [B] in float64, the weighted log probability of each one's labels and of its end.

        Example:
            >>> import torch
            >>> import ssvm_torch as ssvm
            >>> rivals = ssvm.TokenNgram.estimate([[1, 2]], num_labels=3, order=2)
            >>> scores = rivals.score(ssvm.Transcript(torch.tensor([[1, 2], [2, 1]])))
            >>> scores.exp().round(decimals=3).tolist()
            [0.269, 0.003]
        """
        refuse_wildcard(transcript, "an n-gram")
        given = transcript.labels
        labels = checks.check_indices("reference.labels", given, "BU", {}, given)
        width = labels.shape[1]
        lengths = checks.check_lengths("reference.lengths", transcript.lengths, width, labels)
        places = torch.arange(width + 1, device=labels.device)
        edge = self.num_labels
        text = pad(labels, (0, 1)).where(places < lengths[:, None], 0)
        known = text.clamp(0, edge - 1)
        if checks.readable(text) and (wrong := text[known != text]).numel():
            raise ValueError(f"reference.labels holds {wrong[0]}, but there are {edge} labels")
        text = known.where(places < lengths[:, None], edge)
        scores, following, _ = (resident(x, labels.device) for x in self._automaton)
        history = torch.zeros_like(text)
        for back in range(self.order - 1, 0, -1):
            history = following[history, pad(text, (back, 0), value=edge)[:, : width + 1]]
        return scores[history, text].where(places <= lengths[:, None], 0).sum(1)

    def _graph(self, blank: int, like: Tensor) -> CtcGraph:
        """In the dtype of `like`, and on its device."""
        if blank in self._seen:
            raise ValueError(f"rivals was estimated from sequences that hold the blank, {blank}")
        key = blank, like.dtype, like.device
        if checks.traced(like):
            return _ctc_graph(self._automaton, *key)
        if key not in self._graphs:
            with torch.inference_mode(False):  # training may use what validation has made
                self._graphs[key] = _ctc_graph(self._automaton, *key)
        return self._graphs[key]

    def _dense(self) -> DenseNgram:
        scores, following, _ = self._automaton
        return DenseNgram(scores.numpy(), following.numpy(), start=1 + self.num_labels)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_graphs": {}}

    def __repr__(self) -> str:
        longer = len(self._automaton.last) - self.num_labels - 2
        return f"TokenNgram(num_labels={self.num_labels}, order={self.order}, histories={longer})"


def _count(sequences: Iterable[Any], edge: int, order: int) -> dict[History, Counter[int]]:
    """The labels that follow each history. A history has the edge at most once, at its start."""
    ngrams = Counter[History]()
    for i, sequence in enumerate(sequences):
        text = [*[edge] * (order - 1), *_labels(sequence, edge, f"sequences[{i}]"), edge]
        ngrams.update(zip(*(text[k:] for k in range(order)), strict=False))
    if not ngrams:
        raise ValueError("sequences is empty")
    counts = defaultdict[History, Counter[int]](Counter)
    for (*history, label), count in ngrams.items():
        for first in range(max(history.count(edge) - 1, 0), order):
            counts[tuple(history[first:])][label] += count
    return dict(counts)


def _labels(sequence: Any, num_labels: int, name: str) -> list[int]:
    labels = sequence.tolist() if hasattr(sequence, "tolist") else sequence
    if not isinstance(labels, Sequence) or isinstance(labels, str):
        raise TypeError(f"{name} must be a list of labels, not {type(labels).__name__}")
    for x in labels:
        if not hasattr(x, "__index__") or not 0 <= x < num_labels:
            raise ValueError(f"{name} holds {x!r}, which is no label from 0 to {num_labels - 1}")
    return list(map(int, labels))


def _automaton(counts: dict[History, Counter[int]], longer: list[History], edge: int) -> Automaton:
    """`longer` has the histories of several labels, the shorter ones first."""
    histories = [(), *((x,) for x in range(edge + 1)), *longer]
    numbers = {x: i for i, x in enumerate(histories)}
    shares = torch.full((len(histories), edge + 1), 1 / (edge + 1), dtype=torch.float64)
    following = torch.zeros_like(shares, dtype=torch.int64)
    for history, i in numbers.items():
        if history:
            following[numbers[history[:-1]], history[-1]] = i
    for history, i in numbers.items():
        shorter = numbers[history[1:]]
        following[i] = following[i].where(following[i] > 0, following[shorter])
        shares[i] = shares[shorter]
        if after := counts.get(history):
            shares[i] *= len(after)
            shares[i, list(after)] += shares.new_tensor(list(after.values()))
            shares[i] /= after.total() + len(after)
    last = following.new_tensor([x[-1] if x else edge for x in histories])
    return Automaton(shares.log(), following, last)


def _ctc_graph(ngram: Automaton, blank: int, dtype: torch.dtype, device: torch.device) -> CtcGraph:
    """A history has three states: within its last token, in a blank after it, and a junction.

    Each arc has a twin that leads to the junction, which a path takes if its next frame begins
    another token than the last. So the arcs of all those tokens leave only that one state.
    """
    count, edge = len(ngram.last), ngram.scores.shape[1] - 1
    within = torch.arange(count, device="cpu")
    in_blank, junction = within + count, within + 2 * count
    tokens = torch.arange(edge, device="cpu").expand(count, -1)
    sources = torch.where(tokens == ngram.last[:, None], in_blank[:, None], junction[:, None])
    blanks = torch.full_like(within, blank)
    moves = [
        (sources, ngram.following[:, :-1], tokens.where(tokens != blank, -1)),
        (within, within, ngram.last.where(ngram.last != edge, -1)),
        (within, in_blank, blanks),
        (in_blank, in_blank, blanks),
    ]
    source, target, label = (torch.cat([x.flatten() for x in y]) for y in zip(*moves, strict=True))
    twins = [torch.stack([source, x, label], 1) for x in (target, junction[target % count])]
    weights = pad(ngram.scores[:, :-1].flatten(), (0, 3 * count)).repeat(2)
    start = torch.where(within == 1 + edge, 0.0, -math.inf).repeat(2)
    start = pad(start, (count, 0), value=-math.inf)
    end = pad(ngram.scores[:, -1].repeat(2), (0, count), value=-math.inf)
    scores = (x.to(device, dtype) for x in (weights, start, end))
    return CtcGraph(torch.cat(twins).to(device), *scores)
