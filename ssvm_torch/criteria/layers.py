"""Output layers for any network. They own the scores that do not depend on the input."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch.criteria import losses
from ssvm_torch.scorers.durations import LearnedDurations
from ssvm_torch.spaces import Chain, Path, Reference, SemiMarkov, Space, checks

CRITERIA: dict[str, Callable[..., Tensor]] = {
    "hinge": losses.hinge_loss,
    "softmax_margin": losses.softmax_margin_loss,
    "cml": losses.cml_loss,
    "mbr": losses.mbr_loss,
    "mce": losses.mce_loss,
}


class Layer(nn.Module):
    """Learned `transitions` [C, C], `start` and `end` [C], all 0 at first, and a criterion."""

    allowed: Tensor

    def __init__(
        self,
        num_labels: int,
        criterion: str = "softmax_margin",
        allowed: Tensor | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        checks.check_count("num_labels", num_labels)
        if criterion not in CRITERIA:
            raise ValueError(f"criterion must be one of {', '.join(CRITERIA)}, not {criterion!r}")
        if allowed is None:
            allowed = torch.ones(num_labels, num_labels, dtype=torch.bool)
        checks.check_shape(
            "allowed", checks.check_tensor("allowed", allowed), "CC", {"C": num_labels}
        )
        self.criterion, self.options = criterion, options
        self.transitions = nn.Parameter(torch.zeros(num_labels, num_labels))
        self.start = nn.Parameter(torch.zeros(num_labels))
        self.end = nn.Parameter(torch.zeros(num_labels))
        # A mask, since -inf in a parameter turns to NaN under weight decay or averaging.
        self.register_buffer("allowed", allowed.bool().clone())

    def _transitions(self) -> Tensor:
        return torch.where(self.allowed, self.transitions, -math.inf)

    def space(self, scores: Tensor, lengths: checks.Lengths = None) -> Space:
        raise NotImplementedError

    def forward(
        self, scores: Tensor, reference: Reference, lengths: checks.Lengths = None, **extra: Tensor
    ) -> Tensor:
        """Computes the layer's criterion.

        Args:
            scores: The network's output [B, T, C], or any other that `space` takes.
            reference: Frame labels [B, T], negative where unknown; a `Segmentation`; or a
                `Transcript`.
            lengths: [B], the frames of each sequence. By default, T.
            **extra: Further arguments of `space`.

        Returns:
            The loss, by default the mean over the sequences.
        """
        return CRITERIA[self.criterion](
            self.space(scores, lengths, **extra), reference, **self.options
        )

    def decode(self, scores: Tensor, lengths: checks.Lengths = None, **extra: Tensor) -> Path:
        """Finds the best labels.

        Args:
            scores: The network's output [B, T, C], or any other that `space` takes.
            lengths: [B], the frames of each sequence. By default, T.
            **extra: Further arguments of `space`.

        Returns:
            The best path, whose `labels` are [B, T].
        """
        return self.space(scores, lengths, **extra).viterbi()

    def extra_repr(self) -> str:
        return f"num_labels={len(self.start)}, criterion={self.criterion!r}"


class ChainLayer(Layer):
    """A linear-chain CRF or structured SVM, to put on a network's frame scores [B, T, C].

    It learns `transitions` [C, C], `start` and `end` [C]. Calling it gives the loss, and `decode`
    the best labels.

    Args:
        num_labels: C, the number of labels.
        criterion: "hinge", "softmax_margin", "cml", "mbr" or "mce".
        allowed: [C, C] bool, indexed [from, to]; false forbids a transition.
        **options: Passed to the criterion, such as `margin`, `cost` or `reduction`.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> layer = ssvm.ChainLayer(3, criterion="hinge", margin=2.0)
        >>> scores, labels = torch.eye(3)[None], torch.tensor([[0, 1, 2]])
        >>> layer(scores, labels).item(), layer.decode(scores).labels
        (3.0, tensor([[0, 1, 2]]))
    """

    def space(self, scores: Tensor, lengths: checks.Lengths = None) -> Chain:
        """Puts the layer's scores and the network's together.

        Args:
            scores: [B, T, C], the network's score of each label at each frame.
            lengths: [B], the frames of each sequence. By default, T.

        Returns:
            The space, to search or to give to any loss.
        """
        return Chain(scores, self._transitions(), lengths, self.start, self.end)


class SemiMarkovLayer(Layer):
    """A semi-Markov model over a network's frame scores or segment scores.

    It learns `transitions` [C, C] between segments, `start` and `end` [C], and a score for each
    duration. Calling it gives the loss, and `decode` the best segments.

    Args:
        num_labels: C, the number of labels.
        max_duration: D, the longest segment in frames.
        durations: A module that is called with no arguments and gives duration scores [D, C].
            By default they are a learned table.
        criterion: "hinge", "softmax_margin", "cml", "mbr" or "mce".
        allowed: [C, C] bool, indexed [from, to]; false forbids a transition.
        **options: Passed to the criterion, such as `margin`, `cost` or `reduction`.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> layer = ssvm.SemiMarkovLayer(2, max_duration=3, allowed=~torch.eye(2).bool())
        >>> best = layer.decode(torch.eye(2)[None, [0, 0, 0, 1]])
        >>> best.labels, best.starts
        (tensor([[0, 0, 0, 1]]), tensor([[ True, False, False,  True]]))
    """

    def __init__(
        self,
        num_labels: int,
        max_duration: int,
        criterion: str = "softmax_margin",
        allowed: Tensor | None = None,
        durations: nn.Module | None = None,
        **options: Any,
    ) -> None:
        super().__init__(num_labels, criterion, allowed, **options)
        self.max_duration = checks.check_count("max_duration", max_duration)
        self.durations = (
            LearnedDurations(num_labels, max_duration) if durations is None else durations
        )

    def space(
        self,
        scores: Tensor,
        lengths: checks.Lengths = None,
        onset: Tensor | None = None,
        offset: Tensor | None = None,
    ) -> SemiMarkov:
        """Puts the layer's scores and the network's together.

        Args:
            scores: Frame scores [B, T, C], which a segment adds up, or segment scores [B, T, D, C].
            lengths: [B], the frames of each sequence. By default, T.
            onset: [B, T, C], with frame scores: the score of a segment that begins at a frame.
            offset: The same for one that ends there.

        Returns:
            The space, to search or to give to any loss.
        """
        common = self._transitions(), lengths, self.start, self.end
        if checks.check_tensor("scores", scores).dim() != 4:
            return SemiMarkov.from_frames(
                scores, self.durations(), *common, onset=onset, offset=offset
            )
        if onset is not None or offset is not None:
            raise ValueError("onset and offset go with frame scores [B, T, C] only")
        checks.check_shape("scores", scores, "BTDC", {"D": self.max_duration, "C": len(self.start)})
        return SemiMarkov(scores + self.durations(), *common)
