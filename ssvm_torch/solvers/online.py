"""Learners that update after each example (Keshet et al. 2006, 3; Crammer and Lee 2012, 2.3).

Each decodes with no margin, and moves along d = features(reference) - features(decoded).
Its loss is max(0, distance - w . d). A reference with many paths stands for the best of them.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.language.edits import edit_distance
from ssvm_torch.solvers.problem import Problem
from ssvm_torch.solvers.solver import Solver
from ssvm_torch.solvers.weights import padded
from ssvm_torch.spaces import Path, Reference, Space
from ssvm_torch.spaces.checks import check_amount
from ssvm_torch.spaces.protocol import is_native
from ssvm_torch.spaces.totals import counts_frames
from ssvm_torch.spaces.traces import path_cost, spelling


class OnlineSolver(Solver):
    """A step is one pass over the examples, from the model's present weights.

    Args:
        C: Limits the size of an update.
        distance: "frames" counts the wrong frames. "edits" is the Levenshtein distance between
            the sequences of labels, or of a graph's outputs. A function gets the reference's path
            and the decoded one, each a batch of one. A second pass brings its own distance.
        tolerance: A distance of at most this counts as correct.
        average: Whether the model gets the mean of the weights after every example so far.
        seed: Of the examples' order; None takes them as they come.
        steps_per_pass: Cuts each pass over the examples into this many steps.
    """

    _saved = (*Solver._saved, "_vector", "_sum", "_distance")

    def __init__(
        self,
        problem: Problem,
        C: float = 1.0,
        distance: str | Callable[[Path, Path], float] = "frames",
        tolerance: float = 0.0,
        average: bool = True,
        seed: int | None = 0,
        steps_per_pass: int = 1,
    ) -> None:
        super().__init__(problem)
        if distance not in ("frames", "edits") and not callable(distance):
            raise ValueError(f"distance must be 'frames', 'edits' or a function, not {distance!r}")
        self.C, self.tolerance = check_amount("C", C), check_amount("tolerance", tolerance, True)
        self.distance, self.average, self.seed, self._distance = distance, average, seed, 0.0
        self.steps_per_pass = check_amount("steps_per_pass", steps_per_pass, whole=True)

    def report(self) -> dict[str, float]:
        """The mean distance in the last step."""
        return {"distance": self._distance}

    def _begin(self) -> None:
        self._vector = self.weights.read()
        self._sum = torch.zeros_like(self._vector)

    def _step(self) -> None:
        size, total = self.problem.size, 0.0
        passes, part = divmod(self.steps, self.steps_per_pass)
        first, end = (-(-size * x // self.steps_per_pass) for x in (part, part + 1))
        order = range(size) if self.seed is None else self._order(self.seed, passes)
        for i in order[first:end]:
            self.weights.load(self._vector)
            distance, lead, features = self._compare(i)
            if distance > self.tolerance:
                move = self._move(features, max(distance - lead, 0))
                self._vector = padded(self._vector, len(move)) + move
            self._sum = padded(self._sum, len(self._vector)) + self._vector
            total += distance
        self._distance = total / max(end - first, 1)
        self.weights.load(self._sum / (size * passes + end) if self.average else self._vector)

    def _compare(self, index: int) -> tuple[float, float, Tensor]:
        """The distance, the reference's lead in score, and the features of that lead."""
        found = []

        def lead() -> Iterator[Tensor]:
            space, reference, guess = self.problem.score([index])
            agreeing = space.restrict(reference)
            right = (
                agreeing if self.steps or guess is None else agreeing.restrict(guess)
            ).viterbi()
            decoded = space.viterbi()
            self.problem.check([index], decoded.score - right.score)
            distance, ahead = (
                self._measure(space, reference, right, decoded),
                right.score - decoded.score,
            )
            found.extend([distance, ahead.item()])
            yield ahead.sum() * (distance > self.tolerance)

        features = self.weights.features(lead())
        return found[0], found[1], features

    def _measure(self, space: Space, reference: Reference, right: Path, decoded: Path) -> float:
        if callable(self.distance):
            return float(self.distance(right, decoded))
        if self.distance == "edits" and (counts_frames(space) or not is_native(space)):
            return edit_distance(*(spelling(space, x)[0] for x in (right, decoded)))
        return path_cost(space, reference, right, decoded)

    def _move(self, features: Tensor, loss: float) -> Tensor:
        raise NotImplementedError


class Perceptron(OnlineSolver):
    """Moves by C d (Collins 2002). It takes kernels."""

    _takes_kernels = True

    def _move(self, features: Tensor, loss: float) -> Tensor:
        return self.C * features


class PassiveAggressive(OnlineSolver):
    """Minimises |move|^2 / 2 + C * loss (Keshet 2007, eq. 19 to 21). It takes kernels."""

    _takes_kernels = True

    def _move(self, features: Tensor, loss: float) -> Tensor:
        square = self.weights.square(features)
        return features * (loss / square if self.C * square > loss else self.C)


class ConfidenceWeighted(OnlineSolver):
    """Keeps a variance for each weight, and moves the uncertain ones most (Crammer and Lee).

    `variant` is "diag", "approx" or "match", as in their figure 1. The other arguments are an
    `OnlineSolver`'s.
    """

    _saved = (*OnlineSolver._saved, "variances")

    def __init__(self, problem: Problem, *, variant: str = "match", **options: Any) -> None:
        super().__init__(problem, **options)
        if variant not in ("diag", "approx", "match"):
            raise ValueError(f"variant must be 'diag', 'approx' or 'match', not {variant!r}")
        self.variant = variant
        self.variances = torch.ones(self.weights.size, dtype=torch.float64)

    def _move(self, features: Tensor, loss: float) -> Tensor:
        C, scaled = self.C, self.variances * features
        spread = (scaled @ features).item()
        shrink = (C * C * spread + 2 * C) / (1 + C * spread) ** 2
        if self.variant == "diag":
            self.variances = self.variances / (1 + C * scaled * features).square()
        else:
            self.variances = (self.variances - shrink * scaled.square()).clamp_min(0)
        return loss * (shrink if self.variant == "match" else 1 / (spread + 1 / C)) * scaled
