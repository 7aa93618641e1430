"""Dependency trees, and labelled binary trees over spans."""

from typing import Any

import torch
from torch import Tensor

from ssvm_torch.spaces import checks
from ssvm_torch.spaces.references import Path, Reference
from ssvm_torch.spaces.structured import Structured


class DependencyTree(Structured):
    """All dependency trees of a sentence: each word has one head, and they all lead to the root.

        score(heads) = sum_d scores[heads[d - 1], d]

    A tree's `labels` and its reference are heads [B, N]: 0 for the root, and i for the i-th word,
    as in CoNLL-U. A reference may leave a head unknown, as -1, or give the heads that each word
    allows, as bools [B, N, N + 1]. The default cost counts the wrong heads. A cost of your own is
    shaped as the scores.

    Projective trees are searched by Eisner's algorithm, and the others by Chu-Liu-Edmonds and the
    matrix-tree theorem, all in O(N^3). A sample with crossing arcs takes O(N^4).

    Args:
        scores: [B, N + 1, N + 1], indexed [head, dependent], where 0 is the root. Column 0 and the
            diagonal are not read.
        lengths: [B], the words of each sentence, without the root. By default, N.
        projective: Whether to keep only the trees in which no arcs cross.
        single_root: Whether just one word depends on the root.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> scores = torch.zeros(1, 4, 4)
        >>> ssvm.DependencyTree(scores).log_partition().exp()  # three words have nine trees
        tensor([9.])
        >>> scores[0, 0, 2] = scores[0, 2, 1] = scores[0, 2, 3] = 1
        >>> ssvm.DependencyTree(scores).viterbi().labels
        tensor([[2, 0, 2]])
    """

    _axes, _label_axes = "BMM", "BN"  # M is N + 1
    _reference_is = "heads [B, N]"

    def __init__(
        self,
        scores: Tensor,
        lengths: checks.Lengths = None,
        projective: bool = False,
        single_root: bool = True,
    ) -> None:
        given, self._named_sizes = checks.check_scores({"scores": (scores, self._axes)}, ["scores"])
        if self._named_sizes["M"] == 0:
            raise ValueError("scores must have a row and a column for the root, but has none")
        super().__init__({"emissions": self._as_emissions(given["scores"])}, lengths)
        self._search = ("projective_" if projective else "") + ("tree" if single_root else "forest")

    def marginals(self) -> Tensor:
        """Finds how likely each arc is.

        Returns:
            [B, N + 1, N + 1], indexed [head, dependent] and differentiable.
        """
        return torch.nn.functional.pad(super().marginals().mT, (1, 0))

    def _as_emissions(self, x: Tensor) -> Tensor:
        return x[:, :, 1:].mT


class SpanTree(Structured):
    """All binary trees over a sentence, with a label on each of their 2 N - 1 spans, by CKY.

        score(tree) = sum over its spans of scores[first, last, label]

    A tree's `labels` and its reference are a chart [B, N, N]: the label of the span at [first,
    last], and -1 where there is none. A reference need not be a whole binary tree. Every tree that
    has its spans agrees with it, so a treebank's tree needs no binarising. The default cost counts
    the wrong spans: those that cross one of the reference, or give it another label. A cost of your
    own is shaped as the scores.

    Searches are O(N^3 + N^2 C).

    Args:
        scores: [B, N, N, C], indexed [first word, last word, label]. Nothing below the diagonal is
            read.
        lengths: [B], the words of each sentence. By default, N.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> scores = torch.zeros(1, 3, 3, 1)
        >>> scores[0, 1, 2] = 1
        >>> ssvm.SpanTree(scores).viterbi().labels  # the tree (a (b c))
        tensor([[[ 0, -1,  0],
                 [-1,  0,  0],
                 [-1, -1,  0]]])
    """

    _search = "spans"
    _axes = "BNNC"
    _reference_is = "a chart of labels [B, N, N]"

    def __init__(self, scores: Tensor, lengths: checks.Lengths = None) -> None:
        given, self._named_sizes = checks.check_scores({"scores": (scores, self._axes)}, ["scores"])
        self._words = self._named_sizes["N"]
        super().__init__({"emissions": self._as_emissions(given["scores"])}, None)
        self._parts["lengths"] = checks.check_lengths("lengths", lengths, self._words, scores)

    def viterbi(self) -> Path:
        """Finds the best tree of each sentence.

        Returns:
            Its chart of `labels` [B, N, N]; `starts`, which is true at its spans; and its
            differentiable `score` [B].
        """
        return self._charted(super().viterbi())

    def marginals(self) -> Tensor:
        """Finds how likely each labelled span is.

        Returns:
            [B, N, N, C], indexed as the scores and differentiable.
        """
        return super().marginals().unflatten(1, (self._words, self._words))

    def _find(self, n: int, seeds: Tensor | None = None) -> Path:
        return self._charted(super()._find(n, seeds))

    def _charted(self, path: Path) -> Path:
        return Path(self._shown(path.labels), self._shown(path.starts), path.score)

    def _shown(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self._words, self._words))

    def _as_emissions(self, x: Tensor) -> Tensor:
        return x.flatten(1, 2)

    def _counted(self) -> Tensor:
        return torch.arange(self._words, device=self.lengths.device) < self.lengths[:, None]

    def _inside(self) -> Tensor:
        return self._counted()[:, None].expand(-1, self._words, -1).triu().flatten(1)

    def _position_labels(self, labels: Tensor) -> Tensor:
        sizes = dict(self._named_sizes)
        return checks.check_indices("reference", labels, "BNN", sizes, self._emissions).flatten(1)

    def _sets(self, reference: Any) -> Tensor:
        raise TypeError(f"reference must be {self._reference_is} of integers, not of bools")

    def _mismatches(self, labels: Tensor) -> Tensor:
        given = self._shown(labels >= 0)
        crossing = _cut_into(given) | _cut_into(given.flip(1, 2).mT).flip(1, 2).mT
        return super()._mismatches(labels) | crossing.flatten(1)[..., None]

    def _wrong_spans(self, path: Path, reference: Reference) -> Tensor:
        found = path.labels.flatten(1)
        wrong = self._mismatches(self._timed(reference)[0]).gather(2, found.clamp_min(0)[..., None])
        return self._shown(wrong[..., 0] & (found >= 0))


def _cut_into(given: Tensor) -> Tensor:
    """[B, N, N], true at the spans within which a given span ends that began before them."""

    def any_earlier(x: Tensor, axis: int) -> Tensor:
        return x.cumsum(axis) > x

    return any_earlier(any_earlier(given, 1).triu(), 2)
