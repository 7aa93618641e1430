"""vmap for the operators: V batches of B sequences are one batch of V B."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.ops.arguments import flatten, unflatten
from ssvm_torch.ops.calls import parse_layout


def batch_size(axes: Sequence[Any], arguments: Sequence[Any]) -> int:
    return arguments[1][0].shape[1 if axes[1][0] == 0 else 0]


def folded(
    operator: Callable[..., Sequence[Tensor]], size: int, axes: Sequence[Any], arguments: Any
) -> list[Tensor]:
    """The outputs, each with a first axis of `size`. `axes` has each tensor's mapped axis."""
    layout, scores, structure, *rest = arguments
    batch = batch_size(axes, arguments)

    def fold(x: Any, axis: Any, may_share: bool = False) -> Any:
        if isinstance(x, list):
            return [fold(y, inner) for y, inner in zip(x, axis, strict=True)]
        if not isinstance(x, Tensor) or (may_share and axis is None and len(x) == 1):
            return x
        x = x[None] if axis is None else x.movedim(axis, 0)
        return x.expand(size, batch, *x.shape[2:]).flatten(0, 1)

    names = parse_layout(layout)[2]
    outputs = operator(
        layout,
        [fold(x, axis, i > 0) for i, (x, axis) in enumerate(zip(scores, axes[1], strict=True))],
        [fold(x, axis, k == "arcs") for k, x, axis in zip(names, structure, axes[2], strict=True)],
        *map(fold, rest, axes[3:]),
    )
    return [x.unflatten(0, (size, batch)) for x in outputs]


def is_legacy(x: Tensor) -> bool:
    return not torch.compiler.is_compiling() and torch._C._functorch.is_legacy_batchedtensor(x)


def call_batched(operator: Any, *arguments: Any) -> Sequence[Tensor]:
    """Calls an operator from a backward pass, whose gradients may be batched in the older way.

    That is how `autograd.grad(is_grads_batched=True)` and `jacobian(vectorize=True)` work.
    """
    shape, tensors = flatten(arguments)
    axes = [0 if is_legacy(x) else None for x in tensors]
    if 0 not in axes:
        return operator(*arguments)
    level = torch._C._vmapmode_decrement_nesting() + 1
    try:
        pairs = list(zip(tensors, axes, strict=True))
        tensors = [
            x if axis is None else torch._remove_batch_dim(x, level, 1, 0) for x, axis in pairs
        ]
        size = len(tensors[axes.index(0)])
        outputs = operator.vmap(size, unflatten(shape, axes), unflatten(shape, tensors))
    finally:
        torch._C._vmapmode_increment_nesting()
    return [torch._add_batch_dim(x, 0, level) for x in outputs]
