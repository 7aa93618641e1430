"""What every search space answers, written once over the operators."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from ssvm_torch import ops
from ssvm_torch.ops import routing
from ssvm_torch.ops.derivatives import derivative, gradient
from ssvm_torch.ops.gradients import Problem, batched, is_plain_chain, make_problem, with_lengths
from ssvm_torch.spaces import checks, distributions
from ssvm_torch.spaces.costs import (
    Cost,
    Margin,
    Terms,
    cost_terms,
    fits_kernel,
    is_label_sets,
    is_zero,
)
from ssvm_torch.spaces.references import (
    Path,
    Reference,
    Segmentation,
    Transcript,
    label_changes,
)
from ssvm_torch.spaces.rounding import clamp_rounding, clamp_rounding_in_place
from ssvm_torch.spaces.wildcards import has_wildcard, refuse_wildcard, with_wildcard


class Space:
    """The base of the library's search spaces: all the scored paths of a batch of sequences.

    A path gives each frame of its sequence a label. Build a subclass, such as `Chain`, `Ctc` or
    `DependencyTree`, and ask it these questions. For a space of your own, see `SearchSpace`.

    A score of -inf forbids. A NaN or +inf within a sequence's length makes its results NaN.

    Args:
        scores: The score tensors by name, each with a leading axis of B or 1. Subclasses fill it.
        lengths: [B], the frames of each sequence, or None if all have T.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> space = ssvm.Chain(torch.zeros(1, 3, 2), torch.zeros(2, 2))
        >>> isinstance(space, ssvm.Space), space.log_partition().exp()
        (True, tensor([8.]))
    """

    _search = "segments"  # the kernel
    _segmental = False  # whether paths that agree on every label can differ in their boundaries
    _framed = True  # whether the emissions score the same C labels at each frame
    _shows_arcs = False  # whether a path says which arcs it takes
    # A space that was made for one reference may have a cost in place of the Hamming cost.
    _own_cost: Terms | None = None

    def __init__(self, scores: Terms, lengths: checks.Lengths) -> None:
        # `_given` holds the scores as they came, and `_parts` the integer structure. A call of
        # torch costs as much as a small search, so the batch axes and the default lengths are
        # added only on demand, by the properties `_scores` and `_structure`.
        emissions = scores["emissions"]
        self._given = {"emissions": emissions, **scores}
        self._parts: Terms = {}
        self._margin = 0.0
        if lengths is not None or not emissions.is_cpu:
            width = emissions.shape[1]
            self._parts["lengths"] = checks.check_lengths("lengths", lengths, width, emissions)

    @property
    def lengths(self) -> Tensor:
        """[B], the number of frames in each sequence."""
        return self._structure["lengths"]

    def viterbi(self) -> Path:
        """Finds the best path of each sequence.

        Returns:
            Its `labels` [B, T], its `starts` [B, T] and its differentiable `score` [B].
        """
        found = routing.best_path(self._search, self._given, self._parts, self._margin)
        arcs = found["paths"] >> 1 if self._shows_arcs else None
        return Path(found["labels"], found["starts"], found["values"], arcs)

    def nbest(self, n: int) -> Path:
        """Finds the n best paths of each sequence.

        Args:
            n: How many.

        Returns:
            `labels` and `starts` [B, n, T] and `score` [B, n], best first. The score is -inf where
            there are no more paths.
        """
        return self._find(checks.check_count("n", n))

    def sample(self, n: int, generator: torch.Generator | None = None) -> Path:
        """Draws independent paths, each with probability exp(score) / Z.

        Args:
            n: How many for each sequence.
            generator: The source of randomness. By default, torch's global one.

        Returns:
            `labels` and `starts` [B, n, T], and `score` [B, n].
        """
        shape = (self.lengths.shape[0], checks.check_count("n", n))
        if generator is None:
            seeds = torch.randint(2**62, shape, device=self.lengths.device)
        else:
            seeds = torch.randint(2**62, shape, generator=generator, device=generator.device)
        return self._find(n, seeds.to(self.lengths.device))

    def log_partition(self) -> Tensor:
        """Sums over all paths, by the forward algorithm.

        Returns:
            [B], log Z: the log of the sum of exp(score). It is differentiable.
        """
        return self._log_sum().to(self._emissions.dtype)

    def marginals(self) -> Tensor:
        """Finds how likely each label is at each frame, by the forward-backward algorithm.

        Returns:
            [B, T, C], the differentiable posteriors, from 0 to 1; 0 past a sequence's length.
        """
        return self._marginal("emissions")

    def entropy(self) -> Tensor:
        """Measures how uncertain the distribution over paths is.

        Returns:
            [B], its differentiable entropy in nats; 0 where there is no path.
        """
        return distributions.entropy(self)

    def cross_entropy(self, other: "Space") -> Tensor:
        """Measures how well another scoring of the same paths predicts this space's.

        Args:
            other: A space of the same class, sizes and lengths. It may allow more paths, as it
                does if this one is its restriction.

        Returns:
            [B], the expectation of -log P_other(path) under this space, in nats. It is
            differentiable in the scores of both, and +inf if `other` forbids a path of this one.
        """
        return self._divergence(other, relative=False)

    def kl(self, other: "Space") -> Tensor:
        """Measures how far another scoring of the same paths is from this space's.

        `teacher.kl(student)` is the loss for distilling one structured model into another.

        Args:
            other: A space of the same class, sizes and lengths. It may allow more paths, as it
                does if this one is its restriction.

        Returns:
            [B], the Kullback-Leibler divergence KL(self || other) in nats. It is differentiable in
            the scores of both, and +inf if `other` forbids a path of this one.
        """
        return self._divergence(other, relative=True)

    def restrict(self, reference: Reference) -> Self:
        """Keeps the paths that agree with a reference.

        `space.restrict(transcript).viterbi()` is forced alignment.

        Args:
            reference: Frame labels [B, T], negative where any will do; the set of labels that
                each frame allows, as bools [B, T, C]; a `Segmentation`; a `Path`; or a
                `Transcript`.

        Returns:
            A space of the same class.
        """
        if isinstance(reference, Transcript):
            if "transcript" in self._parts:
                raise ValueError("reference is a Transcript, but the space already has one")
            if reference.wildcard is not None:
                space, reference = with_wildcard(self, reference)
                return space.restrict(reference)
            return self._with(structure=self._transcript_structure(reference))
        if is_label_sets(reference):
            return self._without(self._excluded(reference))
        labels, starts = self._frame_reference(reference)
        space = self._plus_hamming(labels, -math.inf)
        if starts is None or not self._segmental:
            return space
        if "starts" not in self._parts:
            return space._with(structure={"starts": starts.long()})
        differs = starts != self._structure["starts"].bool()
        differs[:, :1] = False
        return space._without(differs[..., None])

    def augment(self, reference: Reference, margin: Margin = 1.0, cost: Cost = None) -> Self:
        """The space in which a path scores `score + margin * cost`.

        Its `viterbi()` is loss-augmented search: it finds the path that most violates the margin.

        Args:
            reference: What the cost is measured against. For a `Transcript`, that is its best
                alignment under the present scores.
            margin: Multiplies the cost. It may be a tensor, of one number or [B].
            cost: None for 1 at each wrong frame, or any cost that `hinge_loss` takes.

        Returns:
            A space of the same class.

        Example:
            >>> import torch
            >>> import ssvm_torch as ssvm
            >>> space = ssvm.Chain(torch.zeros(1, 3, 2), torch.zeros(2, 2))
            >>> space.augment(torch.tensor([[0, 0, 1]])).viterbi().labels
            tensor([[1, 1, 0]])
        """
        margin = checks.check_factor("margin", margin)
        refuse_wildcard(reference, "augment")
        hamming = cost is None and self._own_cost is None
        if hamming and is_zero(margin):
            return self
        if hamming and fits_kernel(margin) and not is_label_sets(reference):
            return self._plus_hamming(self._timed(reference)[0], float(margin))
        terms = self._cost_terms(reference, cost).items()
        return self._plus({k: checks.by_sequence("margin", margin, x) * x for k, x in terms})

    def log_prob(self, reference: Reference) -> Tensor:
        """The log of the total probability of the paths that agree with a reference.

        Args:
            reference: Frame labels [B, T], a `Segmentation`, a `Path` or a `Transcript`.

        Returns:
            [B], differentiable. It is -inf where no path agrees.

        Example:
            >>> import torch
            >>> import ssvm_torch as ssvm
            >>> space = ssvm.Chain(torch.zeros(1, 2, 2), torch.zeros(2, 2))
            >>> space.log_prob(torch.tensor([[0, 1]])).exp()
            tensor([0.2500])
        """
        if (loss := self._gap(reference, 0.0, False)) is not None:
            return -loss
        own = self.restrict(reference)._log_sum()
        total = self._log_sum()
        difference = own - total
        if not has_wildcard(reference):  # which counts a path once for each place of its edges
            difference = clamp_rounding(difference, None, 0.0)
        difference = torch.where((own + total).isfinite(), difference, -math.inf)
        return difference.masked_fill((own + total).isnan(), math.nan).to(self._emissions.dtype)

    def _divergence(self, other: "Space", relative: bool) -> Tensor:
        return distributions.divergence(self, other, relative)

    def _cost_terms(self, reference: Reference, cost: Cost) -> Terms:
        return cost_terms(self, reference, cost)

    def _timed(self, reference: Reference) -> tuple[Tensor, Tensor | None]:
        """The frame labels and any starts that a cost is measured against."""
        if isinstance(reference, Transcript) or is_label_sets(reference):
            with torch.no_grad():
                reference = self.restrict(reference).viterbi()
        return self._frame_reference(reference)

    @property
    def _scores(self) -> Terms:
        """Each with a leading axis of B or 1."""
        return batched(self._given)

    @property
    def _structure(self) -> Terms:
        return with_lengths(self._parts, self._given["emissions"])

    @property
    def _emissions(self) -> Tensor:
        return self._given["emissions"]

    @property
    def _sizes(self) -> dict[str, int]:
        batch, frames, labels = self._given["emissions"].shape
        return {"B": batch, "T": frames, "C": labels}

    def _inside(self) -> Tensor:
        """[B, T], true within the lengths."""
        frames = torch.arange(self._emissions.shape[1], device=self.lengths.device)
        return frames < self.lengths[:, None]

    def _counted(self) -> Tensor:
        """True at the frames, or the words, by which a loss may be averaged."""
        return self._inside()

    def _shown(self, x: Tensor) -> Tensor:
        """Lays out the kernel's labels or starts [..., T] as a `Path` has them."""
        return x

    def _ranks(self) -> Tensor:
        """[B, T], where each frame stands in a path's codes, which leave out skipped frames."""
        return (self._inside().cumsum(1) - 1).clamp_min(0)

    def _with(self, scores: Terms | None = None, structure: Terms | None = None) -> Self:
        space = object.__new__(type(self))
        space.__dict__.update(self.__dict__)
        space._given = self._given | (scores or {})
        space._parts = self._parts | (structure or {})
        return space

    def _double(self) -> Self:
        return self._with({name: x.double() for name, x in self._given.items()})

    def _plus(self, terms: Terms) -> Self:
        dtype = self._emissions.dtype
        scores = self._given
        return self._with(
            {
                name: scores[name] + x.to(dtype) if name in scores else x.to(dtype)
                for name, x in terms.items()
            }
        )

    def _mismatches(self, labels: Tensor) -> Tensor:
        """[B, T, C], true where a label differs from a known reference label."""
        choices = torch.arange(self._emissions.shape[2], device=labels.device)
        return (labels[..., None] != choices) & (labels[..., None] >= 0)

    def _hamming(self, labels: Tensor, margin: float) -> Tensor:
        return torch.where(self._mismatches(labels), self._emissions.new_full((), margin), 0)

    def _excluded(self, sets: Any) -> Tensor:
        """[B, T, C], true where a label is not in the reference's set for its frame."""
        return ~self._sets(sets)

    def _sets(self, reference: Any) -> Tensor:
        return self._flags("reference", reference, "BTC", self._sizes)

    def _without(self, forbidden: Tensor) -> Self:
        """Forbids the labels that are true in [B, T, C]."""
        return self._plus({"emissions": torch.where(forbidden, -math.inf, 0.0)})

    def _plus_hamming(self, labels: Tensor, margin: float) -> Self:
        """Adds `margin` at each mismatch: inside the kernel, which can hold one reference."""
        if "reference" in self._parts:
            return self._plus({"emissions": self._hamming(labels, margin)})
        space = self._with(structure={"reference": labels})
        space._margin = margin
        return space

    def _frame_reference(self, reference: Tensor | Segmentation) -> tuple[Tensor, Tensor | None]:
        if not isinstance(reference, (Tensor, Segmentation)):
            raise TypeError(
                "reference must be a tensor of frame labels, a Segmentation or a Transcript, "
                f"not {type(reference).__name__}"
            )
        sizes = self._sizes
        like = self._emissions
        if isinstance(reference, Tensor):
            return checks.check_indices("reference", reference, "BT", sizes, like), None
        labels = checks.check_indices("reference.labels", reference.labels, "BT", sizes, like)
        return labels, self._flags("reference.starts", reference.starts, "BT", sizes)

    def _flags(self, name: str, x: Tensor, axes: str, sizes: dict[str, int]) -> Tensor:
        if checks.check_tensor(name, x).dtype != torch.bool:
            raise TypeError(f"{name} must have dtype torch.bool, not {x.dtype}")
        checks.check_shape(name, x, axes, sizes)
        return x.to(self._emissions.device)

    def _spells_frames(self) -> bool:
        """Whether a transcript sees a label at every frame, and so must let its labels repeat."""
        return not self._segmental

    def _transcript_structure(self, transcript: Transcript) -> Terms:
        sizes = self._sizes
        like = self._emissions
        labels = checks.check_indices("reference.labels", transcript.labels, "BU", sizes, like)
        lengths = checks.check_lengths("reference.lengths", transcript.lengths, sizes["U"], like)
        if isinstance(transcript.split, bool) or self._spells_frames():
            split = torch.full_like(labels, transcript.split is True or self._spells_frames())
        else:
            split = self._flags("reference.split", transcript.split, "BU", sizes).long()
        # Within a run of one label, only the last place loops, so that no path counts twice.
        places = torch.arange(sizes["U"], device=labels.device)
        last = label_changes(labels.flip(1)).flip(1) | (places == lengths[:, None] - 1)
        run = label_changes(labels).cumsum(1) - 1
        split = split * (places < lengths[:, None])
        loops = torch.zeros_like(split).scatter_add(1, run, split).gather(1, run).bool() & last
        return {"transcript": labels, "transcript_lengths": lengths, "loops": loops.long()}

    def _problem(self) -> Problem:
        return make_problem(self._search, self._given, self._parts, self._margin)

    def _find(self, n: int, seeds: Tensor | None = None) -> Path:
        totals, codes, labels, starts = ops.paths(*self._problem(), n, seeds)
        arcs = codes >> 1 if self._shows_arcs else None
        return Path(labels, starts, totals.to(self._emissions.dtype), arcs)

    def _codes(self) -> Tensor:
        """[B, T], the best path as the kernel numbers it."""
        return ops.paths(*self._problem(), None, None)[1]

    def _max(self) -> Tensor:
        return ops.paths(*self._problem(), None, None)[0]

    def _spells_repeats(self) -> bool:
        """Whether `_spelling` can give one label twice in a row."""
        return False

    def _spelling(self, path: Path) -> list[list[int]]:
        """Each sequence's labels, with repeats merged."""
        return [x[x >= 0].unique_consecutive().tolist() for x in path.labels]

    def _log_sum(self) -> Tensor:
        return routing.log_total(self._search, self._given, self._parts, self._margin)

    def _gap(
        self, reference: Reference, margin: float, maximise: bool, reduction: str = "none"
    ) -> Tensor | None:
        """The whole loss under the Hamming cost in one CPU call, where one can serve.

        It is [B], unless the same call has taken the "mean" or "sum" that `reduction` asks for.
        """
        emissions = self._given["emissions"]
        if self._own_cost is not None or "reference" in self._parts or not ops.on_host(emissions):
            return None
        if checks.are_frame_labels(reference, emissions):
            structure = self._parts | {"reference": reference}
        elif isinstance(reference, Transcript):
            return None
        elif is_label_sets(reference):
            if margin or maximise or not is_plain_chain(self._search, self._given, self._parts):
                return None
            structure = self._parts | {"sets": self._sets(reference)}
        else:
            labels, starts = self._frame_reference(reference)
            structure = self._parts | {"reference": labels}
            if starts is not None and self._segmental:
                structure["reference_starts"] = starts.long()
        return routing.loss(self._search, self._given, structure, margin, maximise, reduction)

    def _marginal_of(self, name: str, most: float | None = 1.0) -> tuple[Tensor, Tensor]:
        """log Z [B], which has no gradient, and each sequence's marginals of one score tensor.

        `most` is how often a path can take one of its scores, or None if there is no limit.
        """
        ones = torch.ones_like(self.lengths, dtype=self._emissions.dtype)
        marginals, total = gradient(self._problem(), "total", ones, {name: False})
        return total, clamp_rounding_in_place(marginals[name], 0.0, most)

    def _marginal(self, name: str) -> Tensor:
        total, x = self._marginal_of(name)
        undefined = total.isnan()[:, None] & self._inside()
        return x.masked_fill(undefined.view(*undefined.shape, *[1] * (x.dim() - 2)), math.nan)

    def _expect(self, terms: Terms) -> tuple[Tensor, Tensor]:
        """log Z, without a gradient, and the expected sum of `terms` on a path. float64 [B]."""
        absent = [name for name in terms if name not in self._given]
        space = self._plus({name: torch.zeros_like(terms[name]) for name in absent})
        expected, total = derivative(space._problem(), "total", [terms])
        return total, expected
