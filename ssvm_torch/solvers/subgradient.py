"""Subgradient descent on an L2-regularised loss (Pegasos; Shalev-Shwartz et al. 2007)."""

from typing import Any

from torch.optim.optimizer import ParamsT

from ssvm_torch.solvers.optimizer import GroupOptimizer


class Pegasos(GroupOptimizer):
    """A torch optimiser for subgradient descent with an L2 penalty (Shalev-Shwartz et al. 2007).

    It minimises `loss + weight_decay / 2 * |w - prior|^2`. Step t, counted from 0, has size
    `lr / (1 + lr * weight_decay * t)`. The iterates are noisy, so use their average:
    `torch.optim.swa_utils.AveragedModel`. Gradients may be sparse. The penalty still shrinks every
    weight at every step, unless `weight_decay` is 0.

    Args:
        params: The tensors to train, or dicts that define parameter groups.
        lr: The size of the first step. `1 / weight_decay` gives the paper's schedule, and a
            smaller one spares a good starting point.
        weight_decay: The strength of the L2 penalty, the paper's lambda.
        prior: What the penalty pulls the weights to: "zero", or "start" for the weights as they
            are at the first step.

    Example:
        >>> import torch
        >>> from ssvm_torch.solvers import Pegasos
        >>> w = torch.zeros(1, requires_grad=True)
        >>> optimizer = Pegasos([w], lr=0.5, weight_decay=2.0)
        >>> for _ in range(10):  # minimises max(0, 1 - w) + w^2
        ...     optimizer.zero_grad()
        ...     (1 - w).relu().sum().backward()
        ...     optimizer.step()
        >>> round(w.item(), 3)
        0.5
    """

    def __init__(
        self, params: ParamsT, lr: float = 0.01, weight_decay: float = 1e-4, prior: str = "zero"
    ) -> None:
        if prior not in ("zero", "start"):
            raise ValueError(f"prior must be 'zero' or 'start', not {prior!r}")
        if not (lr > 0 and weight_decay >= 0):
            raise ValueError("lr must be positive, and weight_decay must not be negative")
        super().__init__(
            params, {"lr": lr, "weight_decay": weight_decay, "prior": prior, "steps": 0}
        )

    def _update_group(self, weights: list[Any], group: dict[str, Any]) -> None:
        size = group["lr"] / (1 + group["lr"] * group["weight_decay"] * group["steps"])
        shrinkage = size * group["weight_decay"]
        group["steps"] += 1
        for weight in weights:
            state = self.state[weight]
            if "mean" not in state and group["prior"] == "start":
                state["mean"] = weight.clone()
            if shrinkage:
                weight.lerp_(state.get("mean", weight.new_zeros(())), shrinkage)
            weight.sub_(weight.grad, alpha=size)
