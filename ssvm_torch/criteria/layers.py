"""Output layers for any network. They own the scores that do not depend on the input."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ssvm_torch.criteria import losses
from ssvm_torch.criteria.constraints import Allowed, Constrained
from ssvm_torch.criteria.tags import constraints
from ssvm_torch.devices import resident
from ssvm_torch.ops.dispatch import is_exporting_onnx
from ssvm_torch.scorers import initial
from ssvm_torch.scorers.durations import LearnedDurations
from ssvm_torch.spaces import Chain, Path, Reference, SemiMarkov, Space, checks
from ssvm_torch.spaces.portable import best_chain, kept_frames

CRITERIA: dict[str, Callable[..., Tensor]] = {
    "hinge": losses.hinge_loss,
    "softmax_margin": losses.softmax_margin_loss,
    "cml": losses.cml_loss,
    "mbr": losses.mbr_loss,
    "mce": losses.mce_loss,
}


def check_criterion(layer: nn.Module, criterion: str, options: dict[str, Any]) -> None:
    if criterion not in CRITERIA:
        raise ValueError(f"criterion must be one of {', '.join(CRITERIA)}, not {criterion!r}")
    known = list(inspect.signature(CRITERIA[criterion]).parameters)[2:]
    if unknown := options.keys() - known:
        raise TypeError(
            f"{type(layer).__name__} has no argument {min(unknown)!r}; "
            f"the criterion {criterion!r} takes {', '.join(known)}"
        )


def layer_loss(layer: Any, space: Space, reference: Reference, scores: Tensor) -> Tensor:
    """The layer's `criterion` under its `options`."""
    options = {name: _beside(scores, name, x) for name, x in layer.options.items()}
    return CRITERIA[layer.criterion](space, reference, **options)


