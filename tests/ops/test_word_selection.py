"""The search for the words of a text that were spoken, against a plain recursion over segments."""

import functools
import itertools
import math

import numpy as np
import pytest

from ssvm_torch.aligning.anchors import corridor
from ssvm_torch.ops.word_selection import Costs, FrameScores, StateChain, select_words


def problem(seed, frames, words):
    chance = np.random.default_rng(seed)
    scores = chance.normal(0, 2, (frames, 4)).astype(np.float32)
    floor, pause, gap = chance.normal([[-2], [-1], [0]], 1, (3, frames)).astype(np.float32)

    def chain():
        labels = tuple(chance.integers(4, size=chance.integers(1, 4)).tolist())
        optional = {1} if len(labels) == 3 and chance.random() < 0.5 else ()
        return StateChain(labels, -chance.random(), frozenset(optional))

    text = [[chain() for _ in range(chance.integers(1, 3))] for _ in range(words)]
    costs = Costs(*(2 * chance.random(x) for x in (words, words + 1, words + 1)))
    return FrameScores(scores, floor, pause, gap), text, costs


def everywhere(frames, words):
    return np.zeros(frames, np.int64), np.full(frames, words)


def word_score(frames, chains, first, end):
    """Tries every way to share the frames among the states."""
    scores = np.maximum(frames.scores, frames.floor[:, None]).astype(float)
    best = -math.inf
    for labels, weight, optional in chains:
        for states in {labels, tuple(x for i, x in enumerate(labels) if i not in optional)}:
            for cuts in itertools.combinations(range(first + 1, end), len(states) - 1):
                spans = itertools.pairwise([first, *cuts, end])
                total = sum(scores[a:b, x].sum() for (a, b), x in zip(spans, states, strict=True))
                best = max(best, weight + total)
    return best


def best_score(frames, text, costs, low, high):
    count = len(low)

    @functools.cache
    def onward(time, word):
        ways = [0.0] if (time, word) == (count, len(text)) else [-math.inf]
        for later in range(word + 1, len(text) + 1):
            edges = costs.edge_costs[word] + costs.edge_costs[later]
            ways.append(onward(time, later) - edges - costs.skip_costs[word:later].sum())
        for end in range(time + 1, count + 1):
            if not low[end - 1] <= word <= high[end - 1]:
                break
            pause, gap = (x[time:end].astype(float).sum() for x in frames[2:])
            ways.append(onward(end, word) + max(pause, gap - costs.gap_costs[word]))
            if word < high[time:end].min():
                ways.append(onward(end, word + 1) + word_score(frames, text[word], time, end))
        return max(ways)

    return onward(0, 0)


@pytest.mark.parametrize("seed", range(40))
def test_the_best_path_is_found(seed):
    count, words = seed % 9, seed % 5
    frames, text, costs = problem(seed, count, words)
    low, high = everywhere(count, words)
    if seed >= 20:
        chance = np.random.default_rng(seed)
        low = np.sort(chance.integers(words + 1, size=count))
        high = np.minimum(low + chance.integers(4, size=count), words)
    found = select_words(frames, text, costs, (low, high))
    assert found.score == pytest.approx(best_score(frames, text, costs, low, high))


def test_a_long_path_scores_what_its_words_and_gaps_do():
    """Long enough for the history to be collected several times."""
    frames, text, costs = problem(0, 2500, 900)
    costs = costs._replace(edge_costs=np.zeros(901))
    found = select_words(frames, text, costs, everywhere(2500, 900))
    total = frames.pause.astype(float).sum() - costs.skip_costs.sum()
    for word, first, end in found.words:
        total += word_score(frames, text[word], first, end) + costs.skip_costs[word]
    for word, first, end in found.gaps:
        total += frames.gap[first:end].astype(float).sum() - costs.gap_costs[word]
    total -= sum(frames.pause[a:b].astype(float).sum() for _, a, b in found.words + found.gaps)
    assert len(found.words) > 300 and found.gaps and total == pytest.approx(found.score)


def test_a_label_or_a_corridor_out_of_range_is_refused():
    frames, text, costs = problem(0, 3, 1)
    with pytest.raises(ValueError, match="labels"):
        select_words(frames, [[StateChain((4,))]], costs, everywhere(3, 1))
    with pytest.raises(ValueError, match="low"):
        select_words(frames, text, costs, (np.array([1, 0, 0]), np.ones(3, np.int64)))


@pytest.mark.parametrize("change", ["none", "unspoken", "untranscribed", "repeating", "unrelated"])
def test_the_corridor_holds_the_spoken_words_and_stays_narrow(change):
    chance = np.random.default_rng(1)
    words = chance.integers(40, size=(6000, 4))
    if change == "repeating":
        words = np.tile(words[:500], (12, 1))
    said = np.arange(6000)
    if change == "unspoken":
        said = np.delete(said, slice(1000, 3000))
    elif change == "untranscribed":
        said = np.insert(said, 1000, np.full(2000, -1))
    elif change == "unrelated":
        said[:] = -1
    sounds = words[said].ravel()
    is_wrong = (chance.random(len(sounds)) < 0.3) | (said.repeat(4) < 0)
    sounds = np.where(is_wrong, chance.integers(40, size=len(sounds)), sounds)
    heard = zip(sounds.tolist(), itertools.count(0, 8), strict=False)
    written = ((y, i) for i, x in enumerate(words.tolist()) for y in x)
    low, high = corridor(heard, written, 32 * len(said), 6000, 0.01)
    truth = said.repeat(32)
    assert ((truth < 0) | ((low <= truth) & (truth < high))).all()
    assert (np.diff(low) >= 0).all() and (high - low).mean() <= (
        300 if change == "unrelated" else 90
    )
