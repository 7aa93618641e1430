"""Takes what a transcript says of its turns as hints: their times, and who is on which channel."""

import dataclasses
import itertools
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssvm_torch.aligning.confidence import SUSPECT
from ssvm_torch.corpora import Utterance
from ssvm_torch.errors import InputError
from ssvm_torch.formats.audio import audio_channels, read_audio
from ssvm_torch.recognizer import Recognizer, Transcription
from ssvm_torch.tasks.inputs import written_text
from ssvm_torch.tasks.timelines import length
from ssvm_torch.threads import release_memory

log = logging.getLogger(__name__)

Span = tuple[float, float]
Outcome = Transcription | InputError

_PROBES = 3  # turns of each speaker that are tried on each channel
_AS_GOOD = 0.9  # of the best channel's merit
_EDGE = 0.02  # seconds; a word this near the edge of its turn may be cut short
_PADDING = 0.1  # seconds around the words of a turn that is moved
_SURE, _CERTAIN = 3, 6  # found words that show an offset, and that overrule any time
_NEAR = 2.0  # seconds by which a shorter turn may lie off its neighbours' offset
_NEIGHBOURS = 2  # turns on either side, over which the offset is a median
_NOTICEABLE = 0.25  # seconds


class Moved(NamedTuple):
    """`late` has the seconds by which each turn's times were late."""

    turns: list[Utterance]
    late: np.ndarray

    @property
    def offset(self) -> float:
        return round(float(np.median(self.late)), 2) + 0.0

    def description(self) -> str:
        def said(late: float) -> str:
            return f"{abs(late):.1f} s {'late' if late > 0 else 'early'}"

        if abs(self.late[-1] - self.late[0]) > 4 * _NOTICEABLE:
            return f"drift from {said(self.late[0])} to {said(self.late[-1])}"
        return (
            f"are {said(self.offset)}" if abs(self.offset) > _NOTICEABLE else "cut off some words"
        )


def merit(outcomes: Sequence[Outcome]) -> float:
    """About the number of words that fit, less the seconds of speech that no word has."""
    results = [x for x in outcomes if not isinstance(x, InputError)]
    fitting = sum(y.confidence or 0 for x in results for y in x.words or ())
    return fitting - sum(y.end - y.start for x in results for y in x.untranscribed)


def on_own_channels(model: Recognizer, turns: list[Utterance]) -> list[Utterance]:
    """The turns of one recording, each on its speaker's channel if the speakers' ones differ."""
    tiers = list(dict.fromkeys(x.tier for x in turns))
    try:
        if len(tiers) < 2 or (count := audio_channels(turns[0].audio)) < 2:
            return turns
        own = {x: _channel(model, [y for y in turns if y.tier == x], count) for x in tiers}
    except InputError:  # it is reported when the turn is aligned
        return turns
    if len(set(own.values())) < 2:
        return turns
    shown = ", ".join(f"{tier} on {channel}" for tier, channel in own.items())
    log.info("%s: each speaker is aligned on a channel, from 0: %s", turns[0].audio, shown)
    return [dataclasses.replace(x, source=x.source.on_channel(own[x.tier])) for x in turns]


def _channel(model: Recognizer, turns: list[Utterance], count: int) -> int:
    """The loudest of the channels on which a speaker's longest turns fit."""
    probes = sorted(turns, key=lambda x: x.duration)[-_PROBES:]
    merits = np.zeros(count)
    energies = np.zeros(count)
    for turn, channel in itertools.product(probes, range(count)):
        result = model.align(turn.source.on_channel(channel), written_text(turn))
        merits[channel] += sum(x.confidence or 0 for x in result.words or ())
        energies[channel] += np.square(read_audio(turn.audio, turn.source.span, channel)[0]).sum()
    return int(np.where(merits >= _AS_GOOD * merits.max(), energies, -1).argmax())


def may_be_misplaced(outcome: Outcome) -> bool:
    """Whether an aligned turn has trouble at its start or its end."""
    if isinstance(outcome, InputError):
        return True
    assert outcome.words
    first, last = outcome.words[0], outcome.words[-1]
    return (
        min(first.confidence or 0, last.confidence or 0) < SUSPECT
        or min(first.start, outcome.duration - last.end) < _EDGE
        or any(x.end <= first.start or x.start >= last.end for x in outcome.untranscribed)
    )


