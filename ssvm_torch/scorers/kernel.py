"""Scores from a support set (Zhang 2014, 7.2 and 7.3)."""

from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch.features.arguments import keeps_arguments
from ssvm_torch.features.kernels import Kernel


@keeps_arguments
class KernelExpansion(nn.Module):
    """The scorer of a kernel SVM: a weighted sum of kernel values against support vectors.

    `score[c]` is the sum over s of `coefficients[s, c] * kernel(x, support[s])`. The support is
    empty at first, so every score is 0. The solvers `OneSlack`, `Perceptron` and
    `PassiveAggressive` grow it. It has no parameters for a gradient optimiser.

    Args:
        input_size: F, the number of features in a frame.
        num_labels: C, the number of labels.
        kernel: "linear" is `x . z`, "polynomial" is `(gamma x . z + offset) ^ degree`, "rbf" is
            `exp(-gamma |x - z|^2)`, and "laplacian" is `exp(-gamma |x - z|)`.
        gamma: The kernel's scale. None takes `1 / F`, or `1 / sqrt(F)` for "laplacian", which
            suits features of unit variance.
        degree: The polynomial kernel's power.
        offset: The polynomial kernel's constant.
        budget: The most support vectors, or None for no limit. Once there are that many, any
            further vector is replaced by its projection on them, and a solver finds the best
            model within their span.

    Example:
        >>> import torch
        >>> from ssvm_torch.scorers import KernelExpansion
        >>> scorer = KernelExpansion(1, num_labels=2, kernel="rbf", gamma=1.0)
        >>> update = scorer.express(torch.tensor([[0.0]]), torch.tensor([[1.0, -1.0]]))
        >>> scorer.coefficients += update
        >>> scorer(torch.tensor([[[1.0]]]))  # exp(-1) and its negative
        tensor([[[ 0.3679, -0.3679]]])
    """

    context = 0
    support: Tensor
    coefficients: Tensor
    _factor: Tensor | None

    def __init__(
        self,
        input_size: int,
        num_labels: int,
        kernel: str = "rbf",
        gamma: float | None = None,
        degree: int = 2,
        offset: float = 1.0,
        budget: int | None = None,
    ) -> None:
        super().__init__()
        if budget is not None and (not isinstance(budget, int) or budget < 1):
            raise ValueError(f"budget must be a whole number above 0, not {budget!r}")
        self.kernel = Kernel.of(input_size, kernel, gamma, degree, offset)
        self.budget = budget
        self.register_buffer("support", torch.zeros(0, input_size))
        self.register_buffer("coefficients", torch.zeros(0, num_labels))
        self._clear_caches()

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Scores every label at every frame or segment.

        Args:
            x: Frames [B, T, F], or segment features [B, T, D, F].
            lengths: [B], the number of frames in each sequence. None means all T.

        Returns:
            [B, T, C] or [B, T, D, C], with 0 beyond a sequence's length.
        """
        inside = torch.ones(x.shape[:-1], dtype=torch.bool, device=x.device)
        if lengths is not None:
            frames = torch.arange(x.shape[1], device=x.device)
            inside[frames >= lengths.to(x.device)[:, None]] = False
        scores = self.coefficients.new_zeros(*inside.shape, self.coefficients.shape[1])
        scores[inside] = self.kernel.times(x[inside], self.support, self.coefficients)
        return scores

    @torch.no_grad()
    def express(self, rows: Tensor, counts: Tensor) -> Tensor:
        """Writes a weighted sum of kernels at `rows` in terms of the support vectors.

        Rows that are new join the support, with coefficients of 0, as far as the budget allows.
        The others are projected on it. The scores do not change.

        Args:
            rows: Feature vectors [N, F].
            counts: [N, C], the weight of each row for each label.

        Returns:
            [S, C] in float64, a coefficient for each of the S support vectors and each label.
        """
        rows = rows.to(self.support)
        counts = counts.to(self.support.device, torch.float64)
        keys = _keys(rows)
        places = self._places
        if not places:
            places.update((key, i) for i, key in enumerate(_keys(self.support)))
        new = list({key: i for i, key in enumerate(keys) if key not in places}.values())
        if self.budget is not None and len(new) > (room := max(self.budget - len(self.support), 0)):
            order = torch.randperm(len(new), generator=torch.Generator().manual_seed(0))
            new = [new[i] for i in order[:room].tolist()]
        if new:
            places.update((keys[i], place) for place, i in enumerate(new, len(self.support)))
            self.support = torch.cat([self.support, rows[new]])
            self.coefficients = nn.functional.pad(self.coefficients, (0, 0, 0, len(new)))
        index = torch.tensor([places.get(key, -1) for key in keys], device=rows.device).long()
        total = counts.new_zeros(self.coefficients.shape)
        outside = index < 0
        total.index_add_(0, index[~outside], counts[~outside])
        if outside.any():
            values = self.kernel.times(self.support, rows[outside], counts[outside])
            total += torch.cholesky_solve(values, self._cholesky())
        return total

    def _cholesky(self) -> Tensor:
        if self._factor is None:
            support = self.support.double()
            gram = self.kernel(support, support)
            gram.diagonal().add_(1e-6 * gram.diagonal().mean())
            self._factor = torch.linalg.cholesky(gram)
        return self._factor

    def _clear_caches(self) -> None:
        self._places: dict[bytes, int] = {}
        self._factor = None

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        size = len(state.get(prefix + "support", self.support))
        self.support = self.support.new_zeros(size, self.support.shape[1])
        self.coefficients = self.coefficients.new_zeros(size, self.coefficients.shape[1])
        self._clear_caches()
        super()._load_from_state_dict(state, prefix, *rest)


def _keys(rows: Tensor) -> list[bytes]:
    return [row.tobytes() for row in rows.cpu().numpy()]
