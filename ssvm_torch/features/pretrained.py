"""Pretrained speech encoders of the wav2vec 2.0 family, through `transformers`."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.features.front_ends import Waveform

_FAMILY = ("wav2vec2", "hubert", "wavlm", "data2vec-audio", "unispeech", "unispeech-sat")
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
        self.hop = math.prod(config.conv_stride)
        self.output_size = config.hidden_size
        self.reach = sum(
            (width - 1) * math.prod(config.conv_stride[:i])
            for i, width in enumerate(config.conv_kernel)
        )
        if input_size not in (None, self.hop):
            raise ValueError(f"it takes features=waveform with frames of {self.hop} samples")
        self.completed_settings = {"architecture": _plain(config.to_dict())}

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
            for first in range(0, length, _WINDOW):
                end = min(first + _WINDOW, length)
                lead = min(first, _MARGIN)
                window = self._encode(x[row, first - lead : min(end + _MARGIN, length)].flatten())
                encoded[row, first:end] = window[lead : lead + end - first]
        return encoded

    def _encode(self, samples: Tensor) -> Tensor:
        """The padding centres each output on its frame. Group norm needs two frames at least."""
        spare = self.reach + 1 - self.hop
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


def _plain(settings: dict[str, Any]) -> dict[str, Any]:
    """Sizes and switches only. Other entries of a config can name code to fetch and run."""
    named = ("model_type", "hidden_act", "feat_extract_norm", "feat_extract_activation")
    return {
        key: list(x) if isinstance(x, tuple) else x
        for key, x in settings.items()
        if key in named
        or all(isinstance(y, (int, float)) for y in (x if isinstance(x, (list, tuple)) else [x]))
    }


def _load(name: str, layers: int | None, architecture: dict[str, Any] | None) -> Any:
    try:
        import transformers
    except ImportError:
        raise ImportError('it needs `pip install "ssvm-torch[pretrained]"`') from None
    log = transformers.utils.logging
    verbosity = log.get_verbosity()
    bars = log.is_progress_bar_enabled()
    log.set_verbosity_error()  # it would list the weights of the layers that are cut off
    log.disable_progress_bar()
    name = str(Path(name).expanduser()) if name.startswith("~") else name
    try:
        given = architecture or transformers.PretrainedConfig.get_config_dict(name)[0]
        settings = _plain(given) | {"apply_spec_augment": False, "layerdrop": 0.0}
        if (kind := settings.pop("model_type", None)) not in _FAMILY:
            raise ValueError(f"{name} is not a model of the types {', '.join(_FAMILY)}")
        config = transformers.AutoConfig.for_model(kind, **settings | {"mask_time_prob": 0.0})
        if layers is not None and layers not in range(1, config.num_hidden_layers + 1):
            raise ValueError(f"layers must be from 1 to {config.num_hidden_layers}, not {layers}")
        config.num_hidden_layers = layers or config.num_hidden_layers
        if architecture is not None:
            return transformers.AutoModel.from_config(config)
        return transformers.AutoModel.from_pretrained(name, config=config, dtype=torch.float32)
    except OSError as error:
        raise ValueError(f"cannot load {name}: {str(error).splitlines()[0]}") from None
    finally:
        log.set_verbosity(verbosity)
        if bars:
            log.enable_progress_bar()
