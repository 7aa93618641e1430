"""The linear scorer and the time-delay network."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.features.maps import zero_padding
from ssvm_torch.features.strides import strided
from ssvm_torch.scorers.convolution import convolve, convolve_by_products, drop


@keeps_arguments
class Linear(nn.Linear):
    """The linear scorer, with a weight vector for each label.

    It is `torch.nn.Linear`, except that its weights start at 0 and that it accepts `lengths`.

    Args:
        input_size: F, the number of features in a frame.
        num_labels: C, the number of labels.
        bias: Whether each label also has a constant.

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import Linear
        >>> Linear(13, num_labels=5)(torch.randn(2, 30, 13)).shape
        torch.Size([2, 30, 5])
    """

    context = 0

    def __init__(self, input_size: int, num_labels: int, bias: bool = True) -> None:
        super().__init__(input_size, num_labels, bias)

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, input: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Scores every label at every frame or segment.

        Args:
            input: Frames [B, T, F], or segment features [B, T, D, F].
            lengths: Not used, because each frame is treated alone.

        Returns:
            [B, T, C] or [B, T, D, C].
        """
        return super().forward(input)


@keeps_arguments
class Tdnn(nn.Module):
    """A time-delay neural network: a stack of dilated, residual convolutions over time.

    Each convolution is followed by ReLU, layer normalisation and dropout.

    Args:
        input_size: F, the number of features in a frame.
        num_labels: C, the number of labels. With None there is no output layer, and the network
            is an encoder that gives `channels` features.
        channels: The size of each hidden layer.
        dilations: One for each layer. A layer sees `dilation * (width // 2)` frames either side.
        width: The kernel size of each convolution, in frames. It must be odd.
        dropout: The probability of dropping a hidden value in training.
        stride: The input frames for each output frame. Above 1, the first layer lowers the rate
            and sees every frame within its reach, and the later dilations count output frames.

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import Tdnn
        >>> network = Tdnn(13, num_labels=5, channels=16)
        >>> network(torch.randn(2, 30, 13), torch.tensor([30, 21])).shape
        torch.Size([2, 30, 5])
        >>> network.context  # frames seen on either side
        12
        >>> Tdnn(13, channels=16, stride=3)(torch.randn(2, 31, 13)).shape
        torch.Size([2, 11, 16])
    """

    # Stored models and resumed runs rely on the rounding and the dropout of a slower way.
    _as_released = True

    def __init__(
        self,
        input_size: int,
        num_labels: int | None = None,
        channels: int = 192,
        dilations: Sequence[int] = (1, 1, 2, 2),
        width: int = 5,
        dropout: float = 0.1,
        stride: int = 1,
    ) -> None:
        super().__init__()
        if width < 1 or width % 2 == 0:
            raise ValueError(f"width must be odd and positive, not {width}")
        if channels < 1 or min(dilations, default=0) < 1:
            raise ValueError("channels and dilations must be positive, with at least one dilation")
        if not isinstance(stride, int) or stride < 1:
            raise ValueError(f"stride must be a positive integer, not {stride}")
        reaches = [d * (width // 2) for d in dilations]
        self.convolutions = nn.ModuleList(
            nn.Conv1d(input_size, channels, stride + 2 * reach, stride, reach)
            if i == 0 and stride > 1
            else nn.Conv1d(channels if i else input_size, channels, width, 1, reach, d)
            for i, (d, reach) in enumerate(zip(dilations, reaches, strict=True))
        )
        self.norms = nn.ModuleList(nn.LayerNorm(channels) for _ in dilations)
        self.dropout = nn.Dropout(dropout)
        self.output = nn.Identity() if num_labels is None else Linear(channels, num_labels)
        self.output_size = channels if num_labels is None else num_labels
        self.stride = stride
        self.context = reaches[0] + stride * sum(reaches[1:])

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Runs the network. Padding has no effect on the frames within a length.

        Args:
            x: Frames [B, T, F].
            lengths: [B], the number of frames in each sequence. None means all T.

        Returns:
            Scores [B, T, C], or features [B, T, channels] if there is no `num_labels`. With a
            stride, T is divided by it and rounded up.
        """
        if x.shape[1] == 0:
            return x.new_zeros(len(x), 0, self.output_size)
        if self.stride > 1:
            x = nn.functional.pad(
                x, (0, 0, 0, strided(x.shape[1], self.stride) * self.stride - x.shape[1])
            )
        for i, (convolution, norm) in enumerate(zip(self.convolutions, self.norms, strict=True)):
            assert isinstance(convolution, nn.Conv1d)
            inside = zero_padding(x, lengths)
            if self._as_released and self.stride == 1 and not torch.is_autocast_enabled("cpu"):
                y = self.dropout(norm(convolve(convolution, inside).relu()))
            else:
                y = drop(self.dropout, norm(convolve_by_products(convolution, inside).relu()))
            if i == 0 and lengths is not None:
                lengths = -(-lengths // self.stride)
            x = x + y if i else y
        return self.output(x)