def moved_to_speech(model: Recognizer, turns: list[Utterance]) -> Moved | None:
    """The turns of one recording, in order, where their words are found if no times are given."""
    try:
        found = _located(model, turns)
    except InputError:  # it has been met in aligning the turns
        return None
    given = [x.source.span or (0, 0) for x in turns]
    shifts = {i: _shift(given[i], span) for i, (span, _) in found.items()}
    sure = [i for i in sorted(found) if found[i][1] >= _SURE and turns[i].duration]
    smooth = np.zeros(len(turns))
    if sure:
        windows = (sure[max(k - _NEIGHBOURS, 0) : k + _NEIGHBOURS + 1] for k in range(len(sure)))
        medians = [np.median([shifts[i] for i in x]) for x in windows]
        smooth = np.interp([x[0] for x in given], [given[i][0] for i in sure], medians)
    words = {
        i: span
        for i, (span, count) in found.items()
        if count >= _CERTAIN or abs(shifts[i] - smooth[i]) <= _NEAR or not turns[i].duration
    }
    spans = [[start + x, end + x] for (start, end), x in zip(given, smooth.tolist(), strict=True)]
    for i, (start, end) in words.items():
        if start < spans[i][0] + _EDGE or end > spans[i][1] - _EDGE:
            spans[i] = [min(spans[i][0], start - _PADDING), max(spans[i][1], end + _PADDING)]
    duration = length(turns[0])
    for tier in {x.tier for x in turns}:
        _part([i for i, x in enumerate(turns) if x.tier == tier], spans, words, duration)
    moved = [
        dataclasses.replace(x, source=x.source._replace(span=(a, b)), duration=b - a)
        for x, (a, b) in zip(turns, spans, strict=True)
    ]
    return Moved(moved, -smooth)


def _located(model: Recognizer, turns: list[Utterance]) -> dict[int, tuple[Span, int]]:
    """For each turn most of whose words are found, their span and their number."""
    found = {}
    for source in {x.source._replace(span=None) for x in turns}:
        numbers = [i for i, x in enumerate(turns) if x.source.channel == source.channel]
        texts = [written_text(turns[i]) for i in numbers]
        release_memory()
        whole = model.align(source, "\n".join(texts))
        release_memory()
        ends = np.cumsum([len(x) + 1 for x in texts])
        owners = ends.searchsorted([x[0] for x in whole.offsets], "right")
        for owner, run in itertools.groupby(
            zip(owners, whole.words or (), strict=True), lambda x: x[0]
        ):
            words = [x for _, x in run]
            if 2 * len(kept := [x for x in words if x.found]) > len(words):
                found[numbers[owner]] = (kept[0].start, kept[-1].end), len(kept)
    return found


def _shift(given: Span, words: Span) -> float:
    """0 if the words lie within the given times, and otherwise what centres those on them."""
    if given[0] - _EDGE <= words[0] and words[1] <= given[1] + _EDGE:
        return 0.0
    return (sum(words) - sum(given)) / 2


def _part(
    numbers: list[int], spans: list[list[float]], words: dict[int, Span], duration: float
) -> None:
    """Makes these `spans` of one speaker follow each other, within the recording."""
    for a, b in itertools.pairwise(numbers):
        if spans[a][1] > spans[b][0]:
            cut = (spans[a][1] + spans[b][0]) / 2
            if a in words and b in words:
                cut = (words[a][1] + words[b][0]) / 2
            elif a in words or b in words:
                cut = max(cut, words[a][1]) if a in words else min(cut, words[b][0])
            spans[a][1], spans[b][0] = min(spans[a][1], cut), max(spans[b][0], cut)
    edges = np.maximum.accumulate(np.ravel([spans[i] for i in numbers])).clip(0, duration)
    for i, span in zip(numbers, edges.reshape(-1, 2).tolist(), strict=True):
        spans[i] = span
