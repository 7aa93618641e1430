"""Adam (Kingma and Ba 2015, algorithm 1) for a model with both dense and sparse gradients."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ssvm_torch.solvers.optimizer import GroupOptimizer


class LazyAdam(GroupOptimizer):
    """Adam for a model with sparse embeddings, of which it updates only the rows that were used.

    A parameter with a dense gradient is updated as by `torch.optim.Adam`, and one with a sparse
    gradient as by `torch.optim.SparseAdam`. Neither of those takes both kinds.

    Args:
        params: The tensors to train, or dicts that define parameter groups.
        lr: The learning rate.
        betas: The decay of the running means of the gradient and of its square.
        eps: Is added to the root of the latter.

    Example:
        >>> import torch
        >>> from ssvm_torch.solvers import LazyAdam
        >>> table = torch.nn.Embedding.from_pretrained(torch.zeros(3, 1), freeze=False, sparse=True)
        >>> optimizer = LazyAdam(table.parameters(), lr=0.5)
        >>> table(torch.tensor([1])).sum().backward()
        >>> optimizer.step()
        >>> [round(x, 3) for x in table.weight.flatten().tolist()]
        [0.0, -0.5, 0.0]
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
    ) -> None:
        if not (lr > 0 and eps > 0 and len(betas) == 2 and all(0 <= x < 1 for x in betas)):
            raise ValueError("lr and eps must be positive, and betas two numbers in [0, 1)")
        super().__init__(params, {"lr": lr, "betas": betas, "eps": eps})

    def _update_group(self, weights: list[Any], group: dict[str, Any]) -> None:
        for weight in weights:
            self._update(weight, weight.grad, group)

    def _update(self, weight: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state = self.state[weight]
        first, second = group["betas"]
        if not state:
            state.update(step=0, mean=torch.zeros_like(weight), square=torch.zeros_like(weight))
        state["step"] += 1
        at: Any = ...
        if gradient.is_sparse:
            gradient = gradient.coalesce()
            at = tuple(gradient.indices())
            gradient = gradient.values()
        state["mean"][at] = mean = state["mean"][at].lerp(gradient, 1 - first)
        state["square"][at] = square = state["square"][at].lerp(gradient.square(), 1 - second)
        root = (square / (1 - second ** state["step"])).sqrt_().add_(group["eps"])
        weight[at] = weight[at].addcdiv(
            mean, root, value=-group["lr"] / (1 - first ** state["step"])
        )
