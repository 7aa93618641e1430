"""The front end of a pretrained network."""

from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.features.framing import FrontEnd
from ssvm_torch.features.hub import files, networks
from ssvm_torch.features.hub.families import config_of, family_of
from ssvm_torch.threads import stop_if_asked


@keeps_arguments
class HubFrontEnd(FrontEnd):
    """Computes the input of a `HubEncoder`, exactly as transformers does for that network.

    That is mel spectra for Whisper and w2v-BERT. For the wav2vec 2.0 family it is the output of
    the network's convolutions over the waveform, which are never trained. There is a frame every
    20 ms. It needs `pip install "ssvm-torch[pretrained]"`.

    Args:
        name: `hf:NAME` for a model on the Hugging Face hub, or a folder of transformers' files.
        sample_rate: In Hz. By default the one that the network was trained on.
        normalize: Whether the wav2vec 2.0 family's samples get mean 0 and variance 1. By default as
            the network was trained.
        architecture: The network's own config. With it nothing is fetched, and the weights are left
            for `load_state_dict`. A saved model has it, and so is complete in itself.
        trusted: If false, `architecture` must be given, so that nothing is fetched.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import HubFrontEnd
        >>> HubFrontEnd("any", architecture={"model_type": "whisper"})(torch.zeros(16000)).shape
        torch.Size([50, 160])
    """

    stateless = True

    def __init__(
        self,
        name: str,
        sample_rate: int | None = None,
        normalize: bool | None = None,
        architecture: dict[str, Any] | None = None,
        trusted: bool = True,
    ) -> None:
        with files.naming(name):
            folder, settings = files.source(name, architecture, trusted)
            stored = {} if folder is None else files.input_settings(folder)
            rate = sample_rate or stored.get("sampling_rate", 16000)
            normalize = stored.get("do_normalize", True) if normalize is None else normalize
            config = config_of(settings)
            family = family_of(config)
            hop, self.shortest = family.framing(config)
            super().__init__(family.frame_size(config), rate, hop / rate, hop / rate, 0, False)
            self.family = family
            self.block = family.longest(config) * hop
            self.extractor = family.extractor(config, rate, normalize)
            self.convolutions = None
            if config.model_type in networks.WAV2VEC2_TYPES:
                bare = config_of(settings, num_hidden_layers=0)
                network = family.build(bare) if folder is None else family.load(folder, bare)[0]
                self.convolutions = network.feature_extractor.conv_layers.requires_grad_(False)
        self.completed_settings = {
            "sample_rate": rate,
            "normalize": normalize,
            "architecture": networks.plain_settings(config.to_dict()),
        }

    def forward(self, samples: Tensor, sample_rate: int | None = None) -> Tensor:
        if samples.dim() != 1 or not len(samples):
            return super().forward(samples, sample_rate)
        if sample_rate not in (None, self.sample_rate):
            samples = self.resample(samples, sample_rate)
        samples = nn.functional.pad(samples, (0, max(self.shortest - len(samples), 0)))
        inputs = self.family.inputs(self.extractor, samples.detach().float().cpu())
        return inputs if self.convolutions is None else self._convolved(inputs)

    # The rest is for this package.

    def convolved(self, samples: Tensor) -> Tensor:
        """Runs the convolutions in torch alone and in one block, for an export.

        Args:
            samples: [1, N].

        Returns:
            The frames [1, T, F].
        """
        assert self.convolutions is not None
        if self.extractor.do_normalize:
            centred = samples - samples.mean(1, keepdim=True)
            samples = centred / (centred.square().mean(1, keepdim=True) + 1e-7).sqrt()
        return nn.Sequential(*self.convolutions)(samples[:, None]).mT

    def _convolved(self, samples: Tensor) -> Tensor:
        """A long recording goes in blocks of equal length, each normalised by itself."""
        assert self.convolutions is not None
        frames = (len(samples) - self.shortest) // self.hop + 1
        count = -(-frames * self.hop // self.block)
        firsts = [i * frames // count * self.hop for i in range(count)]
        ends = [*(x + self.shortest - self.hop for x in firsts[1:]), len(samples)]
        blocks = []
        for first, end in zip(firsts, ends, strict=True):
            x = samples[None, None, first:end].to(next(self.convolutions.parameters()))
            for layer in self.convolutions:
                stop_if_asked()
                x = layer(x)
            blocks.append(x[0].T)
        return torch.cat(blocks)
