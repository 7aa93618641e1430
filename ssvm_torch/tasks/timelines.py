"""A recording's aligned turns, put together on its own clock."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from ssvm_torch.aligning.written import Offsets
from ssvm_torch.corpora import Utterance
from ssvm_torch.errors import printable
from ssvm_torch.files import staged
from ssvm_torch.formats.audio import audio_size, read_audio
from ssvm_torch.formats.features import read_features
from ssvm_torch.formats.intervals import Interval, Tier
from ssvm_torch.formats.transcription import Doubt
from ssvm_torch.recognizer import Transcription

_PAGE = 8.0  # seconds in a picture

_Timed = TypeVar("_Timed", Interval, Doubt)


class Written(NamedTuple):
    """An aligned text as it was written. The dicts have each speaker's part."""

    text: str
    offsets: dict[str | None, list[Offsets]]  # of the words
    lines: dict[str | None, list[Offsets]]  # of the turns, or without any of the lines
    doubts: dict[str | None, list[Doubt]]
    late: float | None = None  # seconds, if the turns have been moved


class Timeline(NamedTuple):
    """What a result file holds. `speakers` has each one's tiers, under None if unnamed."""

    text: str
    duration: float
    speakers: dict[str | None, dict[str, Tier]]
    score: float | None = None
    written: Written | None = None

    @classmethod
    def of(cls, result: Transcription) -> "Timeline":
        written = None
        if (text := result.source_text) is not None:
            lines = [x.span() for x in re.finditer(r"\S(.*\S)?", text)]
            written = Written(
                text, {None: [*result.offsets]}, {None: lines}, {None: [*result.doubts]}
            )
        return cls(str(result), result.duration, {None: result.tiers}, result.score, written)

    @classmethod
    def of_turns(
        cls, turns: Sequence[tuple[Utterance, Transcription]], late: float | None = None
    ) -> "Timeline":
        """An utterance that is no turn keeps its own clock. Speakers keep their order."""
        first, example = turns[0]
        if first.recording is None:
            return cls.of(example)
        names = list(dict.fromkeys([*first.recording_tiers, *(x.tier for x, _ in turns)]))
        speakers: dict[str | None, dict[str, Tier]] = {}
        for speaker in names:
            own = [(x, result) for x, result in turns if x.tier == speaker]
            speakers[speaker] = {
                name: tuple(y for x, z in own for y in on_clock(x, z, z.tiers[name]))
                for name in example.tiers
            }
        written = None if example.source_text is None else _joined(turns, late)
        return cls(" ".join(x for _, x in turns), length(first), speakers, None, written)

    @property
    def has_words(self) -> bool:
        return all("words" in tiers for tiers in self.speakers.values())

    @property
    def tiers(self) -> dict[str, Tier]:
        return {
            title(speaker, name): tier
            for speaker, tiers in self.speakers.items()
            for name, tier in tiers.items()
        }


def title(speaker: str | None, tier: str) -> str:
    return tier if speaker is None else f"{speaker} - {tier}"


def on_clock(utterance: Utterance, result: Transcription, spans: Iterable[_Timed]) -> list[_Timed]:
    """Spans of its result, on the clock of its timeline."""
    if utterance.recording is None:
        return list(spans)
    assert utterance.source.span is not None
    start, end = utterance.source.span

    def time(x: float) -> float:
        return end if x == result.duration else min(max(round(start + x, 6), start), end)

    return [x._replace(start=time(x.start), end=time(x.end)) for x in spans]


def _joined(turns: Sequence[tuple[Utterance, Transcription]], late: float | None) -> Written:
    """Each turn's text begins a line."""
    text = "\n".join(x.source_text or "" for _, x in turns)
    written = Written(text, defaultdict(list), defaultdict(list), defaultdict(list), late)
    place = 0
    for utterance, result in turns:
        end = place + len(result.source_text or "")
        written.offsets[utterance.tier] += [(place + a, place + b) for a, b in result.offsets]
        written.lines[utterance.tier].append((place, end))
        written.doubts[utterance.tier] += on_clock(utterance, result, result.doubts)
        place = end + 1
    return written


def length(utterance: Utterance) -> float:
    """That of the timeline on which it lies."""
    if utterance.recording is None:
        return utterance.duration
    samples, rate = audio_size(utterance.audio)
    return samples / rate


def pages(out: Path, name: str, duration: float) -> Iterator[tuple[Path, tuple[float, float]]]:
    """Each picture's file and its seconds."""
    count = max(math.ceil(duration / _PAGE - 0.25), 1)
    for i in range(count):
        tail = f".{round(i * _PAGE):05d}s" if count > 1 else ""
        yield out / f"{name}{tail}.png", (i * _PAGE, (i + 1) * _PAGE if i + 1 < count else duration)


def plot(out: Path, name: str, utterance: Utterance, timeline: Timeline) -> None:
    """`utterance` is any of the timeline's."""
    from ssvm_torch.aligning import pictures

    tiers = {
        printable(key): tuple(x._replace(label=printable(x.label)) for x in tier if x.found)
        for key, tier in timeline.tiers.items()
    }
    offset = 0 if utterance.recording else (utterance.source.span or [0])[0]
    for path, span in pages(out, name, timeline.duration):
        if utterance.width is None:
            channel = None if utterance.recording else utterance.source.channel
            samples = read_audio(utterance.audio, (offset + span[0], offset + span[1]), channel)
            bands, unit = pictures.spectrogram(*samples), "mel band"
        else:
            rows = slice(*(round(x * utterance.rate) for x in span))
            bands, unit = read_features(utterance.source)[0][rows], "feature"
        figure = pictures.with_tiers(printable(name), bands, unit, span, tiers)
        with pictures.any_letters(), staged(path) as temporary:
            figure.savefig(temporary, format="png")
