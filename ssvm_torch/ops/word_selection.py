"""The native search for a text's spoken words: see `csrc/cpu/decoding/word_selection.h`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssvm_torch.ops import native
from ssvm_torch.threads import stop_if_asked

_BLOCK = 256  # frames


class StateChain(NamedTuple):
    """One way to say a word. Each state lasts a frame or more, unless it is optional."""

    labels: tuple[int, ...]
    weight: float = 0.0
    optional: frozenset[int] = frozenset()  # the places of such states, never the first or last


class FrameScores(NamedTuple):
    """Floats of any width. The search takes a block at a time, as float32."""

    scores: np.ndarray  # [T, C]
    floor: np.ndarray  # [T], the least that a label scores
    pause: np.ndarray  # [T]
    gap: np.ndarray  # [T], as a part of speech that the text lacks


class Costs(NamedTuple):
    skip_costs: np.ndarray  # [N], of each word that is not spoken
    edge_costs: np.ndarray  # [N + 1], where a run of such words begins, and where it ends
    gap_costs: np.ndarray  # [N + 1], of a gap before each word, and after the last


class Placed(NamedTuple):
    """A word, or the gap before that word, with its frames."""

    word: int
    first: int
    end: int


class Selection(NamedTuple):
    score: float
    words: list[Placed]
    gaps: list[Placed]


def select_words(
    frames: FrameScores,
    words: Sequence[Sequence[StateChain]],
    costs: Costs,
    corridor: tuple[np.ndarray, np.ndarray],
) -> Selection:
    """The `corridor` gives each frame its first possible word, and the one after its last."""
    chains = [x for word in words for x in word]
    text = costs._asdict() | {
        "first_chain": np.cumsum([0, *map(len, words)]),
        "first_state": np.cumsum([0, *(len(x.labels) for x in chains)]),
        "labels": np.fromiter((y for x in chains for y in x.labels), np.int64),
        "optional": np.fromiter((i in x.optional for x in chains for i in range(len(x[0]))), bool),
        "weights": np.array([x.weight for x in chains], np.float64),
    }
    search = native.core.WordSelection(text, frames.scores.shape[1])
    for first in range(0, len(frames.scores), _BLOCK):
        stop_if_asked()
        part = slice(first, first + _BLOCK)
        block = {k: np.ascontiguousarray(x[part], np.float32) for k, x in frames._asdict().items()}
        search.advance(block | {"low": corridor[0][part], "high": corridor[1][part]})
    score, events = search.finish()
    return Selection(
        score,
        [Placed(*x) for x in events if x[0] >= 0],
        [Placed(-1 - place, first, end) for place, first, end in events if place < 0],
    )
