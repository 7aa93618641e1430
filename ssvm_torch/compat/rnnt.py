"""torchaudio's transducer loss, on our kernels."""

from typing import Any

import torch
from torch import Tensor

from ssvm_torch.ops import picks
from ssvm_torch.spaces import Transcript, Transducer, checks
from ssvm_torch.spaces.transducer import checked_tokens

_NAMES = {  # of the arguments here, by a Transducer's
    "transcript.labels": "targets",
    "transcript.lengths": "target_lengths",
    "lengths": "logit_lengths",
}


def rnnt_loss(
    logits: Tensor,
    targets: Tensor,
    logit_lengths: Tensor,
    target_lengths: Tensor,
    blank: int = -1,
    clamp: float = -1,
    reduction: str = "mean",
    fused_log_softmax: bool = True,
) -> Tensor:
    """A stand-in for `torchaudio.functional.rnnt_loss`.

    It also takes int64, bfloat16, float64, and padding beyond the longest sequence. The loss of
    half-precision logits is float32.

    Args:
        logits: [B, T, U + 1, V], the joiner's output.
        targets: [B, U], the labels.
        logit_lengths: [B], the frames of each sequence.
        target_lengths: [B], its labels.
        blank: Which label is the blank. A negative one counts from the end.
        clamp: If above 0, the most that an entry of one sequence's gradient can be in size.
        reduction: "mean" or "sum" over the sequences, or "none".
        fused_log_softmax: False if `logits` are log probabilities already.

    Returns:
        The negative log probability of the targets, or [B] of them.

    Example:
        >>> import torch
        >>> from ssvm_torch.compat import rnnt_loss
        >>> frames, tokens = torch.tensor([3]), torch.tensor([1])
        >>> rnnt_loss(torch.zeros(1, 3, 2, 2), torch.tensor([[0]]), frames, tokens)
        tensor(1.6740)
    """
    checks.check_choice("reduction", reduction, ("none", "mean", "sum"))
    try:
        text, tokens = checked_tokens(
            logits, Transcript(targets, target_lengths), logit_lengths, blank
        )
    except (TypeError, ValueError) as error:
        name, rest = str(error).split(" ", 1)
        raise type(error)(f"{_NAMES.get(name, name)} {rest}") from None
    pick = picks.log_probabilities if fused_log_softmax else picks.picked_as_given

    def losses(x: Tensor) -> Tensor:
        return -Transducer._of(pick(x, tokens), text).log_partition()

    clamps = clamp > 0 and logits.requires_grad and torch.is_grad_enabled()
    loss = _Clamped.apply(logits, losses, clamp) if clamps else losses(logits)
    return loss if reduction == "none" else loss.mean() if reduction == "mean" else loss.sum()


class _Clamped(torch.autograd.Function):
    """Clamps each sequence's gradient before the weight of its loss multiplies it."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, losses: Any, clamp: float) -> Tensor:
        with torch.enable_grad():
            loss = losses(leaf := logits.detach().requires_grad_())
            ctx.save_for_backward(torch.autograd.grad(loss.sum(), leaf)[0].clamp_(-clamp, clamp))
        return loss.detach()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        (gradient,) = ctx.saved_tensors
        return gradient * weights.to(gradient.dtype)[:, None, None, None], None, None
