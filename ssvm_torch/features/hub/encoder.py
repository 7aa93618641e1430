"""A pretrained network as an encoder."""

from typing import Any

from torch import Tensor, nn

from ssvm_torch.errors import InputError
from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.features.hub import files, networks
from ssvm_torch.features.hub.families import config_of, family_of
from ssvm_torch.features.hub.stack import Stack
from ssvm_torch.features.strides import strided


@keeps_arguments
class HubEncoder(nn.Module):
    """A pretrained speech network: Whisper's encoder, w2v-BERT, or one of the wav2vec 2.0 family.

    It takes the frames of a `HubFrontEnd` of the same name. A sequence's output does not depend on
    its batch. It needs `pip install "ssvm-torch[pretrained]"`. The example makes a tiny one with
    random weights; a real one needs only a name, such as "hf:openai/whisper-base".

    Args:
        input_size: The features in a frame of that front end. None skips the check.
        name: `hf:NAME` for a model on the Hugging Face hub, or a folder of transformers' files.
        layers: How many of its transformer layers to keep. By default, all.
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
        layers: int | None = None,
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
            family = family_of(config)
            depth = networks.kept_layers(layers, getattr(config, family.depth))
            setattr(config, family.depth, depth)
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
        longest = family.longest(config)
        if window is not None:
            if not window >= 1:
                raise InputError(f"window must be at least 1 second, not {window!r}")
            longest = min(round(50 * window), longest)
        taps = tuple(strided(depth * (i + 1), outputs) for i in range(outputs))
        self.stack = Stack(self.network, taps, longest, bfloat16)
        self.stride = self.stack.stride
        self.output_size = self.stack.output_size
        self.completed_settings = {
            "layers": depth,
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
        with self.stack.precision(x):
            return self.stack.above(0, x, lengths)
