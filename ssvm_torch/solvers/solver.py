"""What the solvers that work on a `Problem` share: stepping, stopping and their saved state."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import torch

from ssvm_torch.errors import InputError
from ssvm_torch.solvers.problem import Problem


class Solver:
    """The base of the solvers. After every `step`, the model holds the answer so far.

    Args:
        problem: The examples, and the model whose weights are trained in place.

    Attributes:
        steps: How many have been taken.
        done: Whether it has converged or used up its steps. An online solver is never done.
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
        self.problem = problem
        self.weights = problem.weights
        self.steps = 0
        self.done = False

    def check(self) -> None:
        """Raises a ValueError if the model is not of a kind that this solver can train."""
        self.problem.model.eval()
        self.problem.check_linear()

    def step(self) -> dict[str, float]:
        """Makes about one pass over the examples, unless the solver is done.

        It puts the model in eval mode. The first step begins with `check`.

        Returns:
            The `report` after the step.
        """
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
        """Takes steps until the solver is done.

        A certified solver warns, with a `RuntimeWarning`, if the steps run out before that.

        Args:
            max_steps: The most steps to take in this call. An online solver takes them all.
            dev_error: Measures the model on held-out data after each step. If it is given, the
                model ends with the weights that gave its lowest value.

        Returns:
            The `report` after the last step.
        """
        best = None
        lowest = math.inf
        for _ in range(max_steps):
            self.step()
            if dev_error is not None and (error := dev_error()) < lowest:
                best = self.weights.read()
                lowest = error
            if self.done:
                break
        if best is not None:
            self.weights.load(best)
        if shortfall := self._shortfall():
            warnings.warn(
                f"{type(self).__name__} stopped at max_steps={max_steps}, but {shortfall}. "
                "Call solve() again to go on, or lower C",
                RuntimeWarning,
                stacklevel=2,
            )
        return self.report()

    def report(self) -> dict[str, float]:
        """The solver's progress.

        Returns:
            Numbers by name, such as "primal" or "distance".
        """
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        """The solver's state. With the model's own, it is all that is needed to resume.

        Returns:
            Plain containers, which `torch.load(weights_only=True)` reads. Their tensors are the
            solver's own, so save or copy them before the next step.
        """
        state = self._export() if self.steps else {x: getattr(self, x) for x in Solver._saved}
        return state | {"problem": self.problem.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Resumes from a saved state. The model's weights must be loaded separately.

        Args:
            state: The `state_dict` of a solver of this class, on the same problem.
        """
        self.problem.load_state_dict(state["problem"])
        self._import({name: copy.deepcopy(x) for name, x in state.items() if name != "problem"})

    def _export(self) -> dict[str, Any]:
        """The state after a step, in plain containers. Its keys are part of a checkpoint."""
        return {name: getattr(self, name) for name in self._saved}

    def _import(self, state: dict[str, Any]) -> None:
        for name, x in state.items():
            setattr(self, name, x)

    def _begin(self) -> None:
        raise NotImplementedError

    def _step(self) -> None:
        raise NotImplementedError

    def _shortfall(self) -> str | None:
        """What is still missing, if stopping now would be stopping early."""
        return None

    def _order(self, seed: int, turn: int | None = None, count: int | None = None) -> list[int]:
        """The examples, or `count` numbers, shuffled anew for each turn: by default, each step."""
        random = torch.Generator().manual_seed(hash((seed, self.steps if turn is None else turn)))
        return torch.randperm(count or self.problem.size, generator=random).tolist()
