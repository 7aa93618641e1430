"""The output layers for trees, alignments and transducers."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ssvm_torch.criteria.layers import check_criterion, layer_loss
from ssvm_torch.spaces import (
    Alignment,
    DependencyTree,
    Path,
    Reference,
    Space,
    SpanTree,
    TransducerSearch,
    checks,
)
from ssvm_torch.spaces.alignment import STEPS, check_band
from ssvm_torch.spaces.ctc import check_blank
from ssvm_torch.spaces.transducer import Joiner


class _StructureLayer(nn.Module):
    _takes_frames = False  # whether axis 1 of the scores is time, which a scorer may shorten

    def __init__(self, criterion: str, options: dict[str, Any]) -> None:
        super().__init__()
        check_criterion(self, criterion, options)
        self.criterion = criterion
        self.options = options

    def space(self, scores: Tensor, lengths: checks.Lengths = None) -> Space:
        raise NotImplementedError

    def forward(
        self, scores: Tensor, reference: Reference, lengths: checks.Lengths = None, **extra: Any
    ) -> Tensor:
        """Computes the layer's criterion.

        Args:
            scores: The network's output, as `space` takes it.
            reference: The right answer, in a form that the space takes.
            lengths: [B], the words or frames of each sequence. By default, all.
            **extra: Further arguments of `space`: an `AlignmentLayer`'s `target_lengths`.

        Returns:
            The loss, by default the mean over the sequences.
        """
        return layer_loss(self, self.space(scores, lengths, **extra), reference, scores)

    def decode(self, scores: Tensor, lengths: checks.Lengths = None, **extra: Any) -> Path:
        """Finds the best structure.

        Args:
            scores: The network's output, as `space` takes it.
            lengths: [B], the words or frames of each sequence. By default, all.
            **extra: Further arguments of `space`: an `AlignmentLayer`'s `target_lengths`.

        Returns:
            The space's `viterbi()`.
        """
        return self.space(scores, lengths, **extra).viterbi()

    def extra_repr(self) -> str:
        return f"criterion={self.criterion!r}"


class DependencyTreeLayer(_StructureLayer):
    """A tree CRF or structured SVM, to put on a parser's arc scores. It has no parameters.

    Args:
        criterion: "hinge", "softmax_margin", "cml", "mbr" or "mce".
        projective: Whether to keep only the trees in which no arcs cross.
        single_root: Whether just one word depends on the root.
        **options: Arguments of the criterion, such as `margin` or `reduction`.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> layer = ssvm.DependencyTreeLayer("hinge")
        >>> layer(torch.zeros(1, 4, 4), torch.tensor([[2, 0, 2]]))  # every head can be wrong
        tensor(3.)
    """

    def __init__(
        self,
        criterion: str = "softmax_margin",
        *,
        projective: bool = False,
        single_root: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(criterion, options)
        self.projective = projective
        self.single_root = single_root

    def space(self, scores: Tensor, lengths: checks.Lengths = None) -> DependencyTree:
        """Makes the space of all trees.

        Args:
            scores: [B, N + 1, N + 1], indexed [head, dependent], where 0 is the root.
            lengths: [B], the words of each sentence. By default, N.

        Returns:
            The space, to search or to give to any loss.
        """
        return DependencyTree(scores, lengths, self.projective, self.single_root)


class SpanTreeLayer(_StructureLayer):
    """A chart parser's loss and decoder, to put on its span scores. It has no parameters.

    Args:
        criterion: "hinge", "softmax_margin", "cml", "mbr" or "mce".
        **options: Arguments of the criterion, such as `margin` or `reduction`.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> chart = torch.full((1, 3, 3), -1)
        >>> chart[0, 0, 1] = 0  # (a b) c, which is one tree of two
        >>> ssvm.SpanTreeLayer("cml")(torch.zeros(1, 3, 3, 1), chart).exp()
        tensor(2.)
    """

    def __init__(self, criterion: str = "softmax_margin", **options: Any) -> None:
        super().__init__(criterion, options)

    def space(self, scores: Tensor, lengths: checks.Lengths = None) -> SpanTree:
        """Makes the space of all labelled binary trees.

        Args:
            scores: [B, N, N, C], indexed [first word, last word, label].
            lengths: [B], the words of each sentence. By default, N.

        Returns:
            The space, to search or to give to any loss.
        """
        return SpanTree(scores, lengths)


class AlignmentLayer(_StructureLayer):
    """An aligner's loss and search, to put on scores [B, T, U]. It has no parameters.

    Args:
        criterion: "hinge", "softmax_margin", "cml", "mbr" or "mce".
        steps: "monotone" or "dtw".
        band: How far a path may stray from the straight line. By default, any distance.
        **options: Arguments of the criterion, such as `margin` or `reduction`.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> ssvm.AlignmentLayer().decode(torch.eye(2)[None, [0, 1, 1]]).labels
        tensor([[0, 1, 1]])
    """

    def __init__(
        self,
        criterion: str = "softmax_margin",
        *,
        steps: str = "monotone",
        band: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(criterion, options)
        self.steps = checks.check_choice("steps", steps, STEPS)
        self.band = check_band(band)

    def space(
        self, scores: Tensor, lengths: checks.Lengths = None, target_lengths: checks.Lengths = None
    ) -> Alignment:
        """Makes the space of all alignments.

        Args:
            scores: [B, T, U], how well each frame fits each target.
            lengths: [B], the frames of each sequence. By default, T.
            target_lengths: [B], its targets. By default, U.

        Returns:
            The space, to search or to give to any loss.
        """
        return Alignment(scores, lengths, target_lengths, self.steps, self.band)


class TransducerLayer(_StructureLayer):
    """A predictor and a joiner, to put on an encoder's output [B, T, ...].

    Args:
        predictor: A module from labels [N, U] to its outputs [N, U + 1, ...] after 0 to U of them.
        joiner: A module of `encoded` [B, T, 1, ...] and `predicted` [B, 1, W, ...], which
            broadcasts them and gives logits [B, T, W, V].
        blank: Which label is the blank. A negative one counts from the end.
        criterion: "cml", which is the usual transducer loss; or "hinge", "softmax_margin" or "mbr"
            with `cost=EditCost()`.
        max_tokens: The longest transcript that a search tries. By default, four tokens a frame.
        **options: Arguments of the criterion, such as `margin`, `cost` or `reduction`.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> predictor = torch.nn.Sequential(torch.nn.ZeroPad1d((1, 0)), torch.nn.Embedding(3, 3))
        >>> layer = ssvm.TransducerLayer(predictor, torch.add)
        >>> layer(torch.randn(1, 6, 3), ssvm.Transcript(torch.tensor([[2, 1]]))).backward()
    """

    _takes_frames = True

    def __init__(
        self,
        predictor: Callable[[Tensor], Tensor],
        joiner: Joiner,
        blank: int = 0,
        criterion: str = "cml",
        *,
        max_tokens: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(criterion, options)
        self.predictor = predictor
        self.joiner = joiner
        self.blank = check_blank(blank)
        self.max_tokens = max_tokens

    def space(self, scores: Tensor, lengths: checks.Lengths = None) -> TransducerSearch:
        """Makes the space of all transcripts.

        Args:
            scores: [B, T, ...], the encoder's output.
            lengths: [B], the frames of each sequence. By default, T.

        Returns:
            The space, to search or to give to a loss.
        """
        networks = self.predictor, self.joiner
        return TransducerSearch(scores, *networks, lengths, self.blank, self.max_tokens)
