"""Each example's joint features, from a few backward passes through the scorer of a whole batch.

The search gives each example's *counts*: the gradient of its margin in each score tensor. The
scorer is linear, so its backward pass turns counts into features.

- Dense parameters take one pass with an extra batch axis, an example on each row.
- The gradient of a sparse parameter has an entry for each look-up. Passes in which the examples
  have different weights tell whose it is.
- Where neither works for a scorer, each example has a pass of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ssvm_torch import torch_private
from ssvm_torch.solvers.weights import Weights, entries


class Entries(NamedTuple):
    """The nonzero features of some examples, each field [N] on the CPU. Repeats add up."""

    owners: Tensor  # the example's place in the batch
    columns: Tensor
    values: Tensor  # float64


def separate_features(
    weights: Weights, sparse: Sequence[bool], scores: list[Tensor], counts: list[Tensor]
) -> Entries:
    """`scores` have a leading axis of B or 1, and their `counts` one of B.

    `sparse` says which of the parameters have sparse gradients.
    """
    parts: list[Entries] = []
    for kind, together in ((False, _dense), (True, _sparse)):
        chosen = [i for i, x in enumerate(sparse) if x == kind]
        if chosen and scores:
            batch = _Batch(weights, chosen, scores, counts)
            found = together(batch) if batch.size > 1 else None
            parts += _one_by_one(batch) if found is None else found
    return joined(parts)


def joined(parts: Sequence[Entries]) -> Entries:
    none = torch.zeros(0, dtype=torch.int64)
    return Entries(*map(torch.cat, zip((none, none, none.double()), *parts, strict=True)))


class _Batch:
    def __init__(
        self, weights: Weights, chosen: list[int], scores: list[Tensor], counts: list[Tensor]
    ) -> None:
        parameters = list(weights.named.values())
        self.parameters = [parameters[i] for i in chosen]
        self.firsts = [weights.firsts[i] for i in chosen]
        self.scores = scores
        self.counts = counts
        self.size = len(counts[0])

    def backward(self, shares: Tensor) -> list[tuple[int, Tensor]]:
        """The first column and the gradient of each parameter that the scores depend on.

        `shares` [B] weigh the examples. With [N, B], the gradients have a leading axis of N.
        """
        incoming = []
        for score, count in zip(self.scores, self.counts, strict=True):
            flat = count.flatten(1)
            own = shares.to(count)
            weighed = own[..., None] * flat if len(score) == self.size else own @ flat
            incoming.append(weighed.view(*shares.shape[:-1], *score.shape))
        gradients = torch.autograd.grad(
            self.scores,
            self.parameters,
            incoming,
            retain_graph=True,
            allow_unused=True,
            is_grads_batched=shares.dim() == 2,
        )
        return [x for x in zip(self.firsts, gradients, strict=True) if x[1] is not None]


def _one_by_one(batch: _Batch) -> list[Entries]:
    parts = []
    for owner, shares in enumerate(torch.eye(batch.size)):
        for first, gradient in batch.backward(shares):
            columns, values, _ = entries(gradient)
            parts.append(Entries(torch.full_like(columns, owner), first + columns, values))
    return parts


def _dense(batch: _Batch) -> list[Entries] | None:
    try:
        gradients = batch.backward(torch.eye(batch.size))
    except RuntimeError:  # an operation whose backward pass cannot be batched
        return None
    parts = []
    for first, gradient in gradients:
        flat = gradient.to_dense().reshape(batch.size, -1).cpu()
        owners, columns = flat.nonzero(as_tuple=True)
        parts.append(Entries(owners, first + columns, flat[owners, columns].double()))
    return parts


def _sparse(batch: _Batch) -> list[Entries] | None:
    """An entry is example b's if weighing each example by its number multiplies it by b + 1.

    One that several examples share could look the same, so random weights check the result.
    """
    numbers = torch.arange(1.0, batch.size + 1)
    random = 1 + torch.rand(batch.size, generator=torch.Generator().manual_seed(0))
    passes = [batch.backward(x) for x in (torch.ones(batch.size), numbers, random)]
    parts = []
    for (first, plain), (_, numbered), (_, checked) in zip(*passes, strict=True):
        if not (plain.is_sparse and numbered.is_sparse and checked.is_sparse):
            return None
        indices, stored = zip(
            *map(torch_private.sparse_entries, (plain, numbered, checked)), strict=True
        )
        if not all(torch.equal(x, indices[0]) for x in indices[1:]):
            return None
        columns, values, places = entries(plain)
        numbered, checked = (x.flatten().cpu() for x in stored[1:])
        owners = ((numbered[places] / values).round().long() - 1).clamp(0, batch.size - 1)
        rounding = 16 * torch.finfo(torch.float32).eps
        if checked.count_nonzero() != len(values) or not torch.allclose(
            checked[places].double(), random[owners] * values, rounding, 0
        ):
            return None
        parts.append(Entries(owners, first + columns, values))
    return parts
