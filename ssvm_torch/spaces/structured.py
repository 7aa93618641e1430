"""What the spaces of trees and of paths through a grid share.

Their kernels see "emissions" [B, positions, labels], and a structure gives labels to positions. A
reference and its cost are added to the scores here, and not in the kernel.
"""

import math
from typing import Any, Self

import torch
from torch import Tensor

from ssvm_torch.spaces import checks
from ssvm_torch.spaces.costs import Cost, Terms, is_label_sets
from ssvm_torch.spaces.references import Path, Reference, Segmentation, Transcript
from ssvm_torch.spaces.space import Space


class Structured(Space):
    _framed = False
    _labelled = "emissions"  # the score that a position's label picks from
    _axes = "BTC"  # of the scores as a user gives them, and of the marginals
    _label_axes = "BT"  # of a path's labels
    _named_sizes: dict[str, int]  # of those axes
    _reference_is = ""  # for messages

    def nbest(self, n: int) -> Path:
        """This space has no n-best search.

        Args:
            n: How many.

        Returns:
            Nothing: it raises NotImplementedError. `viterbi` and `sample` work.
        """
        raise NotImplementedError(f"{type(self).__name__} has no nbest; it has viterbi and sample")

    def _as_emissions(self, x: Tensor) -> Tensor:
        """Lays out for the kernel a tensor that is shaped as the marginals."""
        return x

    def _gap(
        self, reference: Reference, margin: float, maximise: bool, reduction: str = "none"
    ) -> Tensor | None:
        return None

    def _plus_hamming(self, labels: Tensor, margin: float) -> Self:
        return self._plus({self._labelled: self._hamming(labels, margin)})

    def _without(self, forbidden: Tensor) -> Self:
        return self._plus({self._labelled: torch.where(forbidden, -math.inf, 0.0)})

    def _cost_terms(self, reference: Reference, cost: Cost) -> Terms:
        like = self._emissions
        if cost is None:
            if is_label_sets(reference):
                return {self._labelled: self._excluded(reference).to(like.dtype)}
            return {self._labelled: self._hamming(self._timed(reference)[0], 1.0)}
        if not isinstance(cost, Tensor):
            raise TypeError(
                f"cost must be None or a tensor for a {type(self).__name__}, "
                f"not {type(cost).__name__}"
            )
        checks.check_shape("cost", cost, self._axes, dict(self._named_sizes))
        if cost.device != like.device:
            raise ValueError(f"cost is on device {cost.device}, not {like.device}")
        return {"emissions": self._as_emissions(cost).to(like.dtype)}

    def _frame_reference(self, reference: Tensor | Segmentation) -> tuple[Tensor, None]:
        labels = reference.labels if isinstance(reference, Segmentation) else reference
        if not isinstance(labels, Tensor):
            raise self._wrong_reference(reference)
        labels = torch.where(self._inside(), self._position_labels(labels), -1)
        size = self._sizes["C"]
        if checks.readable(labels) and labels.numel() and labels.max() >= size:
            raise ValueError(f"reference holds {labels.max()}, outside 0 to {size - 1}")
        return labels, None

    def _position_labels(self, labels: Tensor) -> Tensor:
        sizes = dict(zip(self._label_axes, self._emissions.shape, strict=False))
        return checks.check_indices("reference", labels, self._label_axes, sizes, self._emissions)

    def _wrong_reference(self, reference: Any) -> TypeError:
        return TypeError(
            f"reference must be {self._reference_is} or a Path, not {type(reference).__name__}"
        )

    def restrict(self, reference: Reference) -> Self:
        """Keeps the structures that agree with a reference.

        Args:
            reference: Labels as `viterbi` gives them, negative where any will do, or a `Path`.

        Returns:
            A space of the same class.
        """
        if isinstance(reference, Transcript):
            raise self._wrong_reference(reference)
        return super().restrict(reference)

    def _divergence(self, other: Space, relative: bool) -> Tensor:
        if type(other) is type(self) and other._search != self._search:
            raise ValueError("other must have the same paths, but was made with other settings")
        return super()._divergence(other, relative)
