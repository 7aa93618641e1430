"""Large-margin structured prediction for PyTorch, made for speech."""

import importlib
from typing import TYPE_CHECKING, Any

from ssvm_torch import moved as moved  # installs the import hook for old paths

if TYPE_CHECKING:
    from ssvm_torch.criteria.ctc import CtcLayer
    from ssvm_torch.criteria.layers import ChainLayer, SemiMarkovLayer
    from ssvm_torch.criteria.losses import (
        cml_loss,
        frame_margin_loss,
        hinge_loss,
        mbr_loss,
        mce_loss,
        softmax_margin_loss,
    )
    from ssvm_torch.criteria.structures import (
        AlignmentLayer,
        DependencyTreeLayer,
        SpanTreeLayer,
        TransducerLayer,
    )
    from ssvm_torch.language.ctc_decoder import CtcDecoder
    from ssvm_torch.language.lattices import WordLattice
    from ssvm_torch.recognizer import Recognizer, Speaker, load
    from ssvm_torch.spaces import (
        Alignment,
        Chain,
        Ctc,
        DependencyTree,
        Graph,
        Lattice,
        Path,
        SearchSpace,
        Segmentation,
        SemiMarkov,
        Space,
        SpanTree,
        TokenNgram,
        Transcript,
        Transducer,
        TransducerSearch,
    )
    from ssvm_torch.spaces.costs import BoundaryCost, EditCost, OverlapCost
    from ssvm_torch.tasks import (
        align_corpus,
        compare,
        decode_files,
        estimate_language_model,
        evaluate,
        export,
        inspect_corpus,
    )
    from ssvm_torch.training.run.program import train
    from ssvm_torch.training.run.result import Run

__all__ = [
    "Alignment",
    "AlignmentLayer",
    "BoundaryCost",
    "Chain",
    "ChainLayer",
    "Ctc",
    "CtcDecoder",
    "CtcLayer",
    "DependencyTree",
    "DependencyTreeLayer",
    "EditCost",
    "Graph",
    "Lattice",
    "OverlapCost",
    "Path",
    "Recognizer",
    "Run",
    "SearchSpace",
    "Segmentation",
    "SemiMarkov",
    "SemiMarkovLayer",
    "Space",
    "SpanTree",
    "SpanTreeLayer",
    "Speaker",
    "TokenNgram",
    "Transcript",
    "Transducer",
    "TransducerLayer",
    "TransducerSearch",
    "WordLattice",
    "align_corpus",
    "cml_loss",
    "compare",
    "decode_files",
    "estimate_language_model",
    "evaluate",
    "export",
    "frame_margin_loss",
    "hinge_loss",
    "inspect_corpus",
    "load",
    "mbr_loss",
    "mce_loss",
    "softmax_margin_loss",
    "train",
]

# Searched in this order on first use, so that `ssvm --help` does not wait for torch.
_HOMES = (
    "spaces",
    "criteria.losses",
    "spaces.costs",
    "criteria.layers",
    "criteria.ctc",
    "criteria.structures",
    "language.ctc_decoder",
    "language.lattices",
    "recognizer",
    "tasks",
    "training.run.program",
)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("ssvm-torch")
    for home in _HOMES if name in __all__ else ():
        module = importlib.import_module(f"{__name__}.{home}")
        if hasattr(module, name):
            globals()[name] = getattr(module, name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
