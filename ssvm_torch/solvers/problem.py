"""A training set as the solvers see it: hinge losses, and their joint feature vectors."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ssvm_torch import forking, ranks
from ssvm_torch.criteria.losses import hinge_loss
from ssvm_torch.errors import InputError
from ssvm_torch.solvers.weights import Prior, Weights
from ssvm_torch.spaces import Reference, Space, Transcript
from ssvm_torch.spaces.costs import Cost
from ssvm_torch.spaces.counting import Counted, counted_path
from ssvm_torch.spaces.protocol import check_space, is_native
from ssvm_torch.spaces.totals import augmented, best_score
from ssvm_torch.spaces.traces import (
    Trace,
    as_reference,
    best_trace,
    frame_template,
    has_one_path,
    trace_score,
)

_LABELS_RULE = ". Or the cause is that restrict(viterbi().labels) keeps more than one path"


class Scored(NamedTuple):
    """What a `Problem`'s `score` function gives for B examples, under the present weights.

    Attributes:
        space: Their search space.
        reference: Their correct output.
        guess: Frame labels [B, T], or None. Where a reference has many paths, they choose among
            them at first, while the weights cannot yet align.
    """

    space: Space
    reference: Reference
    guess: Tensor | None = None


class Problem:
    """A training set and a model, in the form that the solvers take.

    Args:
        model: Holds the weights: its parameters that require gradients, and the coefficients of
            a `KernelExpansion`. Solvers put it in eval mode. Parameters may have sparse
            gradients, as that of `nn.EmbeddingBag(sparse=True)` has.
        score: Takes a list of example indices, runs the model on them, and returns
            `(space, reference)`. The space may be any `SearchSpace`. An optional third item, frame
            labels [B, T], is the first alignment of a reference that has many paths.
        size: The number of examples.
        batches: The groups of indices in which a pass takes the examples. By default, 64 in a row.
        margin: Multiplies the cost in the hinge loss.
        cost: None for 1 at each wrong frame, a confusion matrix [C, C] indexed [reference, path],
            an `OverlapCost` or a `BoundaryCost`.
        prior: What the L2 penalty pulls the weights to: "zero", "start" for the present weights,
            or tensors by parameter name, with 0 for any that is left out.
        distributed: Whether the processes of `torch.distributed` share out the batches. Each
            must then build the same problem and make the same calls.
        names: One for each example, for error messages.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> from ssvm_torch.scorers import Linear
        >>> from ssvm_torch.solvers import Problem
        >>> labels = torch.tensor([[0, 1, 1], [1, 0, 0]])
        >>> frames, model = torch.eye(2)[labels], Linear(2, 2, bias=False)
        >>> def score(indices):
        ...     return ssvm.Chain(model(frames[indices]), torch.zeros(2, 2)), labels[indices]
        >>> Problem(model, score, size=2, margin=0.5).losses().tolist()  # 3 frames, zero weights
        [1.5, 1.5]
    """

    def __init__(
        self,
        model: nn.Module,
        score: Callable[[list[int]], tuple],
        size: int,
        *,
        batches: Sequence[Sequence[int]] | None = None,
        margin: float = 1.0,
        cost: Cost = None,
        prior: Prior = "zero",
        distributed: bool = False,
        names: Sequence[str] | None = None,
    ) -> None:
        if batches is None:
            batches = [range(size)[i : i + 64] for i in range(0, size, 64)]
        if size < 1 or sorted(i for batch in batches for i in batch) != list(range(size)):
            raise ValueError("size must be at least 1, and batches must hold each index once")
        self.model = model
        self._score = score
        self.size = size
        self.names = names
        self.margin = margin
        self.cost = cost
        self.weights = Weights(model, prior)
        self.distributed = distributed and ranks.count() > 1
        self._all = [list(batch) for batch in batches if len(batch)]
        self.batches = ranks.own(self._all) if self.distributed else self._all
        # For each example whose reference has many paths, the one that is fixed: a stacked `Trace`.
        self.anchors: dict[int, Tensor] = {}
        self._begun = False

    @property
    def sparse(self) -> frozenset[str]:
        """The names of the parameters whose gradients are sparse, as the first example shows."""
        return self._sparse

    @forking.cached_property
    def _sparse(self) -> frozenset[str]:
        weights = self.weights
        batch = self._all[0][:1]
        with torch.enable_grad():
            space, reference, _ = self.score(batch)
            score = best_score(space.restrict(reference)).sum()
        found = weights.gradients(score) if score.requires_grad else []
        names = dict(zip(weights.firsts, weights.named, strict=True))
        return frozenset(names[first] for first, x in found if x.is_sparse)

    def score(self, indices: list[int]) -> Scored:
        """Runs the model on some examples.

        Args:
            indices: The numbers of B examples.

        Returns:
            Their `space`, `reference` and `guess`, as a named tuple. The guess may be None.
        """
        scored = Scored(*self._score(indices))
        check_space(scored.space)
        return scored

    def check(self, indices: Sequence[int], losses: Tensor) -> Tensor:
        """Raises a ValueError that names the first example whose loss is not finite.

        Args:
            indices: The numbers of B examples.
            losses: [B], their losses.

        Returns:
            `losses`, unchanged.
        """
        if not losses.isfinite().all():
            row = int(losses.isfinite().int().argmin())
            name = self.names[indices[row]] if self.names else f"example {indices[row]}"
            cause = "its scores are NaN" if losses[row].isnan() else "no path fits its reference"
            raise InputError(f"{name}: {cause}")
        return losses

    def losses(self) -> Tensor:
        """Each example's present hinge loss, against its fixed path if it has one.

        Returns:
            [size] float64, on the CPU and without a gradient.
        """
        losses = torch.zeros(self.size, dtype=torch.float64)
        with torch.no_grad():
            for batch in self.batches:
                losses[batch] = self._hinges(batch).to(losses)
        return self.add_up(losses)

    def violation(self, batches: Sequence[list[int]], shared: bool = False) -> tuple[float, Tensor]:
        """Finds the most violated constraint of some examples, by loss-augmented search.

        Args:
            batches: Lists of example indices, each searched in one call.
            shared: Whether to add up the results of all processes.

        Returns:
            The sum of the hinge losses, and [W] float64, the references' joint features less
            those of the paths that were found. W is the number of trainable weights.
        """
        total = torch.zeros((), dtype=torch.float64)

        def margins() -> Iterator[Tensor]:
            for batch in batches:
                loss = self._hinges(batch).sum(dtype=torch.float64)
                total.add_(loss.item())
                yield -loss

        features = self.weights.features(margins(), shared and self.distributed)
        return (self.add_up(total) if shared else total).item(), features

    @torch.enable_grad()
    def margins(self, indices: list[int]) -> Counted:
        """Runs loss-augmented search on some examples, and keeps their results apart.

        Args:
            indices: The numbers of B examples of one batch. With a user's own space, B must be 1.

        Returns:
            `totals` [B] in float64, the hinge losses negated; some `scores` that the model made;
            and `counts`, each example's gradient of its total in those.
        """
        if len(indices) == 1:
            margin = -self._hinges(indices)
            return Counted(
                margin.detach().double(), [margin[None]], [torch.ones_like(margin[None])]
            )
        space, reference, _ = self.score(indices)
        paths = self._fixed_paths(indices, space) if indices[0] in self.anchors else None
        competing = counted_path(self._augmented(space, reference, paths))
        margins = counted_path(space.restrict(reference), paths).minus(competing)
        self.check(indices, margins.totals)
        return margins

    def add_up(self, x: Tensor) -> Tensor:
        """Sums a tensor over the processes, if the problem is distributed.

        Args:
            x: This process's part, of any shape. It may be overwritten.

        Returns:
            The sum, of the same shape.
        """
        return ranks.add_up(x) if self.distributed else x

    @torch.no_grad()
    def anchor(self) -> bool:
        """Fixes each reference that has many paths to its best one (Zhang 2014, 6.10).

        This is the concave-convex procedure's first half, after which the losses are convex. A
        transcript's cost is measured against the fixed path, so a new path could raise its loss.
        Such a path is not taken, and the objective therefore never rises.

        Returns:
            Whether any fixed path is new.
        """
        first = not self._begun
        moved = {}
        self._begun = True
        for batch in self.batches:
            if not first and self.anchors.keys().isdisjoint(batch):
                continue
            space, reference, guess = self.score(batch)
            agreeing = space.restrict(reference)
            self.check(batch, -best_score(agreeing))
            if first and self._has_one_path(batch, agreeing):
                continue
            found = best_trace(
                agreeing.restrict(guess) if first and guess is not None else agreeing
            )
            better = torch.ones(len(batch), dtype=torch.bool)
            if not first:
                fixed = self._fixed_paths(batch, space)
                old, new = (self._fixed_hinges(space, reference, x) for x in (fixed, found))
                better = new < old
            for row in better.nonzero()[:, 0].tolist():
                moved[batch[row]] = torch.stack([x[row] for x in found]).to("cpu", torch.int32)
        moved = ranks.merged(moved) if self.distributed else moved
        self.anchors |= moved
        return bool(moved)

    @torch.no_grad()
    def check_linear(self) -> None:
        """Raises a ValueError that names a parameter in which the scores are not linear.

        It scores the first two examples along a line through weight space, with one more
        parameter varied each time, and leaves the weights as they were.
        """
        weights = self.weights
        batch = self._all[0][:2]
        start = weights.read()
        random = torch.Generator().manual_seed(0)
        space, reference, _ = self.score(batch)
        agreeing = space.restrict(reference)
        self.check(batch, -best_score(agreeing))
        trace = best_trace(agreeing)
        # A user's space is restricted to a path's labels only if its reference has many paths.
        by_labels = not is_native(space) and not self._has_one_path(batch, agreeing)

        def at(vector: Tensor) -> Tensor:
            weights.load(vector)
            rescored = self.score(batch).space
            if by_labels or is_native(space):
                return trace_score(rescored, reference, trace)
            return best_score(rescored.restrict(reference))

        a = start.clone()
        b = start.clone()
        with weights.restoring():
            for first, (name, x) in zip(weights.firsts, weights.named.items(), strict=True):
                for end in (a, b):
                    end[first : first + x.numel()] += 0.3 * torch.randn(x.numel(), generator=random)
                values = torch.stack([at(a), at(b), at(0.3 * a + 0.7 * b)])
                curvature = (0.3 * values[0] + 0.7 * values[1] - values[2]).abs()
                rounding = 1e-4 * (values.abs().sum(0) + (trace.labels >= 0).sum(1))
                if not (curvature <= rounding).all():
                    message = (
                        f"the scores are not linear in {name}, so a path has no joint feature "
                        "vector for this solver to work with. Use a linear scorer, freeze the "
                        "weights that are not linear, or use a gradient solver"
                    )
                    if by_labels:
                        message += _LABELS_RULE
                    raise InputError(message)

    def state_dict(self) -> dict[str, Any]:
        """The problem's part of a solver's state.

        Returns:
            The references' fixed paths, whether they have been chosen, and the prior's mean.
        """
        return {"anchors": self.anchors, "begun": self._begun, "mean": self.weights.mean}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restores the fixed paths and the prior's mean.

        Args:
            state: The `state_dict` of a problem with the same examples and model.
        """
        self.anchors = dict(state["anchors"])
        self._begun = state["begun"]
        self.weights.mean = state["mean"]

    def _has_one_path(self, indices: list[int], agreeing: Space) -> bool:
        """A user's space is also asked with the weights at 0, where no path outweighs the rest."""
        if not (single := has_one_path(agreeing)) or is_native(agreeing):
            return single
        with self.weights.restoring():
            self.weights.load(-self.weights.mean)
            space, reference, _ = self.score(indices)
            return has_one_path(space.restrict(reference))

    def _hinges(self, indices: list[int]) -> Tensor:
        space, reference, _ = self.score(indices)
        if indices[0] in self.anchors:  # a batch has fixed paths for all its examples or none
            losses = self._fixed_hinges(space, reference, self._fixed_paths(indices, space))
        else:
            losses = hinge_loss(space, reference, self.margin, "none", cost=self.cost)
        return self.check(indices, losses)

    def _fixed_paths(self, indices: list[int], space: Space) -> Trace:
        """The examples' fixed paths, as wide as the space."""
        like = frame_template(space)
        fixed = like.new_full((len(Trace._fields), *like.shape), -1)
        for row, i in enumerate(indices):
            anchor = self.anchors[i][:, : like.shape[1]]
            fixed[:, row, : anchor.shape[1]] = anchor
        return Trace(*fixed)

    def _fixed_hinges(self, space: Space, reference: Reference, paths: Trace) -> Tensor:
        """The hinge losses against the fixed `paths`, which are convex."""
        competing = best_score(self._augmented(space, reference, paths))
        return competing - trace_score(space, reference, paths)

    def _augmented(self, space: Space, reference: Reference, paths: Trace | None) -> Space:
        if paths is not None and isinstance(reference, Transcript):
            reference = as_reference(space, paths)
        return augmented(space, reference, self.margin, self.cost)
