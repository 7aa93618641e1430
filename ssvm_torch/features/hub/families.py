"""What differs between the kinds of speech network: their inputs, and how their parts are called.

Each is taken apart in the same way, at a frame every 20 ms:

    samples -> frames -> embed -> layer 1 -> ... -> layer L -> finish

`frames` is never trained. It, `embed` and `finish` take one sequence, since their convolutions and
normalisations would see a batch's padding. The layers take a batch, under a mask.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch import forking
from ssvm_torch.features.hub import networks
from ssvm_torch.features.hub.files import from_extra, read_json

_POSITIONS = forking.Lock()  # w2v-BERT keeps its last table of positions in the module


class Wav2Vec2:
    """wav2vec 2.0, XLS-R, MMS, HuBERT, data2vec and UniSpeech. The other kinds derive from it.

    Attributes:
        depth: The key of the config that counts the layers.
        has_ctc_class: Whether transformers has a CTC model of this kind.
    """

    depth = "num_hidden_layers"
    has_ctc_class = True

    def build(self, config: Any) -> Any:
        """The network, with random weights."""
        return from_extra("transformers").AutoModel.from_config(config, dtype=torch.float32)

    def load(self, folder: Path, config: Any) -> tuple[Any, bool]:
        return networks.load_weights(from_extra("transformers").AutoModel, folder, config)

    def extractor(self, config: Any, sample_rate: int, normalize: bool) -> Any:
        """transformers' way from samples to the network's input."""
        return from_extra("transformers").Wav2Vec2FeatureExtractor(
            sampling_rate=sample_rate,
            do_normalize=normalize,
            # Those with group normalisation were pretrained without a mask.
            return_attention_mask=getattr(config, "feat_extract_norm", "layer") == "layer",
        )

    def frame_size(self, config: Any) -> int:
        return config.conv_dim[-1]

    def framing(self, config: Any) -> tuple[int, int]:
        """The samples from one frame to the next, and the fewest that give a frame."""
        strides = config.conv_stride
        reach = sum((x - 1) * math.prod(strides[:i]) for i, x in enumerate(config.conv_kernel))
        return math.prod(strides), reach + 1

    def inputs(self, extractor: Any, samples: Tensor) -> Tensor:
        """Samples [N] as the input of any convolutions, or else as frames."""
        rate = extractor.sampling_rate
        return extractor(samples.numpy(), sampling_rate=rate, return_tensors="pt").input_values[0]

    def longest(self, config: Any) -> int:
        """The most frames that the network takes at once."""
        return 2000

    def stride(self, config: Any) -> int:
        """By which an adapter, in `finish`, lowers the frame rate."""
        adapts = getattr(config, "add_adapter", False)
        return config.adapter_stride**config.num_adapter_layers if adapts else 1

    def output_size(self, config: Any) -> int:
        adapts = getattr(config, "add_adapter", False)
        return config.output_hidden_size if adapts else config.hidden_size

    def layers(self, network: Any) -> nn.ModuleList:
        return network.encoder.layers

    def last_norm(self, network: Any) -> nn.Module:
        """What normalises the last layer's output, if that has not done so itself."""
        return network.encoder.layer_norm if self._normalises_last(network) else nn.Identity()

    def last_parts(self, network: Any) -> list[nn.Module]:
        """The modules of `finish`."""
        adapter = getattr(network, "adapter", None)
        return [self.last_norm(network), *([] if adapter is None else [adapter])]

    def embed(self, network: Any, frames: Tensor) -> Tensor:
        """[1, T, F] as the first layer's input."""
        encoder = network.encoder
        x = self._projected(network, frames)
        x = x + encoder.pos_conv_embed(x)
        return encoder.dropout(x if self._normalises_last(network) else encoder.layer_norm(x))

    def layer_arguments(self, network: Any, x: Tensor, inside: Tensor | None) -> dict[str, Any]:
        """What every layer takes besides its input [B, T, D]. `inside` [B, T] marks the frames."""
        if inside is None:
            return {"attention_mask": None}
        scores = x.new_zeros(inside.shape).masked_fill(~inside, -math.inf)
        return {"attention_mask": scores[:, None, None].expand(-1, -1, x.shape[1], -1)}

    def ends_in_float32(self, network: Any) -> bool:
        """Whether the last layer must not run in 16 bits.

        That of wav2vec2-base has queries near 200, and in bfloat16 its output is 19% wrong, where
        the others' are 0.4%. Models that normalise before each layer are spared.
        """
        is_base = network.config.model_type in networks.WAV2VEC2_TYPES
        return is_base and not self._normalises_last(network)

    def finish(self, network: Any, x: Tensor) -> Tensor:
        """The last layer's output [1, T, D] as the network's."""
        for part in self.last_parts(network):
            x = part(x)
        return x

    def _normalises_last(self, network: Any) -> bool:
        return getattr(network.config, "do_stable_layer_norm", False)

    def _projected(self, network: Any, frames: Tensor) -> Tensor:
        """In training, a frame that SpecAugment has set to 0 takes any mask embedding."""
        x = first(network.feature_projection(frames))
        if network.training and hasattr(network, networks.MASK_EMBEDDING):
            masked = (frames == 0).all(2, keepdim=True)
            x = torch.where(masked, network.masked_spec_embed.to(x.dtype), x)
        return x


