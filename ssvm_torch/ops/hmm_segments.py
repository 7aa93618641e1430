"""Segments of frames under left-to-right HMMs, on the CPU."""

from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from ssvm_torch.ops import native
from ssvm_torch.ops.refusal import Refusal


class HmmSegments(NamedTuple):
    """N segments, each under M HMMs. One that is too short for an HMM skips states evenly.

    Attributes:
        chains: [Q, K], the label of each HMM's states, padded with -1.
        spans: [N, 2], each segment's first frame and its end.
        rows: [N, M], the chains under which to score it.
        summed: Whether to add up all alignments to the states, or to take the best.
    """

    chains: Tensor
    spans: Tensor
    rows: Tensor
    summed: bool = False

    def scores(self, emissions: Tensor) -> Tensor:
        """[N, M] from emissions [T, C], in which it is differentiable."""
        return _Sums.apply(emissions, None, self)

    def expectations(self, emissions: Tensor, values: Tensor) -> Tensor:
        """[N, M], the expected sum of `values` [T, C] along the states; differentiable in them.

        This is the derivative of the scores when the emissions move by `values`.
        """
        return _Sums.apply(values, emissions.detach(), self)

    def occupancy(self, emissions: Tensor, weights: Tensor) -> Tensor:
        """[T, C], the states' posteriors, summed over the segments with `weights` [N, M]."""
        return self._run("hmm_occupancy", emissions, torch.zeros_like(emissions), weights)[0]

    def _run(self, name: str, *values: Tensor) -> tuple[Tensor, Tensor]:
        emissions, by_frame, by_segment = (x.detach().double().contiguous() for x in values)
        arrays = {"emissions": emissions, "by_frame": by_frame, "by_segment": by_segment}
        arrays |= {
            key: getattr(self, key).long().contiguous() for key in ("chains", "spans", "rows")
        }
        getattr(native.core, name)({key: to_dlpack(x) for key, x in arrays.items()}, self.summed)
        return by_frame.to(values[0].dtype), by_segment.to(values[0].dtype)


def padded_chains(hmms: Collection[tuple[int, ...]]) -> Tensor:
    """`HmmSegments.chains`, from the labels of each HMM's states."""
    longest = max(map(len, hmms))
    return torch.tensor([x + (-1,) * (longest - len(x)) for x in hmms], dtype=torch.int32)


class _Sums(torch.autograd.Function):
    """The scores of `values`, or their expectations under `emissions`. The gradients are alike."""

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, emissions: Tensor | None, segments: HmmSegments
    ) -> Tensor:
        name = "hmm_scores" if emissions is None else "hmm_expectations"
        ctx.segments = segments
        ctx.emissions = values.detach() if emissions is None else emissions
        ctx.save_for_backward(values)
        return segments._run(name, ctx.emissions, values, values.new_zeros(segments.rows.shape))[1]

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor, None, None]:
        gradient = ctx.segments.occupancy(ctx.emissions, incoming)
        if torch.is_grad_enabled():
            message = "the likelihoods of a lattice's segments can be differentiated only once"
            gradient = gradient + Refusal.apply(message, incoming, *ctx.saved_tensors)
        return gradient, None, None
