"""vmap for the operators: V batches of B sequences are one batch of V B."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ssvm_torch import torch_private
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


def call_batched(operator: Any, *arguments: Any) -> Sequence[Tensor]:
    """Calls an operator from a backward pass, whose gradients may be batched in the older way.

    That is how `autograd.grad(is_grads_batched=True)` and `jacobian(vectorize=True)` work.
    """
    shape, tensors = flatten(arguments)
    axes = [0 if torch_private.is_legacy_batch(x) else None for x in tensors]
    if 0 not in axes:
        return operator(*arguments)

    def call(plain: list[Tensor]) -> Sequence[Tensor]:
        size = len(plain[axes.index(0)])
        return operator.vmap(size, unflatten(shape, axes), unflatten(shape, plain))

    return torch_private.outside_legacy_vmap(call, tensors)
