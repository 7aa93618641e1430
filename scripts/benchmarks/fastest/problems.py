"""Synthetic scores, from random ones to those of a confident network."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

import ssvm_torch as ssvm


class Tagging(NamedTuple):
    emissions: Tensor
    transitions: Tensor
    tags: Tensor  # [B, T], a path that the transitions allow
    mask: Tensor | None = None

    @property
    def kept(self) -> Tensor:
        return torch.ones_like(self.tags, dtype=torch.bool) if self.mask is None else self.mask


def bio_errors(labels: int) -> Tensor:
    """[C, C], true where an I follows neither its B nor itself. Labels go O, B, I, B, I, ..."""
    before, after = torch.arange(labels)[:, None], torch.arange(labels)
    return (after > 0) & (after % 2 == 0) & (before != after) & (before != after - 1)


def tagging(
    shape: tuple[int, int, int],
    bio: bool = False,
    holes: bool = False,
    peak: float = 0,
    noise: float = 1,
) -> Tagging:
    """The right tag leads by `peak`, but at 3% of the frames a wrong one does."""
    batch, frames, labels = shape
    transitions = torch.randn(labels, labels)
    if bio:
        transitions[bio_errors(labels)] = -math.inf
    mask = None
    if holes:
        inside = torch.arange(frames) < torch.randint(frames // 2, frames + 1, (batch, 1))
        mask = inside & (torch.rand(batch, frames) < 0.75)
        mask[:, 0] = True
    drawn = ssvm.Chain(torch.randn(shape), transitions, mask=mask).sample(1)
    tags = drawn.labels[:, 0].clamp_min(0)
    believed = (tags + (torch.rand(batch, frames) < 0.03)) % labels
    emissions = peak * one_hot(believed, labels) + noise * torch.randn(shape)
    return Tagging(emissions, transitions, tags, mask)


def pitch(frames: int, bins: int, reach: int | None) -> Tagging:
    """A gliding pitch. It moves by at most `reach` bins a frame, or by any number."""
    places = torch.arange(bins)
    odds = torch.rand(bins, bins) + 0.01
    if reach is not None:
        odds = (reach + 1.0 - (places[:, None] - places).abs()).clamp_min(0)
    track = bins * (0.5 + 0.25 * (torch.arange(frames) / 150).sin())
    salience = 10 * (-(((places - track[:, None]) * 120 / bins) ** 2)).exp()
    emissions = (salience + torch.randn(frames, bins)).log_softmax(1)
    return Tagging(emissions[None], (odds / odds.sum(1, True)).log(), track.long()[None])


def spelling(shape: tuple[int, int, int], tokens: int, peak: float) -> tuple[Tensor, Tensor]:
    """A CTC network's logits, with evenly spaced spikes, and its transcripts [B, U]."""
    batch, frames, labels = shape
    text = torch.randint(1, labels, (batch, tokens))
    spikes = torch.zeros(batch, frames, dtype=torch.int64)
    spikes[:, torch.arange(tokens) * frames // tokens] = text
    return (2 if peak else 1) * torch.randn(shape) + peak * one_hot(spikes, labels), text


def hmm_arcs(states: int, count: int, labels: int) -> Tensor:
    """Random arcs, each with the label of its target state."""
    sources, targets = torch.randint(states, (2, count))
    return torch.stack([sources, targets, targets % labels], 1)
