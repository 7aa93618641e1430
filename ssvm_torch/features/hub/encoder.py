"""A pretrained network as an encoder, which training can cut into a frozen and a tuned part."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ssvm_torch.devices import has_bfloat16
from ssvm_torch.errors import InputError
from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.features.hub import files, networks
from ssvm_torch.features.hub.families import config_of, family_of, first
from ssvm_torch.features.hub.windows import in_windows
from ssvm_torch.features.maps import full_precision
from ssvm_torch.features.strides import strided

_MARGIN = 100  # frames of context on either side of a window

_Step = Callable[[Tensor, list[int]], Tensor]  # of frames [B, T, F] and their lengths


@keeps_arguments
class HubEncoder(nn.Module):
    """A pretrained speech network: Whisper's encoder, w2v-BERT, or one of the wav2vec 2.0 family.

    It takes the frames of a `HubFrontEnd` of the same name. A sequence's output does not depend on
    its batch. It needs `pip install "ssvm-torch[pretrained]"`. The example makes a tiny one with
    random weights; a real one needs only a name, such as "hf:openai/whisper-base".

    Args:
        input_size: The features in a frame of that front end. None skips the check.
        name: `hf:NAME` for a model on the Hugging Face hub, or a folder of transformers' files.
        layers: How many of its transformer layers to keep, or below 1 their share. By default, all.
        outputs: With 1, it gives the network's own output. With more, it gives those of so many
            evenly spaced layers, each normalised, side by side. The last layer is one of them.
        window: The most seconds that it sees at once. Longer audio goes through in overlapping
            windows. By default, 30 for Whisper and 40 for the others.
        bfloat16: Whether it runs in bfloat16 where the hardware has that, in decoding too.
        architecture: The network's own config. With it nothing is fetched, and the weights are left
            for `load_state_dict`. A saved model has it, and so is complete in itself.
        trusted: If false, `architecture` must be given, so that nothing is fetched.

    Attributes:
        network: transformers' module, without the front end's convolutions.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import HubEncoder
        >>> tiny = {"model_type": "whisper", "d_model": 12, "encoder_ffn_dim": 8}
        >>> HubEncoder(160, "tiny", outputs=2, architecture=tiny)(torch.zeros(1, 50, 160)).shape
        torch.Size([1, 50, 24])
    """

    def __init__(
        self,
        input_size: int | None,
        name: str,
        layers: float | None = None,
        outputs: int = 1,
        window: float | None = None,
        bfloat16: bool = False,
        architecture: dict[str, Any] | None = None,
        trusted: bool = True,
    ) -> None:
        super().__init__()
        with files.naming(name):
            folder, settings = files.source(name, architecture, trusted)
            config = config_of(settings, layerdrop=0.0)
            self.family = family = family_of(config)
            self.depth = _layer_count(layers, getattr(config, family.depth))
            setattr(config, family.depth, self.depth)
            if input_size not in (None, family.frame_size(config)):
                raise InputError("it needs features=hub, with the same name")
            if folder is None:
                self.network = family.build(config)
            else:
                self.network, has_mask = family.load(folder, config)
                if not has_mask:
                    delattr(self.network, networks.MASK_EMBEDDING)
                    config.mask_time_prob = config.mask_feature_prob = 0.0
        if hasattr(self.network, "feature_extractor"):
            del self.network.feature_extractor
        self.network.requires_grad_(True).train()

        if not isinstance(outputs, int) or outputs < 1:
            raise InputError(f"outputs must be a positive integer, not {outputs!r}")
        self.taps = [-(-self.depth * (i + 1) // outputs) for i in range(outputs)]
        self.stride = family.stride(config) if outputs == 1 else 1
        self.width = config.hidden_size
        self.output_size = family.output_size(config) if outputs == 1 else outputs * self.width
        self.longest = family.longest(config)
        if window is not None:
            if not window >= 1:
                raise InputError(f"window must be at least 1 second, not {window!r}")
            self.longest = min(round(50 * window), self.longest)
        self.in_bfloat16 = bfloat16
        self.completed_settings = {
            "layers": self.depth,
            "architecture": networks.plain_settings(config.to_dict()),
        }

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Runs the network.

        Args:
            x: [B, T, F], from the front end.
            lengths: [B], the frames of each sequence. None means all T.

        Returns:
            [B, T, output_size]. An adapter on the network lowers T by its `stride`.
        """
        with self._precision(x):
            return self.above(0, x, lengths)

    # For training. Layers count from 1, and a cut lies above the layer of its number. At a cut of
    # 0, the embedding is above it too.

    def below(self, cut: int, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """All that `above` needs of the layers up to a cut: their outputs, and the last's own."""

        def run(x: Tensor, lengths: list[int]) -> Tensor:
            outputs, state = self._layers(self._embedded(x, lengths), lengths, 0, cut)
            return torch.cat(outputs if self._only_taps(cut) else [*outputs, state], 2)

        with self._precision(x):
            return self._windowed(run, x, lengths, self.size_below(cut), 1)

    def size_below(self, cut: int) -> int:
        taken = sum(x <= cut for x in self.taps) if len(self.taps) > 1 else 0
        return self.width * (taken + (not self._only_taps(cut)))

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

    def _precision(self, x: Tensor) -> AbstractContextManager:
        if self.in_bfloat16 and has_bfloat16(x.device):
            return torch.autocast(x.device.type, torch.bfloat16)
        return nullcontext()

    def _embedded(self, x: Tensor, lengths: list[int]) -> Tensor:
        return _each(functools.partial(self.family.embed, self.network), x, lengths).float()

    def _layers(
        self, x: Tensor, lengths: list[int], start: int, end: int, checkpointing: bool = False
    ) -> tuple[list[Tensor], Tensor]:
        """The normalised outputs of any of these layers that are taps, and the last one's own."""
        inside = None
        if min(lengths) < x.shape[1]:
            inside = torch.arange(x.shape[1]) < torch.tensor(lengths).clamp_min(1)[:, None]
            inside = inside.to(x.device)
        arguments = self.family.layer_arguments(self.network, x, inside)
        outputs = []
        for number, layer in enumerate(self.family.layers(self.network)[start:end], start + 1):
            if checkpointing and torch.is_grad_enabled():
                layer = functools.partial(checkpoint, layer, use_reentrant=False)
            exact = number == self.depth and len(self.taps) == 1
            exact = exact and self.family.ends_in_float32(self.network)
            with full_precision(x) if exact else nullcontext():
                x = first(layer(x.float(), **arguments))
            if len(self.taps) > 1 and (copies := self.taps.count(number)):
                outputs += [nn.functional.layer_norm(x, x.shape[2:])] * copies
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


def _layer_count(layers: float | None, depth: int) -> int:
    if layers is None:
        return depth
    if isinstance(layers, float) and 0 < layers < 1:
        return max(round(layers * depth), 1)
    if layers not in range(1, depth + 1):
        raise InputError(f"layers must be from 1 to {depth}, or a share below 1, not {layers!r}")
    return int(layers)
