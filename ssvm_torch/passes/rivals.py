"""Sets the paths that spell a transcript apart from the rest (Zhang 2014, eq. 6.13).

The rival in training is the best hypothesis with other words than the reference's. An approximate
edit distance would also charge the right words at other times, and so push them down. So the graph
is unfolded into three parts, in which each of its paths occurs once:

    RIGHT      the paths that spell the transcript, which cost nothing
    SO_FAR     the others, as long as they have spelt its beginning
    DIVERGED   those, after their first wrong word
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

RIGHT, SO_FAR, DIVERGED = range(3)


class Unfolded(NamedTuple):
    """A graph of S states and A arcs, each of which is a copy."""

    states: Tensor  # [S], the original of each
    starts: Tensor  # [S] bool
    may_end: Tensor  # [S] bool; the original must be final as well
    sources: Tensor  # [A]
    targets: Tensor  # [A]
    arcs: Tensor  # [A], the original of each
    right: Tensor  # [A] bool, whether it is in the RIGHT part


def unfold(
    sources: Tensor,
    targets: Tensor,
    words: Tensor,
    starts: Iterable[int],
    transcript: Sequence[int],
    parts: Sequence[int] = (RIGHT, SO_FAR),
) -> Unfolded:
    """The arcs [A] with a negative word are silent. `parts` are those in which a path may start."""
    leaving: dict[int, list[tuple[int, int, int]]] = {}
    for arc, (source, target, word) in enumerate(
        torch.stack([sources, targets, words], 1).tolist()
    ):
        leaving.setdefault(source, []).append((arc, target, word))
    states = [(state, part, 0) for state in starts for part in parts]
    numbers = {x: i for i, x in enumerate(states)}
    count = len(states)
    made = []
    # The loop adds the states that it reaches.
    for source, (state, part, spelt) in enumerate(states):
        expected = transcript[spelt] if spelt < len(transcript) and part != DIVERGED else None
        for arc, target, word in leaving.get(state, ()):
            if word < 0 or word == expected:
                reached = target, part, spelt + (word >= 0)
            elif part == RIGHT:
                continue
            else:
                reached = target, DIVERGED, 0
            if reached not in numbers:
                numbers[reached] = len(states)
                states.append(reached)
            made.append((source, numbers[reached], arc))
    originals, kinds, counts = torch.from_numpy(np.array(states)).T
    arcs = torch.from_numpy(np.array(made, np.int64).reshape(-1, 3)).T
    may_end = (kinds == DIVERGED) | ((counts == len(transcript)) == (kinds == RIGHT))
    first = torch.arange(len(states)) < count
    return Unfolded(originals, first, may_end, arcs[0], arcs[1], arcs[2], kinds[arcs[0]] == RIGHT)
