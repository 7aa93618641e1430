"""Constraints `w @ row >= offset - slack` that share one slack, with their dual variables."""

import torch
from torch import Tensor, nn

from ssvm_torch.solvers.weights import padded

# A plain dict, so that a checkpoint can hold it. Each tensor has an entry for each constraint, and
# the first constraint, all zeros, keeps the slack from falling below 0.
WorkingSet = dict[str, Tensor]


def new_set(C: float, width: int, dtype: torch.dtype) -> WorkingSet:
    zero = torch.zeros(1, dtype=torch.float64)
    vectors = {"offsets": zero, "alpha": zero + C, "idle": zero.long()}
    return vectors | {"rows": torch.zeros(1, width, dtype=dtype), "gram": zero[None].clone()}


def add(held: WorkingSet, row: Tensor, lowered: Tensor, offset: float) -> None:
    """`lowered` is the vector whose dot products are the inner products with `row`."""
    rows = torch.cat([padded(held["rows"], len(row)), row[None].to(held["rows"].dtype)])
    gram = nn.functional.pad(held["gram"], (0, 1, 0, 1))
    gram[-1] = gram[:, -1] = rows.double() @ lowered
    held.update(rows=rows, gram=gram)
    for name, value in (("offsets", offset), ("alpha", 0), ("idle", 0)):
        held[name] = nn.functional.pad(held[name], (0, 1), value=value)


def prune(held: WorkingSet, patience: int) -> Tensor:
    """Drops the constraints that had no weight in so many calls, and says which stay (6.5.3.2)."""
    held["idle"] = (held["idle"] + 1) * (held["alpha"] == 0)
    kept = held["idle"] <= patience
    kept[0] = True
    if not kept.all():
        keep(held, kept)
    return kept


def keep(held: WorkingSet, kept: Tensor) -> None:
    held.update({name: x[kept] for name, x in held.items()})
    held["gram"] = held["gram"][:, kept].contiguous()
