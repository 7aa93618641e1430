"""Ways to fit a model's weights."""

from ssvm_torch.solvers.em import MixtureEstimator
from ssvm_torch.solvers.frank_wolfe import FrankWolfe
from ssvm_torch.solvers.lazy_adam import LazyAdam
from ssvm_torch.solvers.lbfgs import Lbfgs
from ssvm_torch.solvers.n_slack import NSlack
from ssvm_torch.solvers.one_slack import OneSlack
from ssvm_torch.solvers.online import ConfidenceWeighted, PassiveAggressive, Perceptron
from ssvm_torch.solvers.problem import Problem
from ssvm_torch.solvers.semidefinite import Semidefinite
from ssvm_torch.solvers.subgradient import Pegasos
from ssvm_torch.solvers.transforms import DiscriminantAnalysis, SemiTied

__all__ = [
    "ConfidenceWeighted",
    "DiscriminantAnalysis",
    "FrankWolfe",
    "LazyAdam",
    "Lbfgs",
    "MixtureEstimator",
    "NSlack",
    "OneSlack",
    "PassiveAggressive",
    "Pegasos",
    "Perceptron",
    "Problem",
    "SemiTied",
    "Semidefinite",
]
