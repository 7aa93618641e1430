"""Learners that update after each example (Keshet et al. 2006, 3; Crammer and Lee 2012, 2.3).

Each decodes with no margin, and moves along d = features(reference) - features(decoded).
Its loss is max(0, distance - w . d). A reference with many paths stands for the best of them.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.solvers.problem import Problem
from ssvm_torch.solvers.solver import Solver
from ssvm_torch.solvers.weights import padded
from ssvm_torch.spaces import Path, Reference, Space
from ssvm_torch.spaces.checks import check_amount
from ssvm_torch.spaces.edits import edit_distance
from ssvm_torch.spaces.protocol import is_native
from ssvm_torch.spaces.totals import counts_frames
from ssvm_torch.spaces.traces import path_cost, spelling

_ALL = slice(None)


class OnlineSolver(Solver):
    """The base of the learners that update after each example. A step is one pass over them.

    Args:
        problem: The examples, and the model whose weights are trained in place.
        C: Limits the size of an update.
        distance: The cost of a decoded path. "frames", the default, counts the wrong frames.
            "edits" is the Levenshtein distance between the sequences of labels, or of a graph's
            outputs. A function gets the reference's path and the decoded one, each a batch of one,
            and returns a number. A second pass brings its own distance.
        tolerance: A distance of at most this counts as correct. The default is 0.
        average: Whether the model gets the mean of the weights after every example so far, as it
            does by default, or the latest weights.
        seed: Sets the examples' order; None takes them as they come.
        steps_per_pass: Cuts each pass over the examples into this many steps. The default is 1.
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
        self.C = check_amount("C", C)
        self.tolerance = check_amount("tolerance", tolerance, True)
        self.distance = distance
        self.average = average
        self.seed = seed
        self._distance = 0.0
        self.steps_per_pass = check_amount("steps_per_pass", steps_per_pass, whole=True)

    def report(self) -> dict[str, float]:
        """How well the examples were decoded in the last step, each before its update.

        Returns:
            "distance", the mean over those examples.
        """
        return {"distance": self._distance}

    def _begin(self) -> None:
        self._vector = self.weights.read()
        self._sum = torch.zeros_like(self._vector)

    def _step(self) -> None:
        size = self.problem.size
        total = 0.0
        passes, part = divmod(self.steps, self.steps_per_pass)
        first, end = (-(-size * x // self.steps_per_pass) for x in (part, part + 1))
        order = range(size) if self.seed is None else self._order(self.seed, passes)
        self.weights.load(self._vector)
        # The sum of the weights after each example: an update counts once for each that is left.
        self._sum += (end - first) * self._vector
        for place in range(first, end):
            distance, margin, at, features = self._compare(order[place])
            if distance > self.tolerance:
                update = self._update(features, max(distance - margin, 0), at)
                self._vector, self._sum = (
                    padded(x, len(update)) for x in (self._vector, self._sum)
                )
                self._vector[at] += update
                self._sum[at] += (end - place) * update
                self.weights.load_at(self._vector, at)
            total += distance
        self._distance = total / max(end - first, 1)
        self.weights.load(self._sum / (size * passes + end) if self.average else self._vector)

    def _compare(self, index: int) -> tuple[float, float, Tensor | slice, Tensor]:
        """The distance, and the reference's score less the decoded path's. Then that difference in
        features, as some columns and their values, if the distance calls for an update.
        """
        found = []

        def margins() -> Iterator[Tensor]:
            space, reference, guess = self.problem.score([index])
            agreeing = space.restrict(reference)
            correct = (
                agreeing if self.steps or guess is None else agreeing.restrict(guess)
            ).viterbi()
            decoded = space.viterbi()
            self.problem.check([index], decoded.score - correct.score)
            distance = self._measure(space, reference, correct, decoded)
            margin = correct.score - decoded.score
            found.extend([distance, margin.item()])
            yield margin.sum() * (distance > self.tolerance)

        at: Tensor | slice = _ALL
        if self.weights.kernel is not None or not self.problem.sparse:
            features = self.weights.features(margins())
        else:
            with torch.enable_grad():
                (margin,) = margins()
            features = torch.zeros(0)
            if found[0] > self.tolerance:
                at, features = self.weights.touched_features(margin)
        return found[0], found[1], at, features

    def _measure(self, space: Space, reference: Reference, correct: Path, decoded: Path) -> float:
        if callable(self.distance):
            return float(self.distance(correct, decoded))
        if self.distance == "edits" and (counts_frames(space) or not is_native(space)):
            return edit_distance(*(spelling(space, x)[0] for x in (correct, decoded)))
        return path_cost(space, reference, correct, decoded)

    def _update(self, features: Tensor, loss: float, at: Tensor | slice = _ALL) -> Tensor:
        """The change of the weights in the columns `at`, for which `features` are given."""
        raise NotImplementedError


class Perceptron(OnlineSolver):
    """The structured perceptron (Collins 2002), averaged by default.

    Each example is decoded in turn, from the model's present weights. With d the reference's joint
    features less the decoded path's, a mistake adds `C * d` to the weights. The scores must be
    linear in the weights. It takes a `KernelExpansion`, and runs in one process.

    Args:
        problem: The examples, and the model whose weights are trained in place.
        C: The learning rate.
        distance: The cost of a decoded path. "frames", the default, counts the wrong frames.
            "edits" is the Levenshtein distance between the sequences of labels, or of a graph's
            outputs. A function gets the reference's path and the decoded one, each a batch of one,
            and returns a number. A second pass brings its own distance.
        tolerance: A distance of at most this counts as correct. The default is 0.
        average: Whether the model gets the mean of the weights after every example so far, as it
            does by default, or the latest weights.
        seed: Sets the examples' order; None takes them as they come.
        steps_per_pass: Cuts each pass over the examples into this many steps. The default is 1.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> from ssvm_torch.scorers import Linear
        >>> from ssvm_torch.solvers import Perceptron, Problem
        >>> labels = torch.tensor([[0, 1, 1], [1, 0, 0]])
        >>> frames, model = torch.eye(2)[labels], Linear(2, 2, bias=False)
        >>> def score(indices):
        ...     return ssvm.Chain(model(frames[indices]), torch.zeros(2, 2)), labels[indices]
        >>> Perceptron(Problem(model, score, size=2)).solve(max_steps=5)
        {'distance': 0.0}
        >>> score([0, 1])[0].viterbi().labels.tolist()
        [[0, 1, 1], [1, 0, 0]]
    """

    _takes_kernels = True

    def _update(self, features: Tensor, loss: float, at: Tensor | slice = _ALL) -> Tensor:
        return self.C * features


class PassiveAggressive(OnlineSolver):
    """The online passive-aggressive learner (Keshet 2007, eq. 19 to 21).

    Each example is decoded in turn, from the model's present weights. With d the reference's joint
    features less the decoded path's, the update minimises
    `|update|^2 / 2 + C * max(0, distance - w . d)`. The scores must be linear in the weights. It
    takes a `KernelExpansion`, and runs in one process.

    Args:
        problem: The examples, and the model whose weights are trained in place.
        C: The largest multiple of d that one update adds.
        distance: The cost of a decoded path. "frames", the default, counts the wrong frames.
            "edits" is the Levenshtein distance between the sequences of labels, or of a graph's
            outputs. A function gets the reference's path and the decoded one, each a batch of one,
            and returns a number. A second pass brings its own distance.
        tolerance: A distance of at most this counts as correct. The default is 0.
        average: Whether the model gets the mean of the weights after every example so far, as it
            does by default, or the latest weights.
        seed: Sets the examples' order; None takes them as they come.
        steps_per_pass: Cuts each pass over the examples into this many steps. The default is 1.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> from ssvm_torch.scorers import Linear
        >>> from ssvm_torch.solvers import PassiveAggressive, Problem
        >>> labels = torch.tensor([[0, 1, 1], [1, 0, 0]])
        >>> frames, model = torch.eye(2)[labels], Linear(2, 2, bias=False)
        >>> def score(indices):
        ...     return ssvm.Chain(model(frames[indices]), torch.zeros(2, 2)), labels[indices]
        >>> PassiveAggressive(Problem(model, score, size=2)).solve(max_steps=5)
        {'distance': 0.0}
        >>> score([0, 1])[0].viterbi().labels.tolist()
        [[0, 1, 1], [1, 0, 0]]
    """

    _takes_kernels = True

    def _update(self, features: Tensor, loss: float, at: Tensor | slice = _ALL) -> Tensor:
        square = self.weights.square(features)
        return features * (loss / square if self.C * square > loss else self.C)


class ConfidenceWeighted(OnlineSolver):
    """An online learner that keeps a variance for each weight (Crammer and Lee 2012).

    Each example is decoded in turn. A mistake moves the uncertain weights most, and lowers the
    variances of those that it moves. The scores must be linear in the weights. It runs in one
    process, and takes no `KernelExpansion`.

    Args:
        problem: The examples, and the model whose weights are trained in place.
        variant: The update rule of the paper's figure 1: "diag", "approx" or "match".
        **options: `C`, `distance`, `tolerance`, `average`, `seed` and `steps_per_pass`, below.
        C: Weighs an example's loss against the change of the weights. The default is 1.
        distance: The cost of a decoded path. "frames", the default, counts the wrong frames.
            "edits" is the Levenshtein distance between the sequences of labels, or of a graph's
            outputs. A function gets the reference's path and the decoded one, each a batch of one,
            and returns a number. A second pass brings its own distance.
        tolerance: A distance of at most this counts as correct. The default is 0.
        average: Whether the model gets the mean of the weights after every example so far, as it
            does by default, or the latest weights.
        seed: Sets the examples' order; None takes them as they come.
        steps_per_pass: Cuts each pass over the examples into this many steps. The default is 1.

    Attributes:
        variances: [W] float64, one for each trainable weight, 1 at first.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> from ssvm_torch.scorers import Linear
        >>> from ssvm_torch.solvers import ConfidenceWeighted, Problem
        >>> labels = torch.tensor([[0, 1, 1], [1, 0, 0]])
        >>> frames, model = torch.eye(2)[labels], Linear(2, 2, bias=False)
        >>> def score(indices):
        ...     return ssvm.Chain(model(frames[indices]), torch.zeros(2, 2)), labels[indices]
        >>> ConfidenceWeighted(Problem(model, score, size=2)).solve(max_steps=5)
        {'distance': 0.0}
        >>> score([0, 1])[0].viterbi().labels.tolist()
        [[0, 1, 1], [1, 0, 0]]
    """

    _saved = (*OnlineSolver._saved, "variances")

    def __init__(self, problem: Problem, *, variant: str = "match", **options: Any) -> None:
        super().__init__(problem, **options)
        if variant not in ("diag", "approx", "match"):
            raise ValueError(f"variant must be 'diag', 'approx' or 'match', not {variant!r}")
        self.variant = variant
        self.variances = torch.ones(self.weights.size, dtype=torch.float64)

    def _update(self, features: Tensor, loss: float, at: Tensor | slice = _ALL) -> Tensor:
        C = self.C
        old = self.variances[at]
        scaled = old * features
        variance = (scaled @ features).item()
        shrink = (C * C * variance + 2 * C) / (1 + C * variance) ** 2
        if self.variant == "diag":
            self.variances[at] = old / (1 + C * scaled * features).square()
        else:
            self.variances[at] = (old - shrink * scaled.square()).clamp_min(0)
        return loss * (shrink if self.variant == "match" else 1 / (variance + 1 / C)) * scaled
