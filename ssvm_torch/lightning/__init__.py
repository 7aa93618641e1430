"""Lightning modules that train any network under a search space, with a plain `Trainer`."""

from ssvm_torch.lightning.batches import collate
from ssvm_torch.lightning.gradient import (
    CmlModule,
    HingeModule,
    SoftmaxMarginModule,
    StructuredModule,
)
from ssvm_torch.lightning.solving import SolverModule
from ssvm_torch.lightning.speech import SpeechDataModule

__all__ = [
    "CmlModule",
    "HingeModule",
    "SoftmaxMarginModule",
    "SolverModule",
    "SpeechDataModule",
    "StructuredModule",
    "collate",
]
