"""What our torch optimisers share."""

from collections.abc import Callable
from typing import Any

import torch


class GroupOptimizer(torch.optim.Optimizer):
    """An optimiser whose step updates each group of parameters on its own."""

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Updates each parameter that has a gradient.

        Args:
            closure: If given, it is called first, to compute the loss and its gradients.

        Returns:
            What `closure` returned, or None.
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            self._update_group([x for x in group["params"] if x.grad is not None], group)
        return loss

    def _update_group(self, weights: list[Any], group: dict[str, Any]) -> None:
        """`weights` are the group's parameters that have a gradient."""
        raise NotImplementedError
