"""Kernels between feature vectors (Zhang 2014, 3.2.1), and feature maps that approximate them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.features.maps import full_precision

_BLOCK = 1 << 21  # kernel values held at once


@dataclass(frozen=True)
class Kernel:
    """
    linear       x . z
    polynomial   (gamma x . z + offset) ^ degree
    rbf          exp(-gamma |x - z|^2)
    laplacian    exp(-gamma |x - z|), with the Euclidean norm
    """

    kind: str
    gamma: float
    degree: int = 2
    offset: float = 1.0

    def __post_init__(self) -> None:
        if self.kind not in (kinds := ("linear", "polynomial", "rbf", "laplacian")):
            raise ValueError(f"kernel must be one of {', '.join(kinds)}, not {self.kind!r}")
        if not 0 < self.gamma < math.inf or not 0 <= self.offset < math.inf:
            raise ValueError("gamma must be above 0, and offset at least 0")
        if not isinstance(self.degree, int) or self.degree < 1:
            raise ValueError(f"degree must be a whole number above 0, not {self.degree!r}")

    @classmethod
    def of(cls, size: int, kind: str, gamma: float | None, *polynomial: float) -> "Kernel":
        """Without a gamma, it takes one that suits `size` features of unit variance."""
        usual = size**-0.5 if kind == "laplacian" else 1 / size
        return cls(kind, usual if gamma is None else gamma, *polynomial)  # type: ignore[arg-type]

    def __call__(self, x: Tensor, z: Tensor) -> Tensor:
        """[N, S], for x [N, F] and z [S, F]."""
        if self.kind == "linear":
            return x @ z.T
        if self.kind == "polynomial":
            return (self.gamma * x @ z.T + self.offset) ** self.degree
        if self.kind == "laplacian":  # the root magnifies the rounding of small distances
            return torch.cdist(x.double(), z.double()).mul(-self.gamma).exp().to(x.dtype)
        own, other = (-self.gamma * y.square().sum(1) for y in (x, z))
        return torch.addmm(other, x, z.T, alpha=2 * self.gamma).add_(own[:, None]).exp_()

    def times(self, x: Tensor, z: Tensor, matrix: Tensor) -> Tensor:
        """`self(x, z) @ matrix`, a block at a time."""
        with full_precision(x):
            total = matrix.new_zeros(len(x), matrix.shape[1])
            width = _BLOCK // 512
            for part, rows in zip(z.split(width), matrix.split(width), strict=True):
                blocks = x.to(z.dtype).split(_BLOCK // max(len(part), 1))
                total = total + torch.cat([self(y, part).to(rows.dtype) @ rows for y in blocks])
        return total


@keeps_arguments
class Nystrom(nn.Module):
    """Approximates a kernel by explicit features, so that a linear scorer acts as a kernel machine.

    `fit` draws `size` training frames as landmarks. The inner product of two mapped frames is then
    their kernel value, projected on the landmarks (Williams and Seeger 2001). Until `fit` is
    called, every output is 0.

    Args:
        input_size: F, the number of features in a frame.
        size: The number of landmarks, which is also the number of output features.
        kernel: "linear" is `x . z`, "polynomial" is `(gamma x . z + offset) ^ degree`, "rbf" is
            `exp(-gamma |x - z|^2)`, and "laplacian" is `exp(-gamma |x - z|)`.
        gamma: The kernel's scale. None takes `1 / F`, or `1 / sqrt(F)` for "laplacian", which
            suits features of unit variance.
        degree: The polynomial kernel's power.
        offset: The polynomial kernel's constant.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import Nystrom
        >>> frames = torch.tensor([[0.0], [1.0]])
        >>> nystrom = Nystrom(1, size=2, kernel="rbf", gamma=1.0)
        >>> nystrom.fit(frames)
        >>> a, b = nystrom(frames[None])[0]
        >>> round(float(a @ b), 3)  # exp(-1)
        0.368
    """

    context = 0
    landmarks: Tensor
    whitening: Tensor

    def __init__(
        self,
        input_size: int,
        size: int = 1000,
        kernel: str = "rbf",
        gamma: float | None = None,
        degree: int = 2,
        offset: float = 1.0,
    ) -> None:
        super().__init__()
        self.kernel = Kernel.of(input_size, kernel, gamma, degree, offset)
        self.output_size = size
        self.register_buffer("landmarks", torch.zeros(size, input_size))
        self.register_buffer("whitening", torch.zeros(size, size))

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Maps the frames.

        Args:
            x: Frames [B, T, F], or segment features [B, T, D, F].
            lengths: Not used, because each frame is treated alone.

        Returns:
            The shape of x, with `size` in place of F.
        """
        mapped = self.kernel.times(x.flatten(0, -2), self.landmarks, self.whitening)
        return mapped.view(*x.shape[:-1], self.output_size)

    @torch.no_grad()
    def fit(self, rows: Tensor) -> None:
        """Draws the landmarks, with torch's global random generator.

        Args:
            rows: Training frames [N, F]. If there are fewer than `size`, some are repeated.
        """
        order = torch.randperm(len(rows))[torch.arange(self.output_size) % len(rows)]
        self.landmarks.copy_(rows[order])
        landmarks = self.landmarks.double()
        values, vectors = torch.linalg.eigh(self.kernel(landmarks, landmarks))
        self.whitening.copy_(vectors * torch.where(values > 1e-7 * values[-1], values.rsqrt(), 0))


@keeps_arguments
class RandomFeatures(nn.Module):
    """Random Fourier features, whose inner products approximate a kernel (Rahimi and Recht 2007).

    They need no training data. The frequencies are drawn once, with torch's global random
    generator, and saved in the state dict.

    Args:
        input_size: F, the number of features in a frame.
        size: The number of output features. The error falls as `1 / sqrt(size)`.
        kernel: "rbf" is `exp(-gamma |x - z|^2)`, and "laplacian" is `exp(-gamma |x - z|)`.
        gamma: The kernel's scale. None takes `1 / F`, or `1 / sqrt(F)` for "laplacian", which
            suits features of unit variance.

    Example:
        >>> import torch
        >>> from ssvm_torch.features import RandomFeatures
        >>> _ = torch.manual_seed(0)
        >>> a, b = RandomFeatures(1, size=20000, gamma=1.0)(torch.tensor([[[0.0], [1.0]]]))[0]
        >>> round(float(a @ b), 1)  # exp(-1) is 0.37
        0.4
    """

    context = 0
    frequencies: Tensor
    phases: Tensor

    def __init__(
        self, input_size: int, size: int = 1000, kernel: str = "rbf", gamma: float | None = None
    ) -> None:
        super().__init__()
        if kernel not in ("rbf", "laplacian"):
            raise ValueError(f"kernel must be rbf or laplacian, not {kernel!r}")
        gamma = Kernel.of(input_size, kernel, gamma).gamma
        self.output_size = size
        spread = math.sqrt(2 * gamma) if kernel == "rbf" else gamma / torch.randn(size, 1).abs()
        self.register_buffer("frequencies", spread * torch.randn(size, input_size))
        self.register_buffer("phases", 2 * math.pi * torch.rand(size))

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Maps the frames.

        Args:
            x: Frames [B, T, F], or segment features [B, T, D, F].
            lengths: Not used, because each frame is treated alone.

        Returns:
            The shape of x, with `size` in place of F.
        """
        with full_precision(x):
            angles = nn.functional.linear(x.to(self.phases.dtype), self.frequencies, self.phases)
        return math.sqrt(2 / self.output_size) * angles.cos()
