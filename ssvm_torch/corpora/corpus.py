"""Utterances, and their division into train, dev and test."""

import dataclasses
import fnmatch
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.formats.intervals import Tier
from ssvm_torch.formats.source import Source

SPLITS = ("train", "dev", "test")


@dataclass(frozen=True)
class Utterance:
    """One recording. `labels` are its phones, `intervals` the same with times, `text` its words.

    `rate` counts samples a second, or frames for stored features, which also have a `width`.
    """

    name: str
    source: Source
    duration: float
    rate: float = 16000
    width: int | None = None
    split: str = "train"
    speaker: str | None = None
    labels: tuple[str, ...] | None = None
    intervals: Tier | None = None
    text: str | None = None
    speed: float = 1.0  # at which the audio is played, for which the times above are given

    @property
    def audio(self) -> Path:
        return self.source.path

    @property
    def session(self) -> tuple[str, str]:
        """Is shared by a speaker's utterances within one folder, and by none without a speaker."""
        return (self.speaker, self.name.rpartition("/")[0]) if self.speaker else ("", self.name)


@dataclass(frozen=True)
class Corpus:
    root: Path
    utterances: tuple[Utterance, ...]
    lexicon: Path | None = None
    language_model: Path | None = None
    layout: str = ""
    rename: dict[str, str] = dataclasses.field(default_factory=dict)  # as in `configs/data`
    fold: dict[str, str | None] = dataclasses.field(default_factory=dict)

    def __getitem__(self, split: str) -> list[Utterance]:
        return [utterance for utterance in self.utterances if utterance.split == split]

    def cut(self, split: str, share: float, speakers: Sequence[str] = ()) -> "Corpus":
        """Moves utterances from train to `split`.

        They are those of the `speakers` (shell patterns). With none named, and only if `split`
        is empty, they are `share` of the speakers, or of the utterances where there are fewer
        than three speakers. The choice depends on names alone, and not on a run's seed.
        """
        train = self["train"]
        if speakers:
            moved = set()
            for pattern in speakers:
                found = {u.name for u in train if fnmatch.fnmatchcase(u.speaker or "", pattern)}
                if not found:
                    raise InputError(f"data.{split}_speakers: no training speaker is {pattern!r}")
                moved |= found
        elif self[split] or not share:
            return self
        else:
            by_speaker = len({u.speaker for u in train}) >= 3
            group = {u.name: u.speaker or "" if by_speaker else u.name for u in train}
            order = sorted(set(group.values()), key=lambda x: hashlib.sha1(x.encode()).digest())
            chosen = set(order[: max(1, round(share * len(order)))])
            moved = {name for name in group if group[name] in chosen}
        if len(moved) == len(train):
            raise InputError(f"{self.root}: too few training utterances to set a {split} set aside")
        changed = (
            dataclasses.replace(u, split=split) if u.name in moved else u for u in self.utterances
        )
        return dataclasses.replace(self, utterances=tuple(changed))
