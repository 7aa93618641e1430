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
        """The criterion's loss. `scores`, `lengths` and `extra` are as for `space`."""
        return CRITERIA[self.criterion](
            self.space(scores, lengths, **extra), reference, **self.options
        )

    def decode(self, scores: Tensor, lengths: checks.Lengths = None, **extra: Tensor) -> Path:
        """The best path."""
        return self.space(scores, lengths, **extra).viterbi()

    def extra_repr(self) -> str:
        return f"num_labels={len(self.start)}, criterion={self.criterion!r}"


class ChainLayer(Layer):
    """A first-order chain over a network's frame scores [B, T, C].

    Args:
        num_labels: C.
        criterion: "hinge", "softmax_margin", "cml", "mbr" or "mce".
        allowed: [C, C] bool, indexed [from, to]; false forbids a transition.
        options: Passed to the criterion, such as `margin`, `cost` or `reduction`.
    """

    def space(self, scores: Tensor, lengths: checks.Lengths = None) -> Chain:
        return Chain(scores, self._transitions(), lengths, self.start, self.end)


class SemiMarkovLayer(Layer):
    """A semi-Markov model over a network's frame scores or segment scores.

    Args:
        num_labels: C.
        max_duration: D, the longest segment in frames.
        durations: A module that is called with no arguments and gives duration scores [D, C].
            By default they are a learned table.
        criterion, allowed, options: As for `ChainLayer`.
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
        """`scores` is [B, T, C], with optional `onset` and `offset` alike, or [B, T, D, C]."""
        common = self._transitions(), lengths, self.start, self.end
        if checks.check_tensor("scores", scores).dim() != 4:
            return SemiMarkov.from_frames(
                scores, self.durations(), *common, onset=onset, offset=offset
            )
        if onset is not None or offset is not None:
            raise ValueError("onset and offset go with frame scores [B, T, C] only")
        checks.check_shape("scores", scores, "BTDC", {"D": self.max_duration, "C": len(self.start)})
        return SemiMarkov(scores + self.durations(), *common)
