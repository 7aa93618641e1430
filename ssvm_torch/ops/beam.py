"""The native beam search. It is not differentiable, and so not a torch operator."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from ssvm_torch.ops import native

PHONE, WORD, SILENCE = range(3)  # what a mark ends

Phone = tuple[int, int, float]  # mark, end frame, unscaled acoustic score
Link = tuple[int, int, float, list[Phone]]  # from node, to node, total score


class BeamGraph:
    """`arcs` [A, 4] holds source, target, label and mark (-1 for none). `endings` is by mark."""

    def __init__(
        self, arcs: Tensor, weights: Tensor, start: Tensor, end: Tensor, endings: Tensor
    ) -> None:
        self._arrays = {
            "arcs": arcs,
            "weights": weights,
            "start": start,
            "end": end,
            "endings": endings,
        }

    @functools.cached_property
    def _native(self) -> Any:
        return native.core.BeamGraph(
            {k: to_dlpack(x.contiguous()) for k, x in self._arrays.items()}
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"_arrays": self._arrays}

    def search(
        self,
        emissions: Tensor,
        scale: float,
        penalty: float,
        beam: float,
        max_active: int,
        lattice_beam: float,
    ) -> tuple[list[int], list[Link], bool]:
        """The nodes' frames, the links (none if no path ends), and whether anything was pruned."""
        scores = to_dlpack(emissions.detach().to("cpu", torch.float32).contiguous())
        return self._native.search(scores, scale, penalty, beam, max_active, lattice_beam)
