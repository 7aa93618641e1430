"""Calls a registered operator, bypassing torch's dispatcher unless the call is being traced.

Autograd for an operator with lists of tensors costs more than a whole search of a small batch. So
ordinary eager calls run the same implementation and backward formula from an autograd.Function.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


class Operator:
    """Takes (layout, scores, ...) and gives a list of tensors. Only `scores` get gradients."""

    def __init__(self, registered: Any, implementation: Callable[..., list[Tensor]]) -> None:
        self.registered, self.implementation = registered, implementation
        self.save: Any = None

    def describe(self, docstring: str | None) -> None:
        """Gives help() this operator's own text, and the arguments of its schema."""
        kind, schema = inspect.Parameter.POSITIONAL_ONLY, self.registered._schema
        self.__doc__, self.__name__ = docstring, schema.name.partition("::")[2]
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(x.name, kind) for x in schema.arguments]
        )

    def differentiate(self, save: Callable[..., None], backward: Callable[..., Any]) -> None:
        self.save, self.backward = save, backward
        torch.library.register_autograd(self.registered, backward, setup_context=save)

    def __call__(self, layout: str, scores: list[Tensor], *rest: Any) -> Sequence[Tensor]:
        if torch.compiler.is_compiling() or _needs_dispatcher(scores):
            return self.registered(layout, scores, *rest)
        if not (torch.is_grad_enabled() and any(x.requires_grad for x in scores)):
            return self.implementation(layout, scores, *rest)
        if self.save is None:
            return self.registered(layout, scores, *rest)
        return _Direct.apply((self, layout, rest), *scores)


def _needs_dispatcher(scores: list[Tensor]) -> bool:
    """Whether a tracer or a tensor subclass has to see the call."""
    special = any(type(x) not in (Tensor, torch.nn.Parameter) or x.is_meta for x in scores)
    return special or torch._C._len_torch_dispatch_stack() > 0 or torch.jit.is_tracing()


class _Direct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: tuple[Operator, str, tuple], *scores: Tensor) -> tuple[Tensor, ...]:
        ctx.operator, layout, rest = call
        outputs = ctx.operator.implementation(layout, scores, *rest)
        ctx.operator.save(ctx, (layout, scores, *rest), outputs)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *ctx.operator.backward(ctx, incoming)[1]
