"""The native ascent on a structured SVM's dual. All tensors are on the CPU, and contiguous."""

from torch import Tensor

from ssvm_torch.ops import native


def ascend(gram: Tensor, offsets: Tensor, alpha: Tensor, tolerance: float) -> None:
    """Raises `offsets @ alpha - alpha @ gram @ alpha / 2` over the alpha >= 0 of the same sum."""
    slope = offsets - gram @ alpha
    native.core.ascend(gram.numpy(), slope.numpy(), alpha.numpy(), tolerance, 200 * len(alpha))


def ascend_block(
    rows: Tensor, gram: Tensor, offsets: Tensor, alpha: Tensor, weights: Tensor, tolerance: float
) -> float:
    """The same for one example, whose `alpha @ rows` is part of `weights`. Returns its old gap."""
    arrays = (x.numpy() for x in (rows, gram, offsets, alpha, weights))
    return native.core.ascend_block(*arrays, tolerance)
