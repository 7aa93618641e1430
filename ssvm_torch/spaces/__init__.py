"""Search spaces, and the references that pick out sub-spaces."""

from ssvm_torch.spaces.alignment import Alignment
from ssvm_torch.spaces.arcs import Graph, Lattice
from ssvm_torch.spaces.ctc import Ctc
from ssvm_torch.spaces.protocol import SearchSpace
from ssvm_torch.spaces.references import Path, Reference, Segmentation, Transcript
from ssvm_torch.spaces.segmental import Chain, SemiMarkov
from ssvm_torch.spaces.space import Space
from ssvm_torch.spaces.token_ngram import TokenNgram
from ssvm_torch.spaces.transducer import Transducer
from ssvm_torch.spaces.transducer_search import TransducerSearch
from ssvm_torch.spaces.trees import DependencyTree, SpanTree

__all__ = [
    "Alignment",
    "Chain",
    "Ctc",
    "DependencyTree",
    "Graph",
    "Lattice",
    "Path",
    "Reference",
    "SearchSpace",
    "Segmentation",
    "SemiMarkov",
    "Space",
    "SpanTree",
    "TokenNgram",
    "Transcript",
    "Transducer",
    "TransducerSearch",
]
