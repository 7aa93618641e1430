"""Each sequence's derivatives, straight from the kernels, a few sequences at a time.

A `function` of a problem is one of

    total       log Z
    total_gap   the softmax-margin loss
    best_gap    the hinge loss
    paths       the scores of paths that were `found`: their totals and their codes

A kernel gives each sequence its own gradient, also of a score that the batch shares. Taking the
batch in parts keeps that from costing B times the shared score's size.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ssvm_torch.ops import native
from ssvm_torch.ops.calls import on_host, parse_layout, run_kernel

Terms = dict[str, Tensor]  # by the name of a score, each with a leading axis of B or 1

LINEAR = ("paths", "best_gap")  # piecewise, so their second derivatives are 0
_THRICE_DIFFERENTIABLE = ("segments", "arcs", "ctc")
_UNBATCHED_RANKS = native.core.unbatched_ranks()
# How many values the sequences' own gradients of the shared scores may take at once.
_CPU_ROOM = 1 << 22
_GPU_ROOM = 1 << 26
_LEAST_SUMMED = 64  # labels, from which a plain chain sums that gradient if it exceeds the room
_PLAIN_SCORES = {"emissions", "transitions", "start", "end"}
_PLAIN_STRUCTURE = {"lengths", "mask", "reference", "sets"}


class Problem(NamedTuple):
    layout: str
    scores: list[Tensor]
    structure: list[Tensor]
    margin: float

    @property
    def named(self) -> Terms:
        return dict(zip(self.layout.split(":")[1].split(","), self.scores, strict=True))


def highest_order(layout: str) -> int:
    """Of the derivatives of log Z that the search's kernel has."""
    return 3 if layout.split(":")[0] in _THRICE_DIFFERENTIABLE else 2


def is_unbatched(name: str, x: Tensor) -> bool:
    """Whether a score that the batch shares still lacks its leading axis of 1."""
    return x.dim() == _UNBATCHED_RANKS.get(name)


def batched(scores: Terms) -> Terms:
    return {name: x.unsqueeze(0) if is_unbatched(name, x) else x for name, x in scores.items()}


def with_lengths(structure: Terms, emissions: Tensor) -> Terms:
    """The structure with its lengths first. Where it has none, each sequence has every frame."""
    if "lengths" in structure:
        return structure
    batch, frames, _ = emissions.shape
    return {"lengths": emissions.new_full((batch,), frames, dtype=torch.int64), **structure}


def make_problem(search: str, scores: Terms, structure: Terms, margin: float) -> Problem:
    structure = with_lengths(structure, scores["emissions"])
    layout = f"{search}:{','.join(scores)}:{','.join(structure)}"
    return Problem(layout, list(batched(scores).values()), list(structure.values()), margin)


def fits_at_once(scores: Terms) -> bool:
    """Whether there is room for each sequence's own gradients of the shared scores."""
    emissions, *others = scores.values()
    batch = emissions.shape[0]
    room = _CPU_ROOM if emissions.is_cpu else _GPU_ROOM
    if batch * sum([x.numel() for x in others]) <= room or batch == 1:
        return True
    shared = [x for name, x in scores.items() if is_unbatched(name, x) or x.shape[0] == 1]
    return batch * sum([x.numel() for x in shared]) <= room


def is_plain_chain(search: str, scores: Collection[str], structure: Collection[str]) -> bool:
    plain = _PLAIN_SCORES.issuperset(scores) and _PLAIN_STRUCTURE.issuperset(structure)
    return plain and search == "segments"


def sums_transitions(search: str, scores: Terms, structure: Collection[str]) -> bool:
    """Whether the kernel is to sum the transitions' gradient over the batch as it makes it."""
    batch, _, labels = scores["emissions"].shape
    return (
        labels >= _LEAST_SUMMED
        and batch * labels * labels > _CPU_ROOM
        and batch > 1
        and is_plain_chain(search, scores, structure)
        and scores["transitions"].numel() == labels * labels
        and on_host(scores["emissions"])
    )