class WavLm(Wav2Vec2):
    def layer_arguments(self, network: Any, x: Tensor, inside: Tensor | None) -> dict[str, Any]:
        """The first layer holds the table of relative positions for all."""
        batch, frames, _ = x.shape
        bias = network.encoder.layers[0].attention.compute_bias(frames, frames)
        return {"attention_mask": inside, "position_bias": bias.repeat(batch, 1, 1)}


class Wav2Vec2Bert(Wav2Vec2):
    def extractor(self, config: Any, sample_rate: int, normalize: bool) -> Any:
        bins = self.frame_size(config) // 2
        make = from_extra("transformers").SeamlessM4TFeatureExtractor
        return make(feature_size=bins, num_mel_bins=bins, sampling_rate=sample_rate)

    def frame_size(self, config: Any) -> int:
        return config.feature_projection_input_dim

    def framing(self, config: Any) -> tuple[int, int]:
        return 320, 560

    def inputs(self, extractor: Any, samples: Tensor) -> Tensor:
        found = extractor(
            samples.numpy(),
            sampling_rate=extractor.sampling_rate,
            pad_to_multiple_of=None,
            return_tensors="pt",
        )
        return found.input_features[0].float()

    def last_parts(self, network: Any) -> list[nn.Module]:
        return [x for x in (network.intermediate_ffn, network.adapter) if x is not None]

    def embed(self, network: Any, frames: Tensor) -> Tensor:
        return network.encoder.dropout(self._projected(network, frames))

    def layer_arguments(self, network: Any, x: Tensor, inside: Tensor | None) -> dict[str, Any]:
        arguments = super().layer_arguments(network, x, inside) | {"conv_attention_mask": inside}
        if (positions := network.encoder.embed_positions) is not None:
            with _POSITIONS:
                arguments["relative_position_embeddings"] = positions(x).to(x.device)
        return arguments

    def finish(self, network: Any, x: Tensor) -> Tensor:
        if network.intermediate_ffn is not None:
            x = x + network.intermediate_ffn(x) / 2
        return x if network.adapter is None else first(network.adapter(x))


class Whisper(Wav2Vec2):
    """The encoder alone, and without the silence that fills its input up to 30 s.

    A frame is two of its mel spectra, side by side.
    """

    depth = "encoder_layers"
    has_ctc_class = False

    def build(self, config: Any) -> Any:
        return from_extra("transformers.models.whisper.modeling_whisper").WhisperEncoder(config)

    def load(self, folder: Path, config: Any) -> tuple[Any, bool]:
        size = read_json(folder / "config.json").get("vocab_size", config.vocab_size)
        whole = config_of(config.to_dict(), decoder_layers=0, vocab_size=size, pad_token_id=0)
        return super().load(folder, whole)[0].encoder, True

    def extractor(self, config: Any, sample_rate: int, normalize: bool) -> Any:
        make = from_extra("transformers").WhisperFeatureExtractor
        return make(feature_size=config.num_mel_bins, sampling_rate=sample_rate)

    def frame_size(self, config: Any) -> int:
        return 2 * config.num_mel_bins

    def framing(self, config: Any) -> tuple[int, int]:
        return 320, 320

    def inputs(self, extractor: Any, samples: Tensor) -> Tensor:
        spectra = extractor(
            nn.functional.pad(samples, (0, -len(samples) % 320)).numpy(),
            sampling_rate=extractor.sampling_rate,
            padding="longest",
            truncation=False,
            return_tensors="pt",
        ).input_features[0]
        return spectra.T.reshape(-1, 2 * len(spectra))

    def longest(self, config: Any) -> int:
        return config.max_source_positions

    def layers(self, network: Any) -> nn.ModuleList:
        return network.layers

    def last_norm(self, network: Any) -> nn.Module:
        return network.layer_norm

    def embed(self, network: Any, frames: Tensor) -> Tensor:
        x = frames.reshape(1, 2 * frames.shape[1], -1).mT
        x = nn.functional.gelu(network.conv2(nn.functional.gelu(network.conv1(x)))).mT
        x = x + network.embed_positions.weight[: x.shape[1]].detach()  # they are fixed sinusoids
        return nn.functional.dropout(x, network.dropout, network.training)

    def layer_arguments(self, network: Any, x: Tensor, inside: Tensor | None) -> dict[str, Any]:
        """transformers 4 insists on a mask of the heads, and 5 ignores it."""
        return super().layer_arguments(network, x, inside) | {"layer_head_mask": None}


_FAMILIES = dict.fromkeys(networks.WAV2VEC2_TYPES, Wav2Vec2()) | {
    "wavlm": WavLm(),
    "wav2vec2-bert": Wav2Vec2Bert(),
    "whisper": Whisper(),
}


def config_of(settings: Mapping[str, Any], **changes: Any) -> Any:
    """transformers' config for a network of any of these kinds."""
    return networks.make_config(settings, tuple(_FAMILIES), **changes)


def family_of(config: Any) -> Wav2Vec2:
    return _FAMILIES[config.model_type]


def first(output: Any) -> Tensor:
    """A part's own output. Some add others to it, and which do differs between versions."""
    return output if isinstance(output, Tensor) else output[0]
