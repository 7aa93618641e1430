"""Several left-to-right states a label, on a chain. State k of label c is `c * states + k`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ssvm_torch.spaces.checks import check_count


@dataclass(frozen=True)
class Topology:
    """A state may repeat, move on to its label's next state, or leave for any label's first.

    Leaving early is allowed because labelled corpora hold phones of fewer frames than states.
    """

    num_labels: int
    states: int = 3

    def __post_init__(self) -> None:
        check_count("num_labels", self.num_labels)
        check_count("states", self.states)

    @property
    def size(self) -> int:
        return self.num_labels * self.states

    def entries(self, device: torch.device | None = None) -> Tensor:
        """[S, S] bool, indexed [from, to]: the transitions that begin a label."""
        index = torch.arange(self.size, device=device)
        return (index % self.states == 0) & (index[:, None] != index)

    def allowed(self) -> Tensor:
        """[S, S] bool, for `ChainLayer(allowed=...)`."""
        step = torch.arange(self.size) - torch.arange(self.size)[:, None]
        return (step == 0) | (step == 1) | self.entries()

    def expand(self, labels: Tensor) -> Tensor:
        """A transcript of labels [..., U] as one of states [..., U * states]."""
        steps = torch.arange(self.states, device=labels.device)
        return (labels[..., None] * self.states + steps).flatten(-2)

    def spread(self, labels: Tensor) -> Tensor:
        """Frame labels [T] as states, each run shared evenly. Unknown frames stay negative."""
        runs, sizes = labels.unique_consecutive(return_counts=True)
        step = steps_within(sizes)
        size = sizes.clamp_min(self.states).repeat_interleave(sizes)
        states = runs.repeat_interleave(sizes) * self.states + step * self.states // size
        return torch.where(labels < 0, -1, states)


def steps_within(sizes: Tensor) -> Tensor:
    """0, 1, ... counted afresh for each of the runs that have these sizes."""
    firsts = (sizes.cumsum(0) - sizes).repeat_interleave(sizes)
    return torch.arange(len(firsts), device=sizes.device) - firsts
