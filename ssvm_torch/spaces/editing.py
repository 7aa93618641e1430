"""Changes to the scores of the library's own spaces, for the models that are built on them."""

from typing import TypeVar

from torch import Tensor

from ssvm_torch.spaces.ctc import Ctc
from ssvm_torch.spaces.space import Space
from ssvm_torch.spaces.token_ngram import TokenNgram

S = TypeVar("S", bound=Space)


def with_scores_added(space: S, **terms: Tensor) -> S:
    """Each term is named and shaped as one of the space's scores, with a leading axis B or 1."""
    return space._plus(terms)


def with_default_cost(space: S, **terms: Tensor) -> S:
    """For a space made for one reference: these terms replace the Hamming cost."""
    space = space._with()
    space._own_cost = terms
    return space


def with_rivals(space: Space, rivals: TokenNgram) -> Ctc:
    """For a `Ctc` that is neither restricted nor augmented."""
    assert isinstance(space, Ctc)
    return Ctc(space._emissions, space.lengths, space._blank, rivals)
