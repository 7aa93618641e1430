"""Diagonal Gaussian mixtures, scored by the native kernel on the CPU."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from ssvm_torch.ops import native


class Mixtures(NamedTuple):
    """A component scores `bias - |scale * [x, 0] + shift|^2 / 2`. All three are float32."""

    scale: Tensor  # [C, M, F]
    shift: Tensor  # [C, M, F + 1]
    bias: Tensor  # [C, M], -inf where unused

    def scores(self, frames: Tensor, negligible: float = 0.0) -> Tensor:
        """[N, C] for frames [N, F]. It can be differentiated once, in `scale` and `shift`.

        The gradient leaves out each frame's terms whose weight is at most `negligible`.
        """
        return _Scores.apply(*self, frames, negligible)


@dataclass(frozen=True)
class OnDemand:
    """Stands for the emissions [T, C + 1] of frames [T, F]. A search computes those that it needs.

    The last label is garbage: at the search's acoustic scale, the mean likelihood of the rest.
    """

    mixtures: Mixtures
    frames: Tensor

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, frames: slice) -> "OnDemand":
        return OnDemand(self.mixtures, self.frames[frames])

    def at(self, frames: Tensor, labels: Tensor) -> Tensor:
        """[N, W, K], for the frames [N, W] and the labels [N, K] of each row. None is garbage."""
        scale, shift, bias = (x[labels].flatten(1, 2) for x in self.mixtures)
        x = self.frames[frames].float()
        constant = bias - shift.square().sum(2) / 2
        terms = x.square() @ scale.square().mT / 2 + x @ (scale * shift[..., :-1]).mT
        return (constant[:, None] - terms).unflatten(2, (labels.shape[1], -1)).logsumexp(3)


def floats(**arrays: Tensor) -> dict[str, Any]:
    """Tensors as the kernels take them."""
    return {
        k: to_dlpack(x.detach().to("cpu", torch.float32).contiguous()) for k, x in arrays.items()
    }


class _Scores(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, scale: Tensor, shift: Tensor, bias: Tensor, frames: Tensor, negligible: float
    ) -> Tensor:
        scores = torch.empty(len(frames), len(bias), dtype=torch.float32)
        arrays = floats(scale=scale, shift=shift, bias=bias, frames=frames, scores=scores)
        native.kernel("mixtures")(arrays, 0.0, torch.get_num_threads())
        ctx.save_for_backward(scale, shift, bias, frames, scores)
        ctx.negligible = negligible
        return scores

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        saved = dict(zip((*Mixtures._fields, "frames", "scores"), ctx.saved_tensors, strict=True))
        by_scale, by_shift = (torch.zeros(saved[x].shape).float() for x in ("scale", "shift"))
        arrays = floats(**saved, slopes=incoming, by_scale=by_scale, by_shift=by_shift)
        native.kernel("mixtures")(arrays, ctx.negligible, torch.get_num_threads())
        return by_scale, by_shift, None, None, None
