"""A training set as the solvers see it: hinge losses, and their joint feature vectors."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ssvm_torch import ranks
from ssvm_torch.criteria.losses import hinge_loss
from ssvm_torch.errors import InputError
from ssvm_torch.solvers.weights import Prior, Weights
from ssvm_torch.spaces import Reference, Segmentation, Space, Transcript
from ssvm_torch.spaces.costs import Cost
from ssvm_torch.spaces.protocol import is_native
from ssvm_torch.spaces.totals import augmented, best_score
from ssvm_torch.spaces.traces import Trace, best_trace, frame_template, has_one_path, trace_score


class Scored(NamedTuple):
    """Some examples under the current weights.

    `guess`, frame labels [B, T], picks the first of a reference's many paths, where the weights
    are not yet fit to.
    """

    space: Space
    reference: Reference
    guess: Tensor | None = None


class Problem:
    """The examples, the weights to fit and their prior.

    Args:
        model: Holds the weights: its parameters that require gradients, and the coefficients of
            a `KernelExpansion`. Solvers put it in eval mode.
        score: Takes a list of indices, and gives those examples' `(space, reference)`.
        size: The number of examples.
        batches: The groups in which a pass over all examples takes them. By default, 64 in a row.
        margin, cost: As for `hinge_loss`. A tensor cost must be a confusion matrix.
        prior: The mean: "zero", "start" for the present weights, or tensors by parameter name.
        distributed: Whether the processes of `torch.distributed` share out the batches. Each
            must then build the same problem and make the same calls.
        names: Of the examples, for messages.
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
        self.model, self._score, self.size, self.names = model, score, size, names
        self.margin, self.cost, self.weights = margin, cost, Weights(model, prior)
        self.distributed = distributed and ranks.count() > 1
        self._all = [list(batch) for batch in batches if len(batch)]
        self.batches = self._all[ranks.rank() :: ranks.count()] if self.distributed else self._all
        # For each example whose reference has many paths, the one held fixed: a stacked `Trace`.
        self.anchors: dict[int, Tensor] = {}
        self._begun = False

    def score(self, indices: list[int]) -> Scored:
        return Scored(*self._score(indices))

    def check(self, indices: Sequence[int], losses: Tensor) -> Tensor:
        if not losses.isfinite().all():
            row = int(losses.isfinite().int().argmin())
            name = self.names[indices[row]] if self.names else f"example {indices[row]}"
            cause = "its scores are NaN" if losses[row].isnan() else "no path fits its reference"
            raise InputError(f"{name}: {cause}")
        return losses

    def losses(self) -> Tensor:
        """[size], each example's hinge loss."""
        losses = torch.zeros(self.size, dtype=torch.float64)
        with torch.no_grad():
            for batch in self.batches:
                losses[batch] = self._hinges(batch).to(losses)
        return self.add_up(losses)

    def violation(self, batches: Sequence[list[int]], shared: bool = False) -> tuple[float, Tensor]:
        """The summed hinge loss, and the features of the references less those of their rivals."""
        total = torch.zeros((), dtype=torch.float64)

        def margins() -> Iterator[Tensor]:
            for batch in batches:
                loss = self._hinges(batch).sum(dtype=torch.float64)
                total.add_(loss.item())
                yield -loss

        features = self.weights.features(margins(), shared and self.distributed)
        return (self.add_up(total) if shared else total).item(), features

    def add_up(self, x: Tensor) -> Tensor:
        return ranks.add_up(x) if self.distributed else x

    @torch.no_grad()
    def anchor(self) -> bool:
        """Fixes each reference to its best path, and says whether any moved (Zhang 2014, 6.10).

        A transcript's cost is measured against that path, so a move could raise its loss. Such a
        move is not made, and the objective therefore never rises.
        """
        first, moved, self._begun = not self._begun, {}, True
        for batch in self.batches:
            if not first and self.anchors.keys().isdisjoint(batch):
                continue
            space, reference, guess = self.score(batch)
            agreeing = space.restrict(reference)
            self.check(batch, -best_score(agreeing))
            if first and has_one_path(agreeing):
                continue
            found = best_trace(
                agreeing.restrict(guess) if first and guess is not None else agreeing
            )
            better = torch.ones(len(batch), dtype=torch.bool)
            if not first:
                held = self._held(batch, space)
                old, new = (self._anchored(space, reference, x) for x in (held, found))
                better = new < old
            for row in better.nonzero()[:, 0].tolist():
                moved[batch[row]] = torch.stack([x[row] for x in found]).to("cpu", torch.int32)
        moved = ranks.merged(moved) if self.distributed else moved
        self.anchors |= moved
        return bool(moved)

    @torch.no_grad()
    def check_linear(self) -> None:
        """Scores some paths along a line through weight space, one more parameter at a time."""
        weights, batch = self.weights, self._all[0][:2]
        start, random = weights.read(), torch.Generator().manual_seed(0)
        space, reference, _ = self.score(batch)
        self.check(batch, -best_score(space.restrict(reference)))
        trace = best_trace(space.restrict(reference))

        def at(vector: Tensor) -> Tensor:
            weights.load(vector)
            return trace_score(self.score(batch).space, reference, trace)

        ends = 0.3 * torch.randn(2, len(start), generator=random, dtype=torch.float64)
        count, kept = 0, [x.clone() for x in weights.named.values()]
        try:
            for name, x in weights.named.items():
                count += x.numel()
                a, b = start + ends * (torch.arange(len(start)) < count)
                values = torch.stack([at(a), at(b), at(0.3 * a + 0.7 * b)])
                bend = (0.3 * values[0] + 0.7 * values[1] - values[2]).abs()
                if not (bend <= 1e-4 * (values.abs().sum(0) + (trace.labels >= 0).sum(1))).all():
                    raise InputError(
                        f"the scores are not linear in {name}, so a path has no joint feature "
                        "vector for this solver to work with. Use a linear scorer, freeze the "
                        "weights that are not linear, or use a gradient solver"
                    )
        finally:
            for x, old in zip(weights.named.values(), kept, strict=True):
                x.copy_(old)

    def state_dict(self) -> dict[str, Any]:
        return {"anchors": self.anchors, "begun": self._begun, "mean": self.weights.mean}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.anchors, self._begun = dict(state["anchors"]), state["begun"]
        self.weights.mean = state["mean"]

    def _hinges(self, indices: list[int]) -> Tensor:
        space, reference, _ = self.score(indices)
        if indices[0] in self.anchors:  # a batch has anchors for all its examples or none
            return self.check(indices, self._anchored(space, reference, self._held(indices, space)))
        return self.check(
            indices, hinge_loss(space, reference, self.margin, "none", cost=self.cost)
        )

    def _held(self, indices: list[int], space: Space) -> Trace:
        """The examples' anchors, as wide as the space."""
        like = frame_template(space)
        held = like.new_full((len(Trace._fields), *like.shape), -1)
        for row, i in enumerate(indices):
            anchor = self.anchors[i][:, : like.shape[1]]
            held[:, row, : anchor.shape[1]] = anchor
        return Trace(*held)

    def _anchored(self, space: Space, reference: Reference, paths: Trace) -> Tensor:
        """The hinge losses against the fixed `paths`, which are convex."""
        timed = reference
        if isinstance(reference, Transcript):
            timed = (
                Segmentation(paths.labels, paths.starts > 0) if is_native(space) else paths.labels
            )
        rival = best_score(augmented(space, timed, self.margin, self.cost))
        return rival - trace_score(space, reference, paths)
