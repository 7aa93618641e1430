"""Viterbi on a chain in torch's own operators, which `torch.onnx.export` can write.

Each of its two exporters needs the loops in its own form.
"""

import torch
from torch import Tensor

from ssvm_torch import torch_private
from ssvm_torch.spaces.checks import Lengths


def kept_frames(emissions: Tensor, lengths: Lengths = None, mask: Tensor | None = None) -> Tensor:
    """[B, T], true within the lengths where the mask is."""
    ones = torch.ones_like(emissions[:, :, 0], dtype=torch.int64)
    kept = ones > 0 if mask is None else mask != 0
    return kept if lengths is None else kept & (ones.cumsum(1) <= torch.as_tensor(lengths)[:, None])


def best_chain(
    emissions: Tensor, transitions: Tensor, start: Tensor, end: Tensor, mask: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The labels [B, T], where their runs start, and the scores [B], as `Chain.viterbi` has them.

    `mask` [B, T] is false at the frames to skip.
    """
    count = mask.long().cumsum(1)
    # A first frame follows no other, so each sequence's is marked: 1 there, 2 later, 0 if skipped.
    kinds = (count.clamp(max=2) * mask.long()).T[:, :, None]
    frames = emissions.transpose(0, 1)
    loops = torch.jit.script(_looped) if torch.jit.is_tracing() else _scanned
    labels, before, score = loops(frames, kinds, transitions, start, end)
    score = torch.where(count[:, -1] > 0, score, torch.zeros_like(score))
    inside = mask & (score > -torch.inf)[:, None]
    starts = inside & ((count == 1) | (labels != before).T)
    return torch.where(inside, labels.T, torch.full_like(count, -1)), starts, score


def _forward(
    scores: Tensor, frame: Tensor, kind: Tensor, transitions: Tensor, start: Tensor
) -> tuple[Tensor, Tensor]:
    """The best score [B, C] of each label at this frame, and the label before it."""
    best, pointers = (scores[:, :, None] + transitions).max(1)
    moved = torch.where(kind == 1, start, best) + frame
    same = torch.ones_like(pointers).cumsum(1) - 1
    return torch.where(kind == 0, scores, moved), torch.where(kind == 2, pointers, same)


def _back(labels: Tensor, pointers: Tensor) -> Tensor:
    return pointers.gather(1, labels[:, None])[:, 0]


def _looped(
    frames: Tensor, kinds: Tensor, transitions: Tensor, start: Tensor, end: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each frame's label and the one before it, [T, B], and the scores."""
    scores = torch.zeros_like(frames[0])
    rows: list[Tensor] = []
    for t in range(frames.size(0)):
        scores, row = _forward(scores, frames[t], kinds[t], transitions, start)
        rows.append(row)
    pointers = torch.stack(rows).flip(0)
    score, last = (scores + end).max(1)
    path = [last]
    for t in range(frames.size(0)):
        last = _back(last, pointers[t])
        path.append(last)
    labels = torch.stack(path).flip(0)
    return labels[1:], labels[:-1], score


def _scanned(
    frames: Tensor, kinds: Tensor, transitions: Tensor, start: Tensor, end: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """As `_looped`. A step of a scan may return no tensor twice, nor one that it was given."""
    frames, transitions, start, end = (x.detach() for x in (frames, transitions, start, end))

    def forward(scores: Tensor, given: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        return _forward(scores, *given, transitions, start)

    def back(labels: Tensor, pointers: Tensor) -> tuple[Tensor, Tensor]:
        return _back(labels, pointers).clone(), labels.clone()

    zeros = frames.new_zeros(frames.shape[1:])
    scores, pointers = torch_private.scan(forward, zeros, (frames, kinds))
    score, last = (scores + end).max(1)
    labels = torch_private.scan(back, last, pointers.flip(0))[1].flip(0)
    return labels, pointers.gather(2, labels[:, :, None])[:, :, 0], score
