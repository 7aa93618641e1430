"""Subgradient descent on an L2-regularised loss (Pegasos; Shalev-Shwartz et al. 2007)."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim.optimizer import ParamsT


class Pegasos(torch.optim.Optimizer):
    """Minimises `loss + weight_decay / 2 * |w - prior|^2` with steps that fall as 1 / t.

    Step t, counted from 0, has size `lr / (1 + lr * weight_decay * t)`. With `lr` equal to
    `1 / weight_decay` that is the paper's schedule. A smaller one spares a good starting point.
    The iterates are noisy, so use their average: `torch.optim.swa_utils.AveragedModel`.
    `prior` is "zero", or "start" for the weights as they are at the first step.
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

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            size = group["lr"] / (1 + group["lr"] * group["weight_decay"] * group["steps"])
            group["steps"] += 1
            for weight in group["params"]:
                if weight.grad is not None:
                    state = self.state[weight]
                    if "mean" not in state:
                        state["mean"] = weight * (group["prior"] == "start")
                    weight.lerp_(state["mean"], size * group["weight_decay"])
                    weight.sub_(weight.grad, alpha=size)
        return loss
