"""Connectionist temporal classification as a search space (Graves et al. 2006, eq. 2 and 3)."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ssvm_torch import ops
from ssvm_torch.ops import prefix_search, routing
from ssvm_torch.spaces import checks
from ssvm_torch.spaces.costs import Terms
from ssvm_torch.spaces.references import Path, Reference, Segmentation, Transcript
from ssvm_torch.spaces.space import Space
from ssvm_torch.spaces.token_ngram import TokenNgram
from ssvm_torch.spaces.wildcards import has_wildcard

_LARGE = 1 << 23  # values; from 32 MB, the allocator keeps no memory between calls


def check_blank(blank: Any) -> int:
    if not isinstance(blank, (int, numbers.Integral)) or isinstance(blank, bool):
        raise TypeError(f"blank must be an integer, not {type(blank).__name__}")
    return int(blank)


def blank_among(blank: Any, size: int, name: str) -> int:
    """The blank's number among the `size` labels of the scores that are called `name`."""
    if not -size <= check_blank(blank) < size:
        raise ValueError(f"blank is {blank}, but {name} has {size} labels")
    return int(blank) % size


def check_rivals(rivals: Any) -> TokenNgram | None:
    if rivals is not None and not isinstance(rivals, TokenNgram):
        raise TypeError(f"rivals must be a TokenNgram, not {type(rivals).__name__}")
    return rivals


class Sequences(NamedTuple):
    """Label sequences, best first."""

    labels: Tensor  # [B, n, U], padded with -1
    lengths: Tensor  # [B, n]
    score: Tensor  # [B, n]


