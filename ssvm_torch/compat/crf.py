"""A stand-in for pytorch-crf, with its calls and state dict."""

import torch
from torch import Tensor, nn

from ssvm_torch.criteria.losses import cml_loss
from ssvm_torch.ops.dispatch import is_exporting_onnx
from ssvm_torch.scorers import initial
from ssvm_torch.spaces import Chain
from ssvm_torch.spaces.checks import traced
from ssvm_torch.spaces.portable import best_chain, kept_frames

_SPREAD = 0.1  # the scores start uniform within this distance of 0


class CRF(nn.Module):
    """A linear-chain CRF that stands in for `torchcrf.CRF`, of the package pytorch-crf.

    It has the same calls, results and state dict. It learns `start_transitions` and
    `end_transitions` [C], and `transitions` [C, C], indexed [from, to]. Calling it gives the log
    likelihood, so the loss is its negative. `ChainLayer` adds constraints and margins.

    Args:
        num_tags: C, the number of tags.
        batch_first: Whether tensors are [B, T, ...], for B sequences of T positions. By default
            they are [T, B, ...].
        device: Of the parameters. By default, torch's.
        dtype: Of the parameters. By default, torch's.

    Example:
        >>> import torch
        >>> from ssvm_torch.compat import CRF
        >>> crf = CRF(3, batch_first=True)
        >>> emissions, tags = 5 * torch.eye(3)[None], torch.tensor([[0, 1, 2]])
        >>> (-crf(emissions, tags)).backward()
        >>> crf.decode(emissions, mask=torch.tensor([[True, True, False]]))
        [[0, 1]]
    """

    start_transitions: nn.Parameter
    end_transitions: nn.Parameter
    transitions: nn.Parameter

    def __init__(
        self,
        num_tags: int,
        batch_first: bool = False,
        *,
        device: initial.Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if num_tags < 1:
            raise ValueError(f"invalid number of tags: {num_tags}")
        super().__init__()
        self.num_tags = num_tags
        self.batch_first = batch_first
        axes = {"start_transitions": 1, "end_transitions": 1, "transitions": 2}
        values = {
            name: torch.empty([num_tags] * count, device="cpu").uniform_(-_SPREAD, _SPREAD)
            for name, count in axes.items()
        }
        initial.add_parameters(self, device, dtype, **values)

    def reset_parameters(self) -> None:
        """Draws every parameter uniformly between -0.1 and 0.1."""
        for scores in (self.start_transitions, self.end_transitions, self.transitions):
            nn.init.uniform_(scores, -_SPREAD, _SPREAD)

    def forward(
        self, emissions: Tensor, tags: Tensor, mask: Tensor | None = None, reduction: str = "sum"
    ) -> Tensor:
        """Computes the log likelihood of the tags.

        Args:
            emissions: [T, B, C], the score of each tag at each position; [B, T, C] if
                `batch_first`.
            tags: [T, B] integers from 0 to C - 1; [B, T] if `batch_first`. Those that the mask
                turns off are not read.
            mask: Bools or 0 and 1, shaped as `tags`. A position that is off is skipped. The first
                of each sequence must be on.
            reduction: "sum" or "mean" over the sequences, "token_mean" for the sum over the number
                of positions that are on, or "none".

        Returns:
            The log likelihood, or [B] of them.
        """
        if reduction not in ("none", "sum", "mean", "token_mean"):
            raise ValueError(f"invalid reduction: {reduction}")
        space, mask = self._space(emissions, mask)
        tags = self._by_sequence("tags", tags, emissions)
        # To the losses, a negative tag would mean that any will do.
        wrong = (tags < 0) | (tags >= self.num_tags)
        wrong = wrong if mask is None else wrong & mask
        if traced(wrong):
            tags = tags.masked_fill(wrong, self.num_tags)  # which the kernel refuses
        elif wrong.any():
            raise IndexError(
                f"tags holds {int(tags[wrong][0])}, outside 0 to {self.num_tags - 1}, "
                "at a position that mask does not turn off"
            )
        loss = cml_loss(space, tags, reduction=reduction)
        return -loss.to(torch.promote_types(emissions.dtype, self.transitions.dtype))

    @torch.no_grad()
    def decode(self, emissions: Tensor, mask: Tensor | None = None) -> list[list[int]]:
        """Finds the likeliest tags.

        Args:
            emissions: [T, B, C], the score of each tag at each position; [B, T, C] if
                `batch_first`.
            mask: [T, B] bools or 0 and 1; [B, T] if `batch_first`. A position that is off is
                skipped. The first of each sequence must be on.

        Returns:
            For each sequence, a list with a tag for each position that is on. Within
            `torch.onnx.export` it is a tensor [B, T] instead, with -1 at the other positions.
        """
        if is_exporting_onnx():
            return self._exported(emissions, mask)  # type: ignore[return-value]
        space, mask = self._space(emissions, mask)
        labels = space.viterbi().labels
        if mask is None:
            return labels.tolist()
        return [row[on].tolist() for row, on in zip(labels.cpu(), mask.cpu(), strict=True)]

    def extra_repr(self) -> str:
        return f"num_tags={self.num_tags}"

    def _exported(self, emissions: Tensor, mask: Tensor | None) -> Tensor:
        if not self.batch_first:
            emissions = emissions.transpose(0, 1)
            mask = None if mask is None else mask.transpose(0, 1)
        tables = self.transitions, self.start_transitions, self.end_transitions
        return best_chain(emissions, *tables, kept_frames(emissions, mask=mask))[0]

    def _space(self, emissions: Tensor, mask: Tensor | None) -> tuple[Chain, Tensor | None]:
        """The chain, and the mask as bools [B, T]. The errors are worded as pytorch-crf's."""
        if emissions.dim() != 3:
            raise ValueError(f"emissions must have dimension of 3, got {emissions.dim()}")
        if emissions.shape[2] != self.num_tags:
            raise ValueError(
                f"expected last dimension of emissions is {self.num_tags}, got {emissions.shape[2]}"
            )
        if mask is not None:
            mask = self._by_sequence("mask", mask, emissions).bool()
            if not traced(mask) and not mask[:, :1].all():
                raise ValueError("mask of the first timestep must all be on")
        scores = emissions if self.batch_first else emissions.transpose(0, 1)
        ends = self.start_transitions, self.end_transitions
        return Chain(scores, self.transitions, None, *ends, mask=mask), mask

    def _by_sequence(self, name: str, x: Tensor, emissions: Tensor) -> Tensor:
        if x.shape != emissions.shape[:2]:
            raise ValueError(
                f"the first two dimensions of emissions and {name} must match, "
                f"got {tuple(emissions.shape[:2])} and {tuple(x.shape)}"
            )
        return x if self.batch_first else x.transpose(0, 1)
