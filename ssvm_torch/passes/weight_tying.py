"""Ties the weights of phones in context by a phonetic decision tree (Zhang 2014, 6.5.1)."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from ssvm_torch.language.tree import grow_trees

_LEAST_SEGMENTS = 50  # on either side of a question


def tie_weights(names: Sequence[str], triphones: Tensor, features: Tensor, leaves: int) -> Tensor:
    """[M, M, M], the leaf of each phone between each two, of at most `leaves`.

    The N segments have `triphones` [N, 3] as left, own and right class. Those whose `features`
    [N, M] are alike share a leaf.
    """
    kinds, places = triphones.long().unique(dim=0, return_inverse=True)
    rows = torch.cat([features.square(), features, torch.ones(len(features), 1)], 1).double()
    sums = rows.new_zeros(len(kinds), rows.shape[1]).index_add(0, places, rows).numpy()
    contexts = ((names[a], names[b], names[c], 0) for a, b, c in kinds.tolist())
    tying = grow_trees(dict(zip(contexts, sums, strict=True)), names, 1, leaves, _LEAST_SEGMENTS)
    table = [tying.in_context(*x) for x in itertools.product(names, repeat=3)]
    return torch.tensor(table).view([len(names)] * 3)