class Ctc(Space):
    """CTC: all labellings of the frames, where one of the labels is a blank.

        score(y) = sum_t emissions[t, y_t]

    A path collapses to a label sequence: repeats are merged, and then blanks are dropped. A
    `Transcript` picks the paths that collapse to it, so `cml_loss(Ctc(x), transcript)` is the CTC
    loss of `x.log_softmax(-1)`. A transcript may be empty, and must not hold the blank. Its `split`
    is ignored. Searches are O(T C), and O(T U) along a transcript of U labels.

    A path's `labels` are those of the frames, blanks included. `collapse` and `token_spans` give
    the label sequence that it stands for.

    With `rivals`, each path also has the n-gram's score of its label sequence. `cml_loss` is then
    lattice-free MMI. A search over all paths is O(T C H), for an n-gram of H histories.

    Args:
        emissions: [B, T, C], the score of each of C labels, the blank among them, at each of T
            frames. Logits and log-probabilities give the same losses.
        lengths: [B], the frames of each sequence. By default, T. Nothing past a length is read.
        blank: Which label is the blank. A negative one counts from the end.
        rivals: An n-gram of the C labels.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> space = ssvm.Ctc(torch.zeros(1, 3, 2))
        >>> twice = ssvm.Transcript(torch.tensor([[1, 1]]))
        >>> space.restrict(twice).viterbi().labels  # a doubled label needs a blank between
        tensor([[1, 0, 1]])
        >>> ssvm.cml_loss(space, twice).exp()  # that is one path of eight
        tensor(8.)
    """

    _search = "ctc"
    _rivals: TokenNgram | None = None  # with them, the paths are those of their graph

    def __init__(
        self,
        emissions: Tensor,
        lengths: checks.Lengths = None,
        blank: int = 0,
        rivals: TokenNgram | None = None,
    ) -> None:
        if not checks.are_usual_emissions(emissions):
            given = {"emissions": (emissions, "BTC")}
            emissions = checks.check_scores(given, ["emissions"])[0]["emissions"]
        super().__init__({"emissions": emissions}, lengths)
        batch, _, size = emissions.shape
        self._blank = blank_among(blank, size, "emissions")
        self._parts["blank"] = emissions.new_full((batch,), self._blank, dtype=torch.int64)
        if (rivals := check_rivals(rivals)) is not None:
            if rivals.num_labels != size:
                raise ValueError(f"rivals has {rivals.num_labels} labels, but emissions {size}")
            graph = rivals._graph(self._blank, self._emissions)
            self._given |= {"weights": graph.weights, "start": graph.start, "end": graph.end}
            self._parts["arcs"] = graph.arcs[None]
            self._search, self._rivals = "arcs", rivals

    def restrict(self, reference: Reference) -> Self:
        """Keeps the paths that agree with a reference.

        `space.restrict(transcript).viterbi()` is forced alignment.

        Args:
            reference: A `Transcript`, which has no blanks; or anything else that a `Chain` takes.

        Returns:
            A `Ctc`.

        Example:
            >>> import torch
            >>> import ssvm_torch as ssvm
            >>> space = ssvm.Ctc(torch.zeros(1, 2, 2))
            >>> space.restrict(ssvm.Transcript(torch.tensor([[1]]))).log_partition().exp()
            tensor([3.])
        """
        if self._rivals is None or not isinstance(reference, Transcript) or has_wildcard(reference):
            return super().restrict(reference)
        # Its paths all have one n-gram score, of which each frame can take an equal share.
        space = self._without_rivals().restrict(reference)
        spelt = Transcript(space._parts["transcript"], space._parts["transcript_lengths"])
        share = self._rivals.score(spelt) / self.lengths.clamp_min(1)
        return space._plus({"emissions": share[:, None, None]})

    def _without_rivals(self) -> Self:
        space = self._with()
        space._given = {"emissions": self._emissions}
        space._parts.pop("arcs", None)
        space._search, space._rivals = "ctc", None
        return space

    def _divergence(self, other: Space, relative: bool) -> Tensor:
        if not isinstance(other, Ctc) or (self._rivals is None) == (other._rivals is None):
            return super()._divergence(other, relative)
        if "transcript" not in self._parts:
            raise ValueError("other must have the same paths, but only one of the two has rivals")
        spelt = Transcript(self._parts["transcript"], self._parts["transcript_lengths"])
        within = super()._divergence(other.restrict(spelt), relative)
        return torch.where(self._log_sum().isneginf(), within, within - other.log_prob(spelt))

    def best_sequences(self, n: int, beam: int | None = None) -> Sequences:
        """Finds the n most probable distinct label sequences, by prefix beam search on the CPU.

        The search can miss a sequence if the beam cannot hold every prefix. The scores of those
        that it finds are exact.

        Args:
            n: How many.
            beam: The most prefixes that are kept after each frame, at least n. By default, 100
                more than 2 n.

        Returns:
            `labels` [B, n, U], padded with -1; their `lengths` [B, n]; and `score` [B, n], each
            one's differentiable log probability, summed over all its paths. The best comes first.
            The score is -inf where there are no more sequences.

        Example:
            >>> import torch
            >>> import ssvm_torch as ssvm
            >>> space = ssvm.Ctc(torch.tensor([[[0.6, 0.4], [0.6, 0.4]]]).log())
            >>> found = space.best_sequences(2)  # the best path is two blanks
            >>> found.labels.tolist(), found.score.exp()
            ([[[1], [-1]]], tensor([[0.6400, 0.3600]]))
        """
        checks.check_count("n", n)
        if beam is not None and checks.check_count("beam", beam) < n:
            raise ValueError(f"beam must be at least n, which is {n}, not {beam}")
        if "transcript" in self._parts:
            raise ValueError("the space is restricted to a Transcript, which is its only sequence")
        labels, lengths, missing = self._search_prefixes(n, beam)
        totals = [self.log_prob(Transcript(labels[:, i], lengths[:, i])) for i in range(n)]
        score = torch.stack(totals, 1)
        score = score.masked_fill(missing & ~score.isnan(), -math.inf)
        score, order = score.sort(dim=1, descending=True, stable=True)
        labels = labels.gather(1, order[..., None].expand_as(labels))
        return Sequences(labels, lengths.gather(1, order), score)

    def _best_labels(self, n: int, beam: int | None = None) -> list[list[list[int]]]:
        """Up to n label sequences for each sequence, in about the order of their probabilities."""
        scores = self._emissions.detach()
        if "reference" in self._parts:
            scores = scores + self._hamming(self._parts["reference"], self._margin)
        log_probs = scores.log_softmax(2).nan_to_num(-math.inf, neginf=-math.inf)
        ngram = None if self._rivals is None else self._rivals._dense()
        lengths, beam = self.lengths.tolist(), beam or 2 * n + 100
        return prefix_search.best_labels(log_probs, lengths, self._blank, n, beam, ngram)

    def _search_prefixes(self, n: int, beam: int | None) -> tuple[Tensor, Tensor, Tensor]:
        """The labels [B, n, U], their lengths [B, n], and where [B, n] no sequence was found."""
        found = self._best_labels(n, beam)
        device = self._emissions.device
        longest = max((len(x) for row in found for x in row), default=0)
        labels = torch.full((len(found), n, longest), -1, device="cpu")
        missing = torch.ones(len(found), n, dtype=torch.bool, device="cpu")
        for b, row in enumerate(found):
            missing[b, : len(row)] = False
            for i, sequence in enumerate(row):
                labels[b, i, : len(sequence)] = labels.new_tensor(sequence)
        labels = labels.to(device)
        return labels, (labels >= 0).sum(2), missing.to(device)

    def collapse(self, path: Segmentation | Tensor) -> list[Any]:
        """Turns paths into label sequences: merges repeats, and then drops the blanks.

        Args:
            path: What `viterbi`, `nbest` or `sample` found, or frame labels [B, T] or [B, n, T],
                negative past the lengths.

        Returns:
            A list of labels for each sequence, or n of them if the paths have that axis.

        Example:
            >>> import torch
            >>> import ssvm_torch as ssvm
            >>> space = ssvm.Ctc(torch.eye(3)[None, [2, 2, 0, 2, 1]])
            >>> space.collapse(space.viterbi())
            [[2, 2, 1]]
        """
        return _for_rows(path, lambda row: [label for label, _, _ in self._spans(row)])

    def token_spans(self, path: Segmentation | Tensor) -> list[Any]:
        """Finds the frames that each label of the collapsed sequences takes.

        With the path `space.restrict(transcript).viterbi()`, this is forced alignment.

        Args:
            path: What `viterbi`, `nbest` or `sample` found, or frame labels [B, T] or [B, n, T],
                negative past the lengths.

        Returns:
            A list of `(label, start, end)` for each sequence, or n of them if the paths have that
            axis. The label takes frames `start` to `end - 1`. With no path, the list is empty.

        Example:
            >>> import torch
            >>> import ssvm_torch as ssvm
            >>> space = ssvm.Ctc(torch.eye(3)[None, [0, 2, 2, 0, 1]])
            >>> aligned = space.restrict(ssvm.Transcript(torch.tensor([[2, 1]]))).viterbi()
            >>> space.token_spans(aligned)
            [[(2, 1, 3), (1, 4, 5)]]
        """
        return _for_rows(path, self._spans)

    def _spans(self, row: Tensor) -> list[tuple[int, int, int]]:
        labels, counts = row.unique_consecutive(return_counts=True)
        ends = counts.cumsum(0)
        runs = zip(labels.tolist(), (ends - counts).tolist(), ends.tolist(), strict=True)
        return [run for run in runs if 0 <= run[0] != self._blank]

    def _spells_repeats(self) -> bool:
        return True

    def _spelling(self, path: Path) -> list[list[int]]:
        return self.collapse(path)

    def _transcript_structure(self, transcript: Transcript) -> Terms:
        sizes = self._sizes
        like = self._emissions
        labels = checks.check_indices("reference.labels", transcript.labels, "BU", sizes, like)
        lengths = checks.check_lengths("reference.lengths", transcript.lengths, sizes["U"], like)
        loops = torch.ones_like(labels)  # every token may take several frames
        return {"transcript": labels, "transcript_lengths": lengths, "loops": loops}

    def _gap(
        self, reference: Reference, margin: float, maximise: bool, reduction: str = "none"
    ) -> Tensor | None:
        if self._rivals is not None or has_wildcard(reference):
            return None
        if not isinstance(reference, Transcript):
            return super()._gap(reference, margin, maximise, reduction)
        whole = "reference" not in self._parts and "transcript" not in self._parts
        if margin or maximise or not whole or not ops.on_host(self._emissions):
            return None
        own = {f"reference_{name}": x for name, x in self._transcript_structure(reference).items()}
        # Each sequence's gradient, if taken now, is copied in the backward pass. With a large
        # vocabulary, the fresh memory for that costs more than searching again.
        scores = self._emissions
        tokens = reference.labels.shape[1]
        costly = scores.numel() >= _LARGE and scores.shape[2] > 4 * tokens
        structure = self._parts | own
        return routing.loss(self._search, self._given, structure, 0.0, False, reduction, costly)


def _for_rows(path: Segmentation | Tensor, describe: Callable[[Tensor], Any]) -> list[Any]:
    labels = checks.check_tensor("path", path.labels if isinstance(path, Segmentation) else path)
    labels = checks.check_indices("path", labels, "BnT" if labels.dim() > 2 else "BT", {}, labels)
    if labels.dim() == 3:
        return [_for_rows(rows, describe) for rows in labels.cpu()]
    return [describe(row) for row in labels.cpu()]
