"""Ties triphone states with decision trees (Young, Odell and Woodland 1994).

A set of frames is judged by its likelihood under one diagonal Gaussian. The questions come from
clustering the phones by the same measure, so no phonetic knowledge is needed.
"""

import heapq
import itertools
from collections.abc import Sequence

import numpy as np

from ssvm_torch.language.tying import EDGE, LEFT, RIGHT, Node, Tying

Context = tuple[str, str, str, int]  # left, phone, right, state
Statistics = dict[Context, np.ndarray]  # the sums of [x^2, x, 1] over the frames


def grow_trees(
    statistics: Statistics, phones: Sequence[str], states: int, leaves: int, least_frames: int = 100
) -> Tying:
    """Makes the best split of any leaf, until there are `leaves` or too few frames to split."""
    questions = [(side, group) for side in (LEFT, RIGHT) for group in _groups(statistics)]
    contexts = list(statistics)
    sums = np.array(list(statistics.values()))
    lefts, centres, rights, positions = map(np.array, zip(*contexts, strict=True))
    sides = {LEFT: np.unique(lefts, return_inverse=True)}
    sides[RIGHT] = np.unique(rights, return_inverse=True)
    answers = np.array([np.isin(sides[x][0], group)[sides[x][1]] for x, group in questions])
    trees: dict[str, list[Node]] = {phone: [None] * states for phone in phones}
    # A leaf is a place in a list, which a split fills with a question.
    heap: list[tuple[float, int, int, list[Node], int, np.ndarray]] = []
    order = itertools.count()

    def add_leaf(holder: list[Node], place: int, members: np.ndarray) -> None:
        yes = answers[:, members] @ sums[members]
        total = sums[members].sum(0)
        gains = _likelihood(yes) + _likelihood(total - yes) - _likelihood(total)
        gains[np.minimum(yes[:, -1], total[-1] - yes[:, -1]) < least_frames] = 0
        heapq.heappush(
            heap, (-gains.max(), next(order), int(gains.argmax()), holder, place, members)
        )

    for phone, state in itertools.product(phones, range(states)):
        add_leaf(trees[phone], state, np.flatnonzero((centres == phone) & (positions == state)))
    while len(heap) < leaves and heap[0][0] < 0:
        _, _, question, holder, place, members = heapq.heappop(heap)
        node = holder[place] = [*questions[question], None, None]
        add_leaf(node, 2, members[answers[question, members]])
        add_leaf(node, 3, members[~answers[question, members]])
    for label, (*_, holder, place, _) in enumerate(sorted(heap, key=lambda leaf: leaf[1])):
        holder[place] = label
    return Tying(len(heap), trees)


def _likelihood(sums: np.ndarray) -> np.ndarray:
    """Up to a term that is proportional to the number of frames."""
    count = sums[..., -1:].clip(1e-10)
    square, mean = np.split(sums[..., :-1] / count, 2, axis=-1)
    return -0.5 * count[..., 0] * np.log((square - mean**2).clip(1e-2)).sum(-1)


def _groups(statistics: Statistics) -> list[list[str]]:
    """Every cluster that forms as the two most alike are merged, again and again."""
    clusters: dict[tuple[str, ...], np.ndarray] = {}
    for (_, phone, _, _), sums in statistics.items():
        clusters[phone,] = clusters.get((phone,), 0) + sums
    groups = [[EDGE], *map(list, clusters)]
    while len(clusters) > 2:
        names = list(clusters)
        sums = np.array(list(clusters.values()))
        alone = _likelihood(sums)
        losses = alone[:, None] + alone - _likelihood(sums[:, None] + sums)
        np.fill_diagonal(losses, np.inf)
        a, b = (names[i] for i in np.unravel_index(losses.argmin(), losses.shape))
        clusters[a + b] = clusters.pop(a) + clusters.pop(b)
        groups.append(sorted(a + b))
    return groups
