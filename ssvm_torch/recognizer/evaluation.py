"""Error rates, in percent."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import kaldialign
import numpy as np

from ssvm_torch.corpora import Utterance
from ssvm_torch.errors import InputError
from ssvm_torch.formats.intervals import Tier, frame_places
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.language.edits import count_edits
from ssvm_torch.recognizer.base import Recognizer

_EDITS = {"sub": "substitutions", "del": "deletions", "ins": "insertions"}


def reference_text(utterance: Utterance, phones: bool) -> Sequence[str]:
    """The phones or the words that were said."""
    if phones and utterance.labels is not None:
        return utterance.labels
    if not phones and utterance.text is not None:
        return utterance.text.split()
    wanted = "label file (.lab, .phn or .TextGrid)" if phones else "transcript (.txt)"
    hint = "; to train on its words, use experiment=words_gmm" * (phones and bool(utterance.text))
    raise InputError(
        f"{utterance.source}: has no {wanted} of the same name, and is in no listing{hint}"
    )


@dataclass
class Errors:
    """Counts a model's errors, an utterance at a time."""

    model: Recognizer
    speakers: list[str | None] = field(default_factory=list)
    counts: list[Counter[str]] = field(default_factory=list)
    pairs: list[tuple[list[str], list[str]]] = field(default_factory=list)
    names: list[str] = field(default_factory=list)

    def add(self, utterance: Utterance, result: str, frames: bool = True) -> None:
        """Frames are counted only for a `Transcription`."""
        model = self.model
        said = reference_text(utterance, model.units == "phones")
        pair = model.tokens(said), model.tokens(result.split())
        counts = Counter({_EDITS[key]: count for key, count in count_edits(*pair).items()})
        counts["tokens"] = len(pair[0])
        timed = frames and model.units == "phones"
        if timed and utterance.intervals and isinstance(result, Transcription):
            count = round(utterance.duration / model.front_end.frame_shift)
            wanted, got = (_frames(model, x, count) for x in (utterance.intervals, result.phones))
            known = wanted != ""
            counts.update(frames=int(known.sum()), wrong_frames=int((wanted != got)[known].sum()))
        self.speakers.append(utterance.speaker)
        self.counts.append(counts)
        self.pairs.append(pair)
        self.names.append(utterance.name)

    def rates(self, speaker: str | None = None) -> dict[str, float]:
        """`per` or `wer`, and `fer` if the references have times."""
        total = self._total(speaker)
        rates = {self.model.metric: 100 * _edits(total) / max(total["tokens"], 1)}
        return rates | (
            {"fer": 100 * total["wrong_frames"] / total["frames"]} if total["frames"] else {}
        )

    def report(self) -> dict[str, Any]:
        """The rates, with the counts behind them, a 95% interval, and each speaker's share."""

        def summary(speaker: str | None) -> dict[str, Any]:
            total = self._total(speaker)
            return self.rates(speaker) | {key: total[key] for key in (*_EDITS.values(), "tokens")}

        speakers = {name: summary(name) for name in sorted(set(filter(None, self.speakers)))}
        extra = {"utterances": len(self.counts), "interval": self.interval(), "speakers": speakers}
        return summary(None) | extra

    def interval(self, draws: int = 2000) -> list[float]:
        """The central 95% of the error rates of resampled utterances (Bisani and Ney 2004)."""
        table = np.array([(_edits(counts), counts["tokens"]) for counts in self.counts])
        edits, tokens = resampled_sums(table, draws).T
        return np.percentile(100 * edits / tokens.clip(1), [2.5, 97.5]).tolist()

    def confusions(self) -> Counter[tuple[str, str]]:
        """How often each (reference, hypothesis) pair of tokens meets; "" stands for none."""
        return Counter(pair for both in self.pairs for pair in kaldialign.align(*both, ""))

    def _total(self, speaker: str | None) -> Counter[str]:
        total: Counter[str] = Counter()
        for name, counts in zip(self.speakers, self.counts, strict=True):
            total.update(counts if speaker in (None, name) else ())
        return total


def boundary_distances(model: Recognizer, utterance: Utterance) -> list[float]:
    """Of each boundary that a phone model aligns from the labelled one, in ms."""
    found = model.align(utterance.source, utterance.labels or ()).phones
    pairs = zip(found[1:], (utterance.intervals or ())[1:], strict=True)
    return [round(1000 * abs(x.start - given.start), 3) for x, given in pairs]


def resampled_sums(table: np.ndarray, draws: int = 2000) -> np.ndarray:
    """[draws, K]: the sums of the rows [N, K], each time of N drawn with replacement."""
    random = np.random.default_rng(0)
    return np.array([random.choice(table, len(table)).sum(0) for _ in range(draws)])


def _edits(counts: Counter[str]) -> int:
    return sum(counts[name] for name in _EDITS.values())


def _frames(model: Any, tier: Tier, count: int) -> np.ndarray:
    names = np.array([*(model.fold(x.label) or "" for x in tier), ""])
    return names[frame_places(tier, count, model.front_end.frame_shift)]