def parts(problem: Problem) -> Iterator[slice]:
    """Cuts the batch into one or more parts that fit the room, and keep every thread busy."""
    emissions = problem.scores[0]
    threads = torch.get_num_threads()
    room = _CPU_ROOM if emissions.is_cpu else _GPU_ROOM
    shared = sum(x.numel() for x in problem.scores if len(x) == 1)
    size = max(room // max(shared, 1) // threads, 1) * threads
    return (slice(i, i + size) for i in range(0, max(len(emissions), 1), size))


def rows_of(x: Tensor, rows: slice) -> Tensor:
    return x if len(x) == 1 else x[rows]


def sequence_gradients(
    problem: Problem,
    rows: slice,
    function: str,
    found: Sequence[Tensor],
    along: Sequence[Terms],
    wanted: Collection[str],
    weights: Tensor | None = None,
) -> tuple[Terms, Tensor]:
    """The gradients of `weights` times the function's derivative `along` those directions.

    They are 0 where the function is not finite. Its values come second.
    """
    scores, structure = ([rows_of(x, rows) for x in group] for group in problem[1:3])
    problem = problem._replace(scores=scores, structure=structure)
    if along:
        along = [{name: rows_of(x, rows) for name, x in terms.items()} for terms in along]
        gradients, totals = _higher_order(problem, function, along, wanted)
    else:
        gradients = new_gradients(problem, wanted)
        totals = new_totals(scores)
        if function == "paths":
            assert weights is not None
            given = {"totals": found[0][rows], "paths": found[1][rows]}
            run_kernel("counts", *problem, given | {"weights": weights[rows].double()}, gradients)
            return gradients, totals.zero_()
        run_kernel(function, *problem, {"totals": totals}, gradients)
    if weights is not None:
        for x in gradients.values():
            x.mul_(by_sequence(weights[rows], x))
    return gradients, totals


def summed_gradients(
    problem: Problem, function: str, wanted: Collection[str], weights: Tensor
) -> tuple[Terms, Tensor]:
    """As `sequence_gradients` of the whole batch, where `sums_transitions`."""
    gradients = new_gradients(problem, set(wanted) - {"transitions"})
    summed = problem.scores[0].new_empty(problem.named["transitions"].shape)
    totals = new_totals(problem.scores)
    results = {"totals": totals, "summed": summed[0], "factors": weights.double()}
    run_kernel(function, *problem, results, gradients)
    for x in gradients.values():
        x.mul_(by_sequence(weights, x))
    return gradients | {"transitions": summed}, totals


def _higher_order(
    problem: Problem, function: str, along: Sequence[Terms], wanted: Collection[str]
) -> tuple[Terms, Tensor]:
    """By forward-backward on dual numbers, in float64. A second direction's name ends in '."""
    problem = problem._replace(scores=[x.double() for x in problem.scores])
    query = ("covariance", "skewness")[len(along) - 1]
    directions = {
        name + "'" * i: x.double() for i, terms in enumerate(along) for name, x in terms.items()
    }

    def run(problem: Problem) -> tuple[Terms, Tensor]:
        gradients = new_gradients(problem, wanted)
        totals = new_totals(problem.scores)
        run_kernel(query, *problem, {"totals": totals}, gradients, directions)
        return gradients, totals

    gradients, totals = run(problem)
    if function == "total_gap":
        own, correct = run(_confined(problem))
        totals = totals - correct
        for name, x in gradients.items():
            x.sub_(own[name]).masked_fill_(~by_sequence(totals.isfinite(), x), 0)
    return gradients, totals


def _confined(problem: Problem) -> Problem:
    """The reference's paths, as the kernels pick them for a gap."""
    emissions, *others = problem.scores
    for name, x in zip(parse_layout(problem.layout)[2], problem.structure, strict=True):
        if name == "sets":
            emissions = emissions + torch.where(x, 0.0, -math.inf)
    layout = problem.layout.replace("reference_", "")
    return Problem(layout, [emissions, *others], problem.structure, -math.inf)


def new_totals(scores: Sequence[Tensor], *n: int) -> Tensor:
    return scores[0].new_empty(scores[0].shape[0], *n, dtype=torch.float64)


def new_gradients(problem: Sequence, wanted: Collection[str] | None = None) -> Terms:
    """One for each sequence. By default, of every score."""
    names = parse_layout(problem[0])[1]
    scores = problem[1]
    batch = scores[0].shape[0]
    return {
        name: x.new_empty(batch, *x.shape[1:])
        for name, x in zip(names, scores, strict=True)
        if wanted is None or name in wanted
    }


def inner_product(gradient: Tensor, direction: Tensor) -> Tensor:
    """[B] in float64. Where the gradient is 0, the direction may be -inf."""
    terms = gradient * torch.where(gradient != 0, direction, 0)
    return terms.flatten(1).sum(1, dtype=torch.float64)


def by_sequence(values: Tensor, like: Tensor) -> Tensor:
    return values.view(like.shape[0], *[1] * (like.dim() - 1))
