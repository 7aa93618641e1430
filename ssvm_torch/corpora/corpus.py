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
    """One recording, or one stretch of a recording, with what is known to be said in it.

    It holds no samples. `read_corpus` gives a corpus of them, and `read_utterance` makes one.

    Attributes:
        name: Unique in its corpus. Result files are named after it, and "/" makes a folder.
        source: Where the audio or features lie: a named tuple of the file's `path`, an optional
            `span` (from and to, in seconds of audio or rows of features), and an optional byte
            `offset` into a Kaldi archive. Its `channel` is the one to read, or None for all.
        duration: In seconds.
        rate: Samples a second, or frames a second for stored features.
        width: The number of features in a frame for stored features, and None for audio.
        split: "train", "dev" or "test".
        speaker: The speaker's name, if known.
        labels: The phones in order, if known.
        intervals: The same phones with times, if known: named tuples with `start` and `end` in
            seconds from the start of the utterance, and `label`.
        text: The words, as ordinary text, if known.
        speed: The speed at which the audio is played, for augmentation. The times above are
            those at this speed.
        recording: For a turn of a TextGrid, ELAN or subtitle file, the name of its recording.
            `ssvm align` writes such turns together, on the recording's clock.
        tier: For such a turn, its speaker's tier, if the file has several.
        recording_tiers: The tiers of all those speakers, including any who say nothing.
        source_text: What its file has for `text`, with any line breaks, labels and time stamps.
        transcript: The TextGrid, ELAN, subtitle or table file that its times come from.

    Example:
        >>> from ssvm_torch.corpora import BUILT_IN, read_corpus
        >>> utterance = read_corpus(BUILT_IN)["test"][0]
        >>> utterance.split, utterance.audio.is_file()
        ('test', True)
        >>> utterance.labels == tuple(interval.label for interval in utterance.intervals)
        True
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
    speed: float = 1.0
    recording: str | None = None
    tier: str | None = None
    recording_tiers: tuple[str, ...] = ()
    source_text: str | None = dataclasses.field(default=None, compare=False, repr=False)
    transcript: Path | None = dataclasses.field(default=None, compare=False, repr=False)

    @property
    def audio(self) -> Path:
        """The file that holds the audio or the stored features."""
        return self.source.path

    @property
    def session(self) -> tuple[str, str]:
        """A key that groups one speaker's utterances within one folder, for speaker adaptation.

        An utterance with no speaker has a key of its own. Turns are grouped within their recording.
        """
        if self.recording is not None:
            return self.speaker or "", self.recording
        return (self.speaker, self.name.rpartition("/")[0]) if self.speaker else ("", self.name)


@dataclass(frozen=True)
class Corpus:
    """The utterances of a corpus. `corpus["train"]`, `["dev"]` and `["test"]` list each split's.

    Attributes:
        root: The folder or file that it was read from.
        utterances: The utterances of all splits.
        lexicon: The corpus's own pronunciation dictionary, if it has one.
        language_model: The corpus's own ARPA language model, if it has one.
        layout: The name of the layout that was detected.
        rename: Maps a label in the files to the label that is trained, like `data.rename`.
        fold: Maps a trained label to the label that is scored, or to None to leave it out of
            scoring, like `data.fold`.
        unmatched: A message for each transcript that has no recording.

    Example:
        >>> from ssvm_torch.corpora import BUILT_IN, read_corpus
        >>> corpus = read_corpus(BUILT_IN)
        >>> len(corpus["train"]), len(corpus["dev"]), len(corpus["test"])
        (90, 10, 10)
    """

    root: Path
    utterances: tuple[Utterance, ...]
    lexicon: Path | None = None
    language_model: Path | None = None
    layout: str = ""
    rename: dict[str, str] = dataclasses.field(default_factory=dict)
    fold: dict[str, str | None] = dataclasses.field(default_factory=dict)
    unmatched: tuple[str, ...] = ()

    def __getitem__(self, split: str) -> list[Utterance]:
        return [utterance for utterance in self.utterances if utterance.split == split]

    def cut(self, split: str, share: float, speakers: Sequence[str] = ()) -> "Corpus":
        """Moves utterances from train to another split.

        The choice depends on names alone, so it is the same in every run, whatever the seed.

        Args:
            split: "dev" or "test".
            share: The fraction of the training speakers to move, or of the utterances if there are
                fewer than three speakers. It applies only if `split` is empty and no `speakers`
                are named.
            speakers: Shell patterns, such as "dr7*", for the speakers to move.

        Returns:
            The corpus with the new division. This one is not changed.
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
