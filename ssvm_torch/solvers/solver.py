"""What the solvers that work on a `Problem` share: stepping, stopping and their saved state."""

import copy
import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch

from ssvm_torch.errors import InputError
from ssvm_torch.solvers.problem import Problem


class Solver:
    """After every `step`, the model holds the solver's answer so far.

    Attributes:
        steps: How many have been taken.
        done: Whether another would be of no use.
    """

    _saved: ClassVar[tuple[str, ...]] = ("steps", "done")
    _takes_kernels: ClassVar[bool] = False
    _takes_processes: ClassVar[bool] = False

    def __init__(self, problem: Problem) -> None:
        name = type(self).__name__
        if problem.weights.kernel is not None and not self._takes_kernels:
            raise InputError(
                f"{name} needs explicit features. Train a KernelExpansion with OneSlack, "
                "Perceptron or PassiveAggressive, or put Nystrom in front of a linear scorer"
            )
        if problem.distributed and not self._takes_processes:
            raise InputError(f"{name} takes one example at a time, and so runs in one process")
        self.problem, self.weights, self.steps, self.done = problem, problem.weights, 0, False

    def check(self) -> None:
        """Raises a ValueError if the model is not of a kind that this solver can train."""
        self.problem.model.eval()
        self.problem.check_linear()

    def step(self) -> dict[str, float]:
        """Makes about one pass over the examples, and returns the `report`."""
        self.problem.model.eval()
        if not self.steps:
            self.check()
            self._begin()
        if not self.done:
            self._step()
            self.steps += 1
        return self.report()

    def solve(
        self, max_steps: int = 1000, dev_error: Callable[[], float] | None = None
    ) -> dict[str, float]:
        """Steps until done. With `dev_error`, the weights that gave its lowest are kept."""
        best, lowest = None, math.inf
        for _ in range(max_steps):
            self.step()
            if dev_error is not None and (error := dev_error()) < lowest:
                best, lowest = self.weights.read(), error
            if self.done:
                break
        if best is not None:
            self.weights.load(best)
        return self.report()

    def report(self) -> dict[str, float]:
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        """With the model's own, all that is needed to go on. It shares the solver's tensors."""
        names = self._saved if self.steps else Solver._saved
        return {name: getattr(self, name) for name in names} | {
            "problem": self.problem.state_dict()
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.problem.load_state_dict(state["problem"])
        for name in state.keys() - {"problem"}:
            setattr(self, name, copy.deepcopy(state[name]))

    def _begin(self) -> None:
        raise NotImplementedError

    def _step(self) -> None:
        raise NotImplementedError

    def _order(self, seed: int, turn: int | None = None) -> list[int]:
        """The examples, shuffled anew for each turn, which by default is the step."""
        random = torch.Generator().manual_seed(hash((seed, self.steps if turn is None else turn)))
        return torch.randperm(self.problem.size, generator=random).tolist()
