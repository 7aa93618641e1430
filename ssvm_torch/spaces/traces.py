"""Single paths: holding one fixed while the scores change, and comparing one with a reference."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ssvm_torch import ops
from ssvm_torch.ops.derivatives import derivative
from ssvm_torch.spaces.costs import is_label_sets
from ssvm_torch.spaces.protocol import is_native
from ssvm_torch.spaces.references import Path, Reference, Segmentation, label_changes
from ssvm_torch.spaces.space import Space
from ssvm_torch.spaces.totals import best_score, log_total
from ssvm_torch.spaces.trees import SpanTree


class Trace(NamedTuple):
    """A path of each sequence, as integers [B, T]. In a user's space, its labels identify it."""

    codes: Tensor  # the kernel's own numbering, with any skipped frames cut out
    labels: Tensor
    starts: Tensor


def best_trace(space: Any) -> Trace:
    if is_native(space):
        _, codes, labels, starts = ops.paths(*space._problem(), None, None)
        return Trace(codes, labels, starts.long())
    path = space.viterbi()
    starts = path.starts if isinstance(space, Space) else label_changes(path.labels)
    return Trace(path.labels, path.labels, starts.long())


def as_reference(space: Any, trace: Trace) -> Reference:
    """The path in a form that the space's `restrict` and `augment` take."""
    if isinstance(space, Space):
        return Segmentation(space._shown(trace.labels), space._shown(trace.starts > 0))
    return trace.labels


def trace_score(space: Any, reference: Reference | None, trace: Trace) -> Tensor:
    """[B]: the score of a path that was found in `space.restrict(reference)`, under any scores."""
    if not is_native(space):
        return best_score(space.restrict(as_reference(space, trace)))
    space = space if reference is None else space.restrict(reference)
    problem = space._problem()
    finite = torch.zeros_like(space.lengths, dtype=torch.float64)
    return derivative(problem, "paths", [problem.named], [finite, trace.codes])[0]


def frame_template(space: Any) -> Tensor:
    """An integer tensor with the shape [B, T] and the device of the space's paths."""
    if is_native(space):
        return space.lengths[:, None].expand(space._emissions.shape[:2])
    return space.viterbi().labels


def has_one_path(space: Any) -> bool:
    """Whether no sequence has more than one. In a user's space, others may have no weight."""
    if not is_native(space):
        return torch.allclose(log_total(space), best_score(space), 1e-6, 1e-6)
    zeroed = {name: torch.where(x.isfinite(), 0, x) for name, x in space._scores.items()}
    return bool((space._with(zeroed)._log_sum() < 0.5).all())


def transcript_places(space: Space) -> Tensor:
    """[B, T], each frame's position in the space's transcript, along the best path."""
    return torch.where(space._inside(), space._codes().gather(1, space._ranks()) >> 1, -1)


def spelling(space: Any, path: Path) -> list[list[int]]:
    """What each sequence's path spells: a graph's outputs, or its labels with repeats merged."""
    return space._spelling(path) if isinstance(space, Space) else Space._spelling(space, path)


def path_cost(space: Any, reference: Reference, correct: Path, decoded: Path) -> float:
    """The default cost of the best paths, `decoded`, summed. `correct` are the reference's best."""
    if is_native(space) and space._own_cost is not None:
        zeroed = space._with({name: torch.zeros_like(x) for name, x in space._scores.items()})
        return trace_score(zeroed.augment(reference), None, best_trace(space)).sum().item()
    if isinstance(space, SpanTree):
        return int(space._wrong_spans(decoded, reference).sum())
    wrong = (correct.labels != decoded.labels) & (correct.labels >= 0) & (decoded.labels >= 0)
    labels = reference.labels if isinstance(reference, Segmentation) else reference
    if isinstance(labels, Tensor) and is_label_sets(labels):
        wrong &= ~labels.to(wrong.device).gather(2, decoded.labels.clamp_min(0)[..., None])[..., 0]
    elif isinstance(labels, Tensor) and labels.shape == wrong.shape:
        wrong &= labels.to(wrong.device) >= 0  # an unknown frame costs nothing
    return int(wrong.sum())
