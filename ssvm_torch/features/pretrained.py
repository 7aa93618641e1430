"""Pretrained speech encoders of the wav2vec 2.0 family, through `transformers`."""

from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.features.front_ends import Waveform
from ssvm_torch.features.hub import files, networks
from ssvm_torch.features.hub.families import family_of
from ssvm_torch.features.hub.windows import in_windows

_WINDOW = 1000  # frames encoded at once
_MARGIN = 100  # frames of context on either side of those


@keeps_arguments
class PretrainedEncoder(nn.Module):
    """A pretrained network of the wav2vec 2.0 family, as an encoder that can be fine-tuned.

    It takes the frames of `Waveform`, and gives one output for each. It needs `pip install
    "ssvm-torch[pretrained]"`. The example makes a tiny one with random weights; a real one needs
    only a name, such as "facebook/wav2vec2-base-960h".

    Args:
        input_size: The samples in a frame, which must be the network's own hop (usually 320). None
            skips that check.
        name: A model on the Hugging Face hub, or its folder.
        layers: How many of its transformer layers to keep. By default, all.
        architecture: The encoder's own config. With it nothing is fetched, and the weights are left
            for `load_state_dict`. A saved model has it, and so is complete in itself.
        trusted: If false, `architecture` must be given, so that nothing is fetched.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import PretrainedEncoder
        >>> tiny = {"model_type": "wav2vec2", "hidden_size": 16, "num_hidden_layers": 1,
        ...         "num_attention_heads": 2, "intermediate_size": 16, "conv_dim": [8] * 7}
        >>> PretrainedEncoder(320, "tiny", architecture=tiny)(torch.zeros(1, 50, 320)).shape
        torch.Size([1, 50, 16])
    """

    def __init__(
        self,
        input_size: int | None,
        name: str,
        layers: int | None = None,
        architecture: dict[str, Any] | None = None,
        trusted: bool = True,
    ) -> None:
        super().__init__()
        if architecture is None and not trusted:
            raise ValueError("its architecture is missing")
        self.network = _load(name, layers, architecture)
        config = self.network.config
        self.hop, self.shortest = family_of(config).framing(config)
        self.output_size = config.hidden_size
        if input_size not in (None, self.hop):
            raise ValueError(f"it takes features=waveform with frames of {self.hop} samples")
        self.completed_settings = {"architecture": networks.plain_settings(config.to_dict())}

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Encodes one sequence at a time, since padding would change the normalisation.

        Args:
            x: [B, T, input_size], frames of samples.
            lengths: [B], in frames. None means no padding.

        Returns:
            [B, T, output_size], with zeros after each length.
        """
        encoded = x.new_zeros(*x.shape[:2], self.output_size)
        sizes = [x.shape[1]] * len(x) if lengths is None else lengths.tolist()
        for row, length in enumerate(sizes):
            if length:
                encoded[row, :length] = in_windows(self._encode, x[row, :length], _WINDOW, _MARGIN)
        return encoded

    def _encode(self, frames: Tensor) -> Tensor:
        """The padding centres each output on its frame. Group norm needs two frames at least."""
        samples = frames.flatten()
        spare = self.shortest - self.hop
        after = spare - spare // 2
        if len(samples) == self.hop:
            after += self.hop
        samples = nn.functional.layer_norm(samples, samples.shape, eps=1e-7)
        return self.network(nn.functional.pad(samples, (spare // 2, after))[None])[0][0]


@keeps_arguments
class Pretrained(Waveform):
    """A frozen network of the wav2vec 2.0 family, as a front end whose output is cached.

    It needs `pip install "ssvm-torch[pretrained]"`. The example makes a tiny one with random
    weights; a real one needs only a name, such as "facebook/wav2vec2-base-960h".

    Args:
        name: A model on the Hugging Face hub, or its folder.
        layers: How many of its transformer layers to keep. By default, all.
        sample_rate: In Hz, the one that the network was trained on. Other audio is resampled.
        architecture: The encoder's own config. With it nothing is fetched, and the weights are left
            for `load_state_dict`. A saved model has it, and so is complete in itself.
        trusted: If false, `architecture` must be given, so that nothing is fetched.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import Pretrained
        >>> tiny = {"model_type": "wav2vec2", "hidden_size": 16, "num_hidden_layers": 1,
        ...         "num_attention_heads": 2, "intermediate_size": 16, "conv_dim": [8] * 7}
        >>> Pretrained("tiny", architecture=tiny)(torch.zeros(16000)).shape
        torch.Size([50, 16])
    """

    def __init__(
        self,
        name: str,
        layers: int | None = None,
        sample_rate: int = 16000,
        architecture: dict[str, Any] | None = None,
        trusted: bool = True,
    ) -> None:
        encoder = PretrainedEncoder(None, name, layers, architecture, trusted)
        super().__init__(sample_rate, encoder.hop / sample_rate)
        self.encoder = encoder.requires_grad_(False)
        self.output_size = encoder.output_size
        self.completed_settings = encoder.completed_settings

    def forward(self, samples: Tensor, sample_rate: int | None = None) -> Tensor:
        frames = super().forward(samples, sample_rate).reshape(1, -1, self.hop)
        return self.encoder.eval()(frames.to(self.encoder.network.device))[0]


def _load(name: str, layers: int | None, architecture: dict[str, Any] | None) -> Any:
    if architecture is None and not (files.is_on_hub(name) or Path(name).expanduser().exists()):
        name = files.PREFIX + name
    with files.naming(name):
        folder, settings = files.source(name, architecture, trusted=True)
        unmasked = {"apply_spec_augment": False, "mask_time_prob": 0.0, "layerdrop": 0.0}
        config = networks.make_config(settings, networks.WAV2VEC2_TYPES, **unmasked)
        config.num_hidden_layers = networks.kept_layers(layers, config.num_hidden_layers)
        family = family_of(config)
        network = family.build(config) if folder is None else family.load(folder, config)[0]
    # Otherwise the samples ask for a gradient, and autograd goes through frozen convolutions.
    network.feature_extractor._requires_grad = False
    return network
