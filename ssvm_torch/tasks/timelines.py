"""A recording's aligned turns, put together on its own clock."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ssvm_torch.corpora import Utterance
from ssvm_torch.errors import printable
from ssvm_torch.files import staged
from ssvm_torch.formats.audio import audio_size, read_audio
from ssvm_torch.formats.features import read_features
from ssvm_torch.formats.intervals import Interval, Tier
from ssvm_torch.recognizer import Transcription

_PAGE = 8.0  # seconds in a picture


class Timeline(NamedTuple):
    """What a result file holds. `speakers` has each one's tiers, under None if unnamed."""

    text: str
    duration: float
    speakers: dict[str | None, dict[str, Tier]]
    score: float | None = None

    @classmethod
    def of(cls, result: Transcription) -> "Timeline":
        return cls(str(result), result.duration, {None: result.tiers}, result.score)

    @classmethod
    def of_turns(cls, turns: Sequence[tuple[Utterance, Transcription]]) -> "Timeline":
        """An utterance that is no turn keeps its own clock."""
        if turns[0][0].recording is None:
            return cls.of(turns[0][1])
        speakers: dict[str | None, dict[str, list[Interval]]] = {}
        for utterance, result in turns:
            assert utterance.source.span is not None
            start, end = utterance.source.span
            for name, tier in result.tiers.items():
                moved = speakers.setdefault(utterance.tier, {}).setdefault(name, [])
                for x in tier:
                    first, last = (
                        end if y == result.duration else min(max(round(start + y, 6), start), end)
                        for y in x[:2]
                    )
                    moved.append(x._replace(start=first, end=last))
        for speaker in turns[0][0].recording_tiers:  # also one with no turn that was aligned
            speakers.setdefault(speaker, {name: [] for name in turns[0][1].tiers})
        tiers = {k: {name: tuple(y) for name, y in x.items()} for k, x in speakers.items()}
        return cls(" ".join(x for _, x in turns), length(turns[0][0]), tiers)

    @property
    def has_words(self) -> bool:
        return all("words" in tiers for tiers in self.speakers.values())

    @property
    def tiers(self) -> dict[str, Tier]:
        return {
            name if speaker is None else f"{speaker} - {name}": tier
            for speaker, tiers in self.speakers.items()
            for name, tier in tiers.items()
        }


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
        printable(title): tuple(x._replace(label=printable(x.label)) for x in tier)
        for title, tier in timeline.tiers.items()
    }
    offset = 0 if utterance.recording else (utterance.source.span or [0])[0]
    for path, span in pages(out, name, timeline.duration):
        if utterance.width is None:
            samples = read_audio(utterance.audio, (offset + span[0], offset + span[1]))
            bands, unit = pictures.spectrogram(*samples), "mel band"
        else:
            rows = slice(*(round(x * utterance.rate) for x in span))
            bands, unit = read_features(utterance.source)[0][rows], "feature"
        figure = pictures.with_tiers(printable(name), bands, unit, span, tiers)
        with pictures.any_letters(), staged(path) as temporary:
            figure.savefig(temporary, format="png")
