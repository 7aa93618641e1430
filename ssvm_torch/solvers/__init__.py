"""Ways to fit a model's weights."""

from ssvm_torch.solvers.em import MixtureEstimator
from ssvm_torch.solvers.subgradient import Pegasos

__all__ = ["MixtureEstimator", "Pegasos"]
