"""Rewrites a graph that has epsilon arcs as one in which every arc takes a frame.

Each arc gets a copy for each run of epsilon arcs that can follow it. A run that can begin a path
is put in front of those, from a copy of its first state. No two paths are merged, so every question
has the same answer, and the new weights are differentiable sums of the old.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ssvm_torch.spaces import checks

_MOST_ARCS = 50_000_000


class EpsilonFree(NamedTuple):
    """A graph's arguments. Each has a leading axis of B or 1."""

    arcs: Tensor
    weights: Tensor
    start: Tensor
    end: Tensor | None


class _Runs(NamedTuple):
    """Runs of arcs, each of which takes at most one frame."""

    rows: Tensor  # [N, 4] on the CPU: source, target, label or -1, output or -1
    weights: Tensor  # [B or 1, N]

    def pick(self, places: Tensor) -> "_Runs":
        return _Runs(self.rows[places], self.weights[:, places.to(self.weights.device)])

    def where(self, flags: Tensor) -> "_Runs":
        return self.pick(flags.nonzero()[:, 0])


def remove_epsilons(
    arcs: Tensor, weights: Tensor, start: Tensor | None, end: Tensor | None, epsilon: int
) -> EpsilonFree:
    """The caller's rows keep their places, and those of the epsilon arcs become padding."""
    tables = pad(arcs.cpu(), (0, 4 - arcs.shape[2]), value=-1)
    start = _start_scores(tables, start, end, epsilon, weights)
    states = start.shape[1]
    possible = torch.ones(states, dtype=torch.bool, device="cpu")
    if not checks.traced(start):
        possible = ~start.detach().isneginf().all(0).cpu()
    sources = tables[..., 0][tables[..., 2] == epsilon].unique()
    copied = sources[possible[sources]]
    if len(tables) == 1:
        graphs = [_rewrite(tables[0], weights, epsilon, copied, states)]
    else:
        pairs = zip(tables, weights.expand(len(tables), -1), strict=True)
        graphs = [_rewrite(table, own[None], epsilon, copied, states) for table, own in pairs]
    count = max(len(x.rows) for x in graphs)
    rows = torch.stack([pad(x.rows, (0, 0, 0, count - len(x.rows)), value=-1) for x in graphs])
    return EpsilonFree(
        rows[..., : arcs.shape[2]].to(arcs.device),
        torch.cat([pad(x.weights, (0, count - len(x.rows))) for x in graphs]),
        torch.cat([start, start[:, copied.to(start.device)]], 1),
        None if end is None else pad(end, (0, len(copied))),
    )


def _start_scores(
    tables: Tensor, start: Tensor | None, end: Tensor | None, epsilon: int, like: Tensor
) -> Tensor:
    """[B or 1, S]. It checks the states, since the kernels will not see them all."""
    used = tables[..., :2][(tables[..., 2] >= 0) | (tables[..., 2] == epsilon)]
    given = end if start is None else start
    states = int(pad(used.flatten(), (0, 1)).max()) + 1 if given is None else given.shape[1]
    if (wrong := used[(used < 0) | (used >= states)]).numel():
        raise ValueError(f"arcs (a state) holds {wrong[0]}, outside 0 to {states - 1}")
    return pad(like.new_zeros(1, 1), (0, states - 1), value=-math.inf) if start is None else start


def _rewrite(table: Tensor, weights: Tensor, epsilon: int, copied: Tensor, states: int) -> _Runs:
    """For one table. The `copied` states' copies are numbered from `states`."""
    silent = table[:, 2] == epsilon
    given = _Runs(table.clone(), weights)
    given.rows[silent, 2] = -1
    epsilons = given.where(silent)
    _refuse_cycles(epsilons.rows)
    plain = given.where(given.rows[:, 2] >= 0)
    followed = _continuations(plain, epsilons)
    first = epsilons.where(torch.isin(epsilons.rows[:, 0], copied))
    leading = _together(first, *_continuations(first, epsilons))
    leading.rows[:, 0] = states + torch.searchsorted(copied, leading.rows[:, 0].contiguous())
    return _together(given, *followed, _joined(leading, _together(plain, *followed)))


def _refuse_cycles(rows: Tensor) -> None:
    while len(rows):
        within = torch.isin(rows[:, 0], rows[:, 1]) & torch.isin(rows[:, 1], rows[:, 0])
        if within.all():
            raise ValueError(
                f"arcs has a cycle of epsilon arcs, which state {rows[0, 0]} is on or leads to"
            )
        rows = rows[within]


def _together(*parts: _Runs) -> _Runs:
    return _Runs(torch.cat([x.rows for x in parts]), torch.cat([x.weights for x in parts], 1))


def _continuations(runs: _Runs, epsilons: _Runs) -> list[_Runs]:
    """The runs with one epsilon arc more, with two more, and so on."""
    found: list[_Runs] = []
    room = _MOST_ARCS
    while len((runs := _joined(runs, epsilons, room)).rows):
        found.append(runs)
        room -= len(runs.rows)
    return found


def _joined(before: _Runs, after: _Runs, room: int = _MOST_ARCS) -> _Runs:
    """Each run `before`, followed by each run `after` that leaves the state where it ends."""
    sources, order = after.rows[:, 0].sort(stable=True)
    targets = before.rows[:, 1].contiguous()
    firsts = torch.searchsorted(sources, targets)
    counts = torch.searchsorted(sources, targets, right=True) - firsts
    if counts.sum() > room:
        raise ValueError(f"arcs would have over {_MOST_ARCS:,} rows without its epsilon arcs")
    left = torch.repeat_interleave(counts)
    right = torch.arange(len(left), device="cpu") + (firsts + counts - counts.cumsum(0))[left]
    a, b = before.pick(left), after.pick(order[right])
    if (both := (a.rows[:, 3] >= 0) & (b.rows[:, 3] >= 0)).any():
        raise ValueError(
            f"arcs has the outputs {a.rows[both][0, 3]} and {b.rows[both][0, 3]} on one frame, "
            f"through the epsilon arcs at state {a.rows[both][0, 1]}; a frame can have only one"
        )
    rows = torch.cat([a.rows[:, :1], b.rows[:, 1:2], torch.maximum(a.rows, b.rows)[:, 2:]], 1)
    return _Runs(rows, a.weights + b.weights)
