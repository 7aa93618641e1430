"""A linear projection of spliced frames, which holds the LDA and semi-tied transforms."""

import torch
from torch import Tensor, nn

from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.features.maps import full_precision


@keeps_arguments
class SplicedProjection(nn.Module):
    """Joins each frame with its neighbours, and projects them by a matrix.

    It is the encoder of a GMM-HMM on LDA features, where the projection takes the place of deltas.
    At the ends of a sequence, its first and last frames are repeated.

    Args:
        input_size: F, the number of features in a frame.
        context: The number of frames to take on either side.
        columns: How many features of each frame to take, from the first: usually the static ones.
            None means all F.
        output_size: The number of features to give, at most D = columns * (2 * context + 1).

    Attributes:
        matrix: [output_size, D], a buffer, which is saved in the state dict. Until it is set, it
            picks the features of the frame itself, and then those of its nearest neighbours.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import SplicedProjection
        >>> slope = SplicedProjection(1, context=1, output_size=1)
        >>> slope.matrix[0] = torch.tensor([-1.0, 0.0, 1.0])
        >>> slope(torch.tensor([[[1.0], [2.0], [4.0]]])).flatten()
        tensor([1., 3., 2.])
    """

    matrix: Tensor

    def __init__(
        self, input_size: int, context: int = 4, columns: int | None = None, output_size: int = 39
    ) -> None:
        super().__init__()
        columns = input_size if columns is None else columns
        if context < 0:
            raise ValueError(f"context must not be negative, but is {context}")
        if not 1 <= columns <= input_size:
            raise ValueError(f"columns must be from 1 to {input_size}, not {columns}")
        size = columns * (2 * context + 1)
        if not 1 <= output_size <= size:
            raise ValueError(f"output_size must be from 1 to {size}, not {output_size}")
        self.context = context
        self.columns = columns
        self.output_size = output_size
        nearest = (torch.arange(size) // columns - context).abs().argsort(stable=True)
        self.register_buffer("matrix", torch.eye(size)[nearest[:output_size]])

    def spliced(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Joins the frames, without projecting them.

        Args:
            x: Frames [B, T, F].
            lengths: [B], the number of frames in each sequence. None means all T.

        Returns:
            [B, T, D], with the earliest frame first.
        """
        batch, frames, _ = x.shape
        size = self.matrix.shape[1]
        if not frames:
            return x.new_zeros(batch, 0, size)
        times = torch.arange(-self.context, frames + self.context, device=x.device)
        ends = times.new_full((batch,), frames) if lengths is None else lengths.to(times)
        times = torch.minimum(times, ends[:, None] - 1).clamp(0, frames - 1)
        padded = x[..., : self.columns].gather(1, times[..., None].expand(-1, -1, self.columns))
        return padded.flatten(1).unfold(1, size, self.columns).contiguous()

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Joins and projects the frames.

        Args:
            x: Frames [B, T, F].
            lengths: [B], the number of frames in each sequence. None means all T.

        Returns:
            [B, T, output_size].
        """
        with full_precision(x):  # neighbouring frames nearly cancel
            return self.spliced(x.to(self.matrix.dtype), lengths) @ self.matrix.T
