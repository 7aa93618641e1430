"""A head over several layers of a pretrained encoder."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.scorers.neural import Tdnn


@keeps_arguments
class LayerMix(nn.Module):
    """Scores a learned mixture of an encoder's layers with a `Tdnn`.

    Which layer of a frozen encoder tells most depends on the language and on the task.

    Args:
        input_size: F, the features of all the layers side by side, as a `HubEncoder` gives them.
        num_labels: C, the number of labels.
        layers: How many layers there are.
        **options: Arguments of the `Tdnn`, such as `channels` and `dilations`.

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import LayerMix
        >>> head = LayerMix(3 * 8, num_labels=5, layers=3, channels=16)
        >>> head(torch.randn(2, 30, 3 * 8)).shape
        torch.Size([2, 30, 5])
    """

    def __init__(self, input_size: int, num_labels: int, layers: int, **options: Any) -> None:
        super().__init__()
        if layers < 1 or input_size % layers:
            raise ValueError(f"{input_size} features cannot be those of {layers} layers")
        self.shares = nn.Parameter(torch.zeros(layers))  # before a softmax
        self.network = Tdnn(input_size // layers, num_labels, **options)
        self.network._as_released = False
        self.output_size = num_labels
        self.stride = self.network.stride
        self.context = self.network.context

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Mixes the layers, and runs the network.

        Args:
            x: Frames [B, T, F].
            lengths: [B], the number of frames in each sequence. None means all T.

        Returns:
            Scores [B, T, C].
        """
        pairs = zip(self.shares.softmax(0), x.chunk(len(self.shares), 2), strict=True)
        mixed = functools.reduce(torch.add, (share * layer for share, layer in pairs))
        return self.network(mixed.to(self.shares.dtype), lengths)