class Layer(Constrained):
    """Learned `transitions` [C, C], `start` and `end` [C], all 0 at first, and a criterion."""

    def __init__(
        self,
        num_labels: int,
        criterion: str = "softmax_margin",
        allowed: Allowed = None,
        *,
        allowed_start: Allowed = None,
        allowed_end: Allowed = None,
        device: initial.Device = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__(num_labels, allowed, allowed_start, allowed_end, device, dtype)
        check_criterion(self, criterion, options)
        self.criterion = criterion
        self.options = options

    def space(self, scores: Tensor, lengths: checks.Lengths = None) -> Space:
        raise NotImplementedError

    def forward(
        self, scores: Tensor, reference: Reference, lengths: checks.Lengths = None, **extra: Tensor
    ) -> Tensor:
        """Computes the layer's criterion.

        Args:
            scores: The network's output [B, T, C], or any other that `space` takes.
            reference: Frame labels [B, T], negative where any will do; the sets of labels that will
                do, as bools [B, T, C]; a `Segmentation`; or a `Transcript`.
            lengths: [B], the frames of each sequence. By default, T.
            **extra: Further arguments of `space`: a `ChainLayer`'s `mask` [B, T], false at the
                positions to skip, or a `SemiMarkovLayer`'s `onset` and `offset` [B, T, C].

        Returns:
            The loss, by default the mean over the sequences.
        """
        return layer_loss(self, self.space(scores, lengths, **extra), reference, scores)

    def decode(self, scores: Tensor, lengths: checks.Lengths = None, **extra: Tensor) -> Path:
        """Finds the best labels.

        Args:
            scores: The network's output [B, T, C], or any other that `space` takes.
            lengths: [B], the frames of each sequence. By default, T.
            **extra: Further arguments of `space`: a `ChainLayer`'s `mask` [B, T], false at the
                positions to skip, or a `SemiMarkovLayer`'s `onset` and `offset` [B, T, C].

        Returns:
            The best path, whose `labels` are [B, T], and -1 where skipped or past the length.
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
        allowed: [C, C] bool, indexed [from, to]; false forbids a transition. Like the next two, it
            is a tensor or a list.
        allowed_start: [C] bool; false forbids a label to come first.
        allowed_end: [C] bool; false forbids a label to come last.
        device: Of the parameters and constraints. By default, torch's.
        dtype: Of the parameters. By default, torch's.
        **options: Arguments of the criterion, such as `margin`, `cost`, `reduction` or
            `zero_infinity`. Any other is a TypeError.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> layer = ssvm.ChainLayer(3, criterion="hinge", margin=2.0)
        >>> scores, labels = torch.eye(3)[None], torch.tensor([[0, 1, 2]])
        >>> layer(scores, labels).item(), layer.decode(scores).labels
        (3.0, tensor([[0, 1, 2]]))
    """

    @classmethod
    def for_tags(
        cls,
        tags: Sequence[str],
        scheme: str = "BIO",
        criterion: str = "softmax_margin",
        **options: Any,
    ) -> Self:
        """Makes a layer that allows only the well-formed sequences of a tagging scheme.

        Args:
            tags: The name of each label, in order: "O", or a prefix and a type such as "B-PER". If
                there is one type, the prefix alone will do.
            scheme: "BIO", where a span is B and any number of I; "BIOES", where it is S alone, or
                B, any number of I, and E; "BILOU", the same with U for S and L for E; or "IOB1",
                where it is all I, but begins with B straight after a span of its own type.
            criterion: "hinge", "softmax_margin", "cml", "mbr" or "mce".
            **options: `device`, `dtype`, and arguments of the criterion, such as `margin`.

        Returns:
            The layer, with `allowed`, `allowed_start` and `allowed_end` set.

        Example:
            >>> import torch
            >>> import ssvm_torch as ssvm
            >>> layer = ssvm.ChainLayer.for_tags(["O", "B-PER", "I-PER"])
            >>> layer.decode(torch.tensor([[[0.0, 1.0, 5.0], [0.0, 1.0, 5.0]]])).labels
            tensor([[1, 2]])
        """
        allowed, first, last = constraints(tags, scheme)
        return cls(len(tags), criterion, allowed, allowed_start=first, allowed_end=last, **options)

    def space(
        self, scores: Tensor, lengths: checks.Lengths = None, *, mask: Tensor | None = None
    ) -> Chain:
        """Puts the layer's scores and the network's together.

        Args:
            scores: [B, T, C], the network's score of each label at each frame.
            lengths: [B], the frames of each sequence. By default, T.
            mask: [B, T], bools or 0 and 1. A false position is skipped, as if it were cut out.

        Returns:
            The space, to search or to give to any loss.
        """
        _refuse_mask(lengths, "pass it by name, as mask=")
        return Chain(scores, self._transitions(), lengths, *self._ends(), mask=mask)

    def decode(self, scores: Tensor, lengths: checks.Lengths = None, **extra: Tensor) -> Path:
        """Finds the best labels. `torch.onnx.export` can write this, in standard operators.

        Args:
            scores: The network's output [B, T, C].
            lengths: [B], the frames of each sequence. By default, T.
            **extra: A `mask` [B, T], false at the positions to skip.

        Returns:
            The best path, whose `labels` are [B, T], and -1 where skipped or past the length.
        """
        if not is_exporting_onnx():
            return self.space(scores, lengths, **extra).viterbi()
        mask = kept_frames(scores, lengths, **extra)
        return Path(*best_chain(scores, self._transitions(), *self._ends(), mask))


class SemiMarkovLayer(Layer):
    """A semi-Markov model over a network's frame scores or segment scores.

    It learns `transitions` [C, C] between segments, `start` and `end` [C], and a score for each
    duration. Calling it gives the loss, and `decode` the best segments.

    Args:
        num_labels: C, the number of labels.
        max_duration: D, the longest segment in frames.
        durations: A module that is called with no arguments and gives duration scores [D, C].
            By default they are a learned table. One that is given keeps its device and dtype.
        criterion: "hinge", "softmax_margin", "cml", "mbr" or "mce".
        allowed: [C, C] bool, indexed [from, to]; false forbids a transition. Like the next two, it
            is a tensor or a list.
        allowed_start: [C] bool; false forbids a label to come first.
        allowed_end: [C] bool; false forbids a label to come last.
        device: Of the parameters and constraints. By default, torch's.
        dtype: Of the parameters. By default, torch's.
        **options: Arguments of the criterion, such as `margin`, `cost`, `reduction` or
            `zero_infinity`. Any other is a TypeError.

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
        allowed: Allowed = None,
        durations: nn.Module | None = None,
        *,
        allowed_start: Allowed = None,
        allowed_end: Allowed = None,
        device: initial.Device = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            num_labels,
            criterion,
            allowed,
            allowed_start=allowed_start,
            allowed_end=allowed_end,
            device=device,
            dtype=dtype,
            **options,
        )
        self.max_duration = checks.check_count("max_duration", max_duration)
        if durations is None:
            durations = LearnedDurations(num_labels, max_duration, device=device, dtype=dtype)
        self.durations = durations

    def reset_parameters(self) -> None:
        """Sets the learned scores to 0, and resets the durations. The constraints stay."""
        super().reset_parameters()
        if callable(reset := getattr(self.durations, "reset_parameters", None)):
            reset()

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
        _refuse_mask(lengths, "a SemiMarkovLayer takes none, but mask.sum(1) gives the lengths")
        common = self._transitions(), lengths, *self._ends()
        if checks.check_tensor("scores", scores).dim() != 4:
            return SemiMarkov.from_frames(
                scores, self.durations(), *common, onset=onset, offset=offset
            )
        if onset is not None or offset is not None:
            raise ValueError("onset and offset go with frame scores [B, T, C] only")
        checks.check_shape("scores", scores, "BTDC", {"D": self.max_duration, "C": len(self.start)})
        return SemiMarkov(scores + self.durations(), *common)


def _refuse_mask(lengths: checks.Lengths, advice: str) -> None:
    if isinstance(lengths, Tensor) and lengths.dim() == 2:
        raise TypeError(
            f"lengths must have shape [B], but has {list(lengths.shape)}, like a mask; {advice}"
        )


def _beside(scores: Tensor, name: str, option: Any) -> Any:
    """A margin or cost that is a tensor is no buffer, so `to` has not moved it."""
    if not isinstance(option, Tensor):
        return option
    if option.is_meta and not scores.is_meta:
        raise RuntimeError(f"{name} {initial.LOST}")
    return resident(option, scores.device)
