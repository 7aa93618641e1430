"""Makes a derivative that is not implemented raise, where autograd would take it for 0."""

from typing import Any

import torch
from torch import Tensor


class Refusal(torch.autograd.Function):
    """`apply(message, *inputs)` is a 0, to add to a result that was computed without its inputs.

    It is a node of its own, so autograd reaches it only if their gradient is really asked for.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(message: str, *inputs: Tensor) -> Tensor:
        return inputs[0].new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise NotImplementedError(ctx.message)

    jvp = backward
