"""Two entries of each row's log-softmax, without the log-softmax itself in memory.

A transducer needs only the blank and the next token from each of its many rows of logits.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.ops import cuda, eager
from ssvm_torch.ops.calls import on_host, run_on_host
from ssvm_torch.ops.gradients import Terms

_FUSED = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def log_probabilities(logits: Tensor, tokens: Tensor) -> Tensor:
    """`logits` [..., V] at `tokens` [..., 2], after a log-softmax in at least float32.

    A negative token gets -inf, and a row whose first token is negative is not read.
    """
    served = on_host(logits) or cuda.has_kernels(logits.device)
    if not (served and eager.is_plain([logits]) and logits.dtype in _FUSED and logits.numel()):
        return _composite(logits, tokens)
    picked = _Fused.apply(logits.reshape(-1, logits.shape[-1]), tokens.reshape(-1, 2))
    if logits.device in cuda.obstacles:
        return _composite(logits, tokens)
    return picked.view(tokens.shape)


def picked_as_given(scores: Tensor, tokens: Tensor) -> Tensor:
    """As `log_probabilities`, of scores that need no log-softmax."""
    picked = scores.gather(-1, tokens.clamp(0, scores.shape[-1] - 1))
    picked = picked.to(torch.promote_types(scores.dtype, torch.float32))
    picked = picked.masked_fill(tokens >= scores.shape[-1], math.nan)
    return picked.masked_fill((tokens < 0) | (tokens[..., :1] < 0), -math.inf)


def _composite(logits: Tensor, tokens: Tensor) -> Tensor:
    """In torch's own operators, for tracers, transforms, second derivatives and other devices."""
    top = logits.detach().amax(-1, keepdim=True)
    unused = (tokens[..., :1] < 0) | ~top.isfinite()
    dtype = torch.promote_types(logits.dtype, torch.float32)
    picked = picked_as_given(logits.masked_fill(unused, 0).log_softmax(-1, dtype), tokens)
    undefined = (tokens[..., :1] >= 0) & ~(top < math.inf)
    return picked.masked_fill(unused, -math.inf).masked_fill(undefined, math.nan)


def _run(logits: Tensor, tokens: Tensor, *others: Terms) -> None:
    groups = [{"emissions": logits}, {"tokens": tokens}, *others]
    (run_on_host if on_host(logits) else cuda.run)("picks", "total", groups, 0.0)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, logits: Tensor, tokens: Tensor) -> Tensor:
        dtype = torch.promote_types(logits.dtype, torch.float32)
        norms, picked = (logits.new_empty(tokens.shape, dtype=dtype) for _ in range(2))
        _run(logits, tokens, {}, {}, {"norms": norms, "picked": picked})
        ctx.save_for_backward(logits, tokens, norms)
        return picked

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor, None]:
        logits, tokens, norms = ctx.saved_tensors
        if torch.is_grad_enabled() or not eager.is_plain([incoming]):
            return torch.func.vjp(lambda x: _composite(x, tokens), logits)[1](incoming)[0], None
        gradient = logits.new_empty(logits.shape)
        _run(logits, tokens, {"picked": incoming}, {"emissions": gradient}, {"norms": norms})
        return gradient, None
