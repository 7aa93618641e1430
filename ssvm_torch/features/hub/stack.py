"""Runs a pretrained network, whole or on either side of a cut between two of its layers.

Layers count from 1, and a cut lies above the layer of its number. At a cut of 0, the embedding is
above it too.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ssvm_torch.devices import has_bfloat16
from ssvm_torch.features.hub.families import Wav2Vec2, family_of, first
from ssvm_torch.features.hub.windows import in_windows
from ssvm_torch.features.maps import full_precision
from ssvm_torch.features.strides import strided
from ssvm_torch.threads import stop_if_asked

_MARGIN = 100  # frames of context on either side of a window

_Step = Callable[[Tensor, list[int]], Tensor]  # of frames [B, T, F] and their lengths


@dataclass(frozen=True, eq=False)
class Stack:
    """It uses the network of a `HubEncoder`, and holds no weights of its own.

    Attributes:
        taps: The layers whose outputs it gives. If there is only one, it gives the network's own.
        longest: The most frames that the network sees at once.
        bfloat16: Whether `precision` is that, where the hardware has it. Several taps are
            rounded to it on any hardware.
    """

    network: Any
    taps: tuple[int, ...]
    longest: int
    bfloat16: bool

    @property
    def family(self) -> Wav2Vec2:
        return family_of(self.network.config)

    @property
    def depth(self) -> int:
        return self.taps[-1]

    @property
    def width(self) -> int:
        return self.network.config.hidden_size

    @property
    def stride(self) -> int:
        return self.family.stride(self.network.config) if len(self.taps) == 1 else 1

    @property
    def output_size(self) -> int:
        if len(self.taps) == 1:
            return self.family.output_size(self.network.config)
        return len(self.taps) * self.width

    def below(self, cut: int, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """All that `above` needs of the layers up to a cut: their outputs, and the last's own."""

        def run(x: Tensor, lengths: list[int]) -> Tensor:
            outputs, state = self._layers(self._embedded(x, lengths), lengths, 0, cut)
            return torch.cat(outputs if self._only_taps(cut) else [*outputs, state], 2)

        with self.precision(x):
            return self._windowed(run, x, lengths, self.size_below(cut), 1)

    def size_below(self, cut: int) -> int:
        taken = sum(x <= cut for x in self.taps) if len(self.taps) > 1 else 0
        return self.width * (taken + (not self._only_taps(cut)))

    def fits_bfloat16_below(self, cut: int) -> bool:
        """Whether rounding the output of `below` changes nothing."""
        return self.bfloat16 and self._only_taps(cut)

    def above(
        self, cut: int, x: Tensor, lengths: Tensor | None = None, checkpointing: bool = False
    ) -> Tensor:
        """The network's output, from that of `below`. `checkpointing` trades time for memory."""
        if self._only_taps(cut):
            return x

        def run(x: Tensor, lengths: list[int]) -> Tensor:
            state = x[..., -self.width :].float() if cut else self._embedded(x, lengths)
            outputs, state = self._layers(state, lengths, cut, self.depth, checkpointing)
            if len(self.taps) > 1:
                return torch.cat([x[..., : -self.width], *outputs] if cut else outputs, 2)
            finish = functools.partial(self.family.finish, self.network)
            return _each(finish, state, lengths, self.stride)

        return self._windowed(run, x, lengths, self.output_size, self.stride)

    def unpadded(self, x: Tensor) -> Tensor:
        """The output for one sequence [1, T, F] in one window. No step depends on T."""
        embedded = self.family.embed(self.network, x)
        outputs, state = self._layers(embedded, None, 0, self.depth)
        return (
            torch.cat(outputs, 2) if len(self.taps) > 1 else self.family.finish(self.network, state)
        )

    def tune_above(self, cut: int) -> None:
        """Freezes the weights up to a cut."""
        self.network.requires_grad_(cut == 0)
        if cut < self.depth:
            for part in (*self.family.layers(self.network)[cut:], *self._last_parts()):
                part.requires_grad_(True)

    def _last_parts(self) -> list[nn.Module]:
        return self.family.last_parts(self.network) if len(self.taps) == 1 else []

    def _only_taps(self, cut: int) -> bool:
        return cut == self.depth and len(self.taps) > 1

    def precision(self, x: Tensor) -> AbstractContextManager:
        if self.bfloat16 and has_bfloat16(x.device):
            return torch.autocast(x.device.type, torch.bfloat16)
        return nullcontext()

    def _embedded(self, x: Tensor, lengths: list[int]) -> Tensor:
        return _each(functools.partial(self.family.embed, self.network), x, lengths).float()

    def _layers(
        self,
        x: Tensor,
        lengths: list[int] | None,
        start: int,
        end: int,
        checkpointing: bool = False,
    ) -> tuple[list[Tensor], Tensor]:
        """The normalised outputs of any of these layers that are taps, and the last one's own."""
        inside = None
        if lengths is not None and min(lengths) < x.shape[1]:
            inside = torch.arange(x.shape[1]) < torch.tensor(lengths).clamp_min(1)[:, None]
            inside = inside.to(x.device)
        arguments = self.family.layer_arguments(self.network, x, inside)
        outputs = []
        for number, layer in enumerate(self.family.layers(self.network)[start:end], start + 1):
            stop_if_asked()
            run: Callable[..., Any] = layer
            if checkpointing and torch.is_grad_enabled():
                run = functools.partial(checkpoint, layer, use_reentrant=False)
            exact = number == self.depth and len(self.taps) == 1
            exact = exact and self.family.ends_in_float32(self.network)
            with full_precision(x) if exact else nullcontext():
                x = first(run(x.float(), **arguments))
            if len(self.taps) > 1 and (copies := self.taps.count(number)):
                tapped = self.family.last_norm(self.network)(x) if number == self.depth else x
                tapped = nn.functional.layer_norm(tapped, x.shape[2:])
                outputs += [tapped.bfloat16().float() if self.bfloat16 else tapped] * copies
        return outputs, x

    def _windowed(
        self, step: _Step, x: Tensor, lengths: Tensor | None, size: int, stride: int
    ) -> Tensor:
        counts = [x.shape[1]] * len(x) if lengths is None else lengths.tolist()
        if not any(counts):
            return x.new_zeros(len(x), strided(x.shape[1], stride), size)
        if max(counts) <= self.longest:
            return step(x, counts)

        def whole(frames: Tensor) -> Tensor:
            return step(frames[None], [len(frames)])[0]

        def one(row: Tensor) -> Tensor:
            length = row.shape[1]
            if length <= self.longest:
                return whole(row[0])[None]
            margin = min(_MARGIN, self.longest // 5) // stride * stride
            count = strided(length, (self.longest - 2 * margin) // stride * stride)
            share = strided(length, count * stride) * stride
            return in_windows(whole, row[0], share, margin, stride)[None]

        return _each(one, x, counts, stride)


def _each(
    function: Callable[[Tensor], Tensor], x: Tensor, lengths: list[int], stride: int = 1
) -> Tensor:
    """Applies a function to each sequence [1, T, F] of a batch without its padding."""
    width = strided(x.shape[1], stride)
    rows = [function(row[None, : max(n, 1)]) for row, n in zip(x, lengths, strict=True)]
    return torch.cat([nn.functional.pad(y, (0, 0, 0, width - y.shape[1])) for y in rows])
