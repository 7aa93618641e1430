"""The output layer for CTC."""

from typing import Any

from torch import Tensor, nn

from ssvm_torch.criteria.layers import check_criterion, layer_loss
from ssvm_torch.spaces import Ctc, Path, Reference, TokenNgram, checks
from ssvm_torch.spaces.ctc import check_blank, check_rivals


class CtcLayer(nn.Module):
    """CTC, to put on a network's frame scores [B, T, C]. It has no parameters.

    Calling it gives the loss, `decode` the best frame labels, and `transcribe` the label sequences
    that those collapse to.

    Args:
        blank: Which label is the blank. A negative one counts from the end.
        criterion: "cml", which is the usual CTC loss; "hinge", "softmax_margin", "mbr" or "mce".
        rivals: An n-gram of the labels, which every path is scored by, in decoding too. It is no
            part of the `state_dict`.
        **options: Arguments of the criterion, such as `margin`, `cost`, `reduction` or
            `zero_infinity`. Any other is a TypeError.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> layer, scores = ssvm.CtcLayer(), torch.eye(3)[None, [1, 0, 1, 2]]
        >>> layer(scores, ssvm.Transcript(torch.tensor([[1, 1, 2]])))
        tensor(2.2058)
        >>> layer.transcribe(scores)
        [[1, 1, 2]]
    """

    rivals: TokenNgram | None = None  # for a layer that was pickled without them

    def __init__(
        self,
        blank: int = 0,
        criterion: str = "cml",
        *,
        rivals: TokenNgram | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        check_criterion(self, criterion, options)
        self.blank = check_blank(blank)
        self.rivals = check_rivals(rivals)
        self.criterion = criterion
        self.options = options

    def space(self, scores: Tensor, lengths: checks.Lengths = None) -> Ctc:
        """Makes the space of all labellings of the frames.

        Args:
            scores: [B, T, C], the network's logits or log-probabilities, the blank's among them.
            lengths: [B], the frames of each sequence. By default, T.

        Returns:
            The space, to search or to give to any loss.
        """
        return Ctc(scores, lengths, self.blank, self.rivals)

    def forward(
        self, scores: Tensor, reference: Reference, lengths: checks.Lengths = None
    ) -> Tensor:
        """Computes the layer's criterion.

        Args:
            scores: [B, T, C], the network's logits or log-probabilities, the blank's among them.
            reference: A `Transcript`, which has no blanks; or frame labels [B, T], which have.
            lengths: [B], the frames of each sequence. By default, T.

        Returns:
            The loss, by default the mean over the sequences.
        """
        return layer_loss(self, self.space(scores, lengths), reference, scores)

    def decode(self, scores: Tensor, lengths: checks.Lengths = None) -> Path:
        """Finds the best path, which without `rivals` has the best label of each frame.

        Args:
            scores: [B, T, C], the network's logits or log-probabilities, the blank's among them.
            lengths: [B], the frames of each sequence. By default, T.

        Returns:
            The best path, whose `labels` [B, T] include blanks, and are -1 past the lengths.
        """
        return self.space(scores, lengths).viterbi()

    def transcribe(self, scores: Tensor, lengths: checks.Lengths = None) -> list[list[int]]:
        """Collapses the best path, by merging repeats and dropping blanks.

        Args:
            scores: [B, T, C], the network's logits or log-probabilities, the blank's among them.
            lengths: [B], the frames of each sequence. By default, T.

        Returns:
            A list of labels for each sequence.
        """
        space = self.space(scores, lengths)
        return space.collapse(space.viterbi())

    def extra_repr(self) -> str:
        return f"blank={self.blank}, criterion={self.criterion!r}"
