"""Search spaces, and the references that pick out sub-spaces."""

from ssvm_torch.spaces.arcs import Graph, Lattice
from ssvm_torch.spaces.ctc import Ctc
from ssvm_torch.spaces.protocol import SearchSpace
from ssvm_torch.spaces.references import Path, Reference, Segmentation, Transcript
from ssvm_torch.spaces.segmental import Chain, SemiMarkov
from ssvm_torch.spaces.space import Space
from ssvm_torch.spaces.token_ngram import TokenNgram

__all__ = [
    "Chain",
    "Ctc",
    "Graph",
    "Lattice",
    "Path",
    "Reference",
    "SearchSpace",
    "Segmentation",
    "SemiMarkov",
    "Space",
    "TokenNgram",
    "Transcript",
]
