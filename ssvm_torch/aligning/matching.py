"""Matches a text with a recording where they differ, and cuts both into stretches that agree.

The words compete with a model of any speech, which at each frame scores

    best - gap_share * (best - chance)

`best` is the best sound's score, and `chance` the mean likelihood of all. A path pays to open a gap
of such speech, and to skip words. So words are kept wherever they fit passably, as with an accent.
"""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.aligning.anchors import Mark, corridor
from ssvm_torch.ops.word_selection import Costs, FrameScores, Placed, StateChain, select_words

_BLOCK = 1 << 11  # frames
# The shares of the costs that hold at punctuation, and at the text's ends.
_GAP_AT_BREAKS, _RUN_AT_BREAKS = 0.4, 0.8
_MARGIN = 0.3  # seconds of pause that a stretch of words takes along on either side
_PAUSE = 0.6  # seconds, from which a pause always parts two stretches of words
_GAP_PAUSE = 1.5  # likewise for other speech
_LEAST_SPEECH = 0.13  # seconds; less that the text lacks is left to the words beside it
_LONG = 15.0  # seconds of words, after which a short pause ends their stretch
_SHORT_PAUSE = 0.15  # seconds
_LONGEST = 45.0  # seconds of words, after which any word ends their stretch
_TAG_PAUSE = 0.15  # seconds, from which a tag with no speech stands for its pause


@dataclass(frozen=True)
class Tolerance:
    """How readily a kind of scorer gives up on a text. Costs are in its scaled scores.

    Attributes:
        gap_share: How far other speech lies below the best sound, on the way to chance.
        floor_share: Likewise, the least that any sound scores.
        gap_cost: For each stretch of speech that the text lacks.
        run_cost: For each run of words that were not spoken.
        sound_cost: For each phone or token of those words.
        word_fit: The fit at which a word's confidence is one half; see `confidence.py`.
        utterance_fit: The same for the worst second of an utterance.
        speech_margin: Other speech that beats silence by less than this loses the rest, since
            some noises sound a little like speech.
    """

    gap_share: float
    floor_share: float
    gap_cost: float
    run_cost: float
    sound_cost: float
    word_fit: float
    utterance_fit: float
    speech_margin: float = 0.0


class Sounds(NamedTuple):
    """A recording's scores, for labels that need no context."""

    scores: Tensor  # [T, K], scaled; any columns after the K are not used
    symbols: np.ndarray  # [K], the phone or token of each label; -1 where it is no speech
    silence: int
    shift: float


class TextWord(NamedTuple):
    chains: Sequence[StateChain]  # none for a word that stands for any speech
    is_tag: bool
    after_break: bool  # whether punctuation or a line break comes before it


class Stretch(NamedTuple):
    """Frames and the words in them. Words without chains share theirs; no words is other speech."""

    first: int
    end: int
    words: Sequence[int]


def match(sounds: Sounds, text: Sequence[TextWord], tolerance: Tolerance) -> list[Stretch]:
    """The stretches in order. Silence lies between them, and words in none were not spoken."""
    spelt = [i for i, x in enumerate(text) if x.chains]
    edges = [-1, *spelt, len(text)]
    open_words = [range(a + 1, b) for a, b in itertools.pairwise(edges)]  # at each junction
    chains = [text[i].chains for i in spelt]
    written = [[y for y in _symbols(x[0], sounds) if y >= 0] for x in chains]
    frames, best_labels = _frame_scores(sounds, tolerance)

    breaks = np.array([True, *(text[i].after_break for i in spelt[1:]), True][: len(spelt) + 1])
    is_charged = np.array([not x for x in open_words])  # a tag foretells its gap
    costs = Costs(
        tolerance.sound_cost * np.array([len(x) for x in written], float),
        tolerance.run_cost / 2 * np.where(breaks, _RUN_AT_BREAKS, 1),
        tolerance.gap_cost * np.where(breaks, _GAP_AT_BREAKS, 1) * is_charged,
    )
    marks = ((y, i) for i, x in enumerate(written) for y in x)
    bounds = corridor(
        _heard(best_labels, sounds), marks, len(best_labels), len(spelt), sounds.shift
    )
    _, words, gaps = select_words(frames, chains, costs, bounds)

    is_speech = frames.gap > frames.pause
    others = [y for x in gaps for y in _speech_in(x, open_words[x.word], is_speech, sounds.shift)]
    found = [x._replace(word=spelt[x.word]) for x in words]
    others += _tags_in_pauses(found, others, text, len(is_speech), sounds.shift)
    return _with_margins(_joined(found, others, sounds.shift), others, len(is_speech), sounds.shift)


def _symbols(chain: StateChain, sounds: Sounds) -> list[int]:
    return [x for x, _ in itertools.groupby(sounds.symbols[list(chain.labels)].tolist())]


def _frame_scores(sounds: Sounds, tolerance: Tolerance) -> tuple[FrameScores, np.ndarray]:
    """Also each frame's best label."""
    scores, size = sounds.scores, len(sounds.symbols)
    table = torch.empty(3, len(scores))  # small results between large blocks would fragment memory
    for block, own in zip(scores.split(_BLOCK), table.split(_BLOCK, 1), strict=True):
        block = block[:, :size].float()
        own[0], own[1] = block.max(1)
        own[2] = block.logsumexp(1) - math.log(size)
    best, labels, chance = table
    silence = scores[:, sounds.silence].float()
    floor = best.lerp(chance, tolerance.floor_share)
    pause = silence.maximum(floor)
    speech = best.lerp(chance, tolerance.gap_share)
    shortfall = (silence + tolerance.speech_margin - speech).relu()
    gap = (speech - shortfall).maximum(pause)
    return FrameScores(*(x.numpy() for x in (scores, floor, pause, gap))), labels.long().numpy()


def _heard(labels: np.ndarray, sounds: Sounds) -> Iterator[Mark]:
    """The sounds that are best for 20 ms or more."""
    symbols = sounds.symbols[labels]
    firsts = np.flatnonzero(np.diff(symbols, prepend=-2))
    lasting = np.diff(firsts, append=len(symbols)) * sounds.shift > 0.015
    kept = firsts[lasting & (symbols[firsts] >= 0)]
    return zip(symbols[kept].tolist(), kept.tolist(), strict=True)


def _speech_in(gap: Placed, words: range, is_speech: np.ndarray, shift: float) -> list[Stretch]:
    """A gap without its pauses. If some `words` stand for it, it stays in one piece."""
    frames = gap.first + np.flatnonzero(is_speech[gap.first : gap.end])
    parts = np.split(frames, 1 + np.flatnonzero(np.diff(frames) * shift > _GAP_PAUSE))
    spans = [(int(x[0]), int(x[-1]) + 1) for x in parts if len(x)]
    if words and spans:
        return [Stretch(spans[0][0], spans[-1][1], words)]
    return [Stretch(a, b, ()) for a, b in spans if (b - a) * shift >= _LEAST_SPEECH]


def _tags_in_pauses(
    found: list[Placed], others: list[Stretch], text: Sequence[TextWord], frames: int, shift: float
) -> list[Stretch]:
    """For tags such as [music], which stand for no speech."""
    taken = sorted(x.first for x in others)
    spare = math.ceil(_TAG_PAUSE / 4 / shift)  # so that the words can still move into the pause
    stretches = []
    for a, b in itertools.pairwise([Placed(-1, 0, 0), *found, Placed(len(text), frames, frames)]):
        between = range(a.word + 1, b.word)
        is_empty = not _any_between(taken, a.end, b.first)
        is_long = b.first - a.end > max(_TAG_PAUSE / shift, 2 * spare)
        if between and is_empty and is_long and all(text[i].is_tag for i in between):
            stretches.append(Stretch(a.end + spare, b.first - spare, between))
    return stretches


def _joined(found: list[Placed], others: list[Stretch], shift: float) -> list[Stretch]:
    """Runs of words with nothing between them but short pauses, and words that were skipped."""
    taken = sorted(x.first for x in others)
    runs: list[Stretch] = []
    for word, first, end in found:
        if runs:
            last = runs[-1]
            pause, length = (first - last.end) * shift, (last.end - last.first) * shift
            ends = pause >= (_PAUSE if length < _LONG else _SHORT_PAUSE) or length >= _LONGEST
            if not ends and not _any_between(taken, last.end, first):
                runs[-1] = Stretch(last.first, end, [*last.words, word])
                continue
        runs.append(Stretch(first, end, [word]))
    return runs


def _any_between(ordered: list[int], first: int, end: int) -> bool:
    return bisect.bisect_left(ordered, first) < bisect.bisect_left(ordered, end)


def _with_margins(
    runs: list[Stretch], others: list[Stretch], frames: int, shift: float
) -> list[Stretch]:
    """All the stretches in order. Runs of words take some of the pauses around them."""
    margin = round(_MARGIN / shift)
    ordered = sorted([*((x, True) for x in runs), *((x, False) for x in others)])
    outside = [(Stretch(0, 0, ()), False), *ordered, (Stretch(frames, frames, ()), False)]
    stretches = []
    for (a, a_grows), (x, grows), (b, b_grows) in zip(outside, ordered, outside[2:], strict=False):
        if grows:
            first = max(x.first - margin, (a.end + x.first) // 2 if a_grows else a.end)
            end = min(x.end + margin, (x.end + b.first) // 2 if b_grows else b.first)
            x = Stretch(first, end, x.words)
        stretches.append(x)
    return stretches
