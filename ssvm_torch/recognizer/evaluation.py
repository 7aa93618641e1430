"""Error rates, in percent."""

import re
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import kaldialign
import numpy as np

from ssvm_torch.corpora import Utterance
from ssvm_torch.errors import InputError
from ssvm_torch.formats.intervals import Tier, frame_places
from ssvm_torch.formats.transcription import Transcription
from ssvm_torch.recognizer.base import Recognizer
from ssvm_torch.spaces.edits import count_edits, edit_distance

_EDITS = {"sub": "substitutions", "del": "deletions", "ins": "insertions"}
# The folders of the noisy copies of a test set, as `corpora.mixing` and AURORA 2 name them.
_NOISE_CONDITION = re.compile(r"(?i)^test[abc]/(clean\d*|N\d+_SNR[^/]+)/")


def reference_text(utterance: Utterance, phones: bool) -> Sequence[str]:
    """The phones or the words that were said."""
    if phones and utterance.labels is not None:
        return utterance.labels
    if not phones and utterance.text is not None:
        return utterance.text.split()
    wanted = "label file (.lab, .phn or .TextGrid)" if phones else "transcript (.txt)"
    hint = "; to train on its words, use experiment=words_gmm" if phones and utterance.text else ""
    raise InputError(
        f"{utterance.source}: has no {wanted} of the same name, and is in no listing{hint}"
    )


def scored_tokens(
    model: Recognizer, text: Iterable[str], fold: Mapping[str, str | None]
) -> list[str]:
    """The model's `tokens`, after `fold` has renamed some labels, or dropped them by None."""
    return model.tokens([y for x in text if (y := fold.get(x, x))])


def right_words(model: Recognizer, said: Sequence[str], words: Tier) -> list[bool]:
    """Whether each recognised word matches, where the two line up with the fewest errors."""
    parts = [model.tokens([x.label]) for x in words]
    pairs = kaldialign.align(model.tokens(said), [x for own in parts for x in own], "")
    matches = iter([reference == heard for reference, heard in pairs if heard])
    return [all([next(matches) for _ in own]) for own in parts]  # noqa: C419 (each takes its own)


@dataclass
class Errors:
    """Counts a model's errors, an utterance at a time.

    `fold` is a corpus's table of phone classes, for a model that has none of its own.
    """

    model: Recognizer
    speakers: list[str | None] = field(default_factory=list)
    counts: list[Counter[str]] = field(default_factory=list)
    pairs: list[tuple[list[str], list[str]]] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    fold: Mapping[str, str | None] = field(default_factory=dict)

    def add(self, utterance: Utterance, result: str, frames: bool = True) -> None:
        """Frames are counted only for a `Transcription`."""
        phones = self.model.units == "phones"
        said = scored_tokens(self.model, reference_text(utterance, phones), self.fold)
        heard = scored_tokens(self.model, result.split(), self.fold)
        counts = Counter({_EDITS[key]: count for key, count in count_edits(said, heard).items()})
        counts["tokens"] = len(said)
        if not phones:
            counts.update(_character_counts(" ".join(said), " ".join(heard)))
        elif frames and utterance.intervals and isinstance(result, Transcription):
            counts.update(
                self._frame_counts(utterance.intervals, result.phones, utterance.duration)
            )
        self.speakers.append(utterance.speaker)
        self.counts.append(counts)
        self.pairs.append((said, heard))
        self.names.append(utterance.name)

    def rates(self) -> dict[str, float]:
        """First `wer` or `per`. Then `cer` for words, or `fer` if the references have times."""
        return self._rates(_total(self.counts))

    def report(self) -> dict[str, Any]:
        """The rates, with the counts behind them, a 95% interval, and each speaker's share."""

        def summary(counts: list[Counter[str]]) -> dict[str, Any]:
            total = _total(counts)
            return self._rates(total) | {key: total[key] for key in (*_EDITS.values(), "tokens")}

        groups: dict[str, list[Counter[str]]] = {}
        for speaker, counts in zip(self.speakers, self.counts, strict=True):
            if speaker:
                groups.setdefault(speaker, []).append(counts)
        speakers = {name: summary(groups[name]) for name in sorted(groups)}
        extra = {"utterances": len(self.counts), "interval": self.interval(), "speakers": speakers}
        return summary(self.counts) | extra

    def by_utterance(self) -> dict[str, dict[str, int]]:
        """Each one's counts and its reference's checksum, as a run's errors.json holds them."""
        return {
            name: {**counts, "checksum": reference_checksum(" ".join(said))}
            for name, counts, (said, _) in zip(self.names, self.counts, self.pairs, strict=True)
        }

    def edits(self) -> dict[str, int]:
        """Of each utterance, by its name."""
        return dict(zip(self.names, map(edits_in, self.counts), strict=True))

    def interval(self, draws: int = 2000) -> list[float]:
        """The central 95% of the error rates of resampled utterances (Bisani and Ney 2004)."""
        table = np.array([(edits_in(counts), counts["tokens"]) for counts in self.counts])
        edits, tokens = _resampled_sums(table, draws).T
        return np.percentile(100 * edits / tokens.clip(1), [2.5, 97.5]).tolist()

    def confusions(self) -> Counter[tuple[str, str]]:
        """How often each (reference, hypothesis) pair of tokens meets; "" stands for none."""
        return Counter(pair for both in self.pairs for pair in kaldialign.align(*both, ""))

    def _rates(self, total: Counter[str]) -> dict[str, float]:
        rates = {self.model.metric: 100 * edits_in(total) / max(total["tokens"], 1)}
        if self.model.units == "words":
            rates["cer"] = 100 * total["character_errors"] / max(total["characters"], 1)
        elif total["frames"]:
            rates["fer"] = 100 * total["wrong_frames"] / total["frames"]
        return rates

    def _frame_counts(self, said: Tier, heard: Tier, duration: float) -> dict[str, int]:
        shift = self.model.front_end.frame_shift

        def classes(tier: Tier) -> np.ndarray:
            """Each frame's, or "" where it has none that is scored."""
            names = ["".join(scored_tokens(self.model, [x.label], self.fold)) for x in tier]
            return np.array([*names, ""])[frame_places(tier, round(duration / shift), shift)]

        wanted = classes(said)
        got = classes(heard)
        known = wanted != ""
        return {"frames": int(known.sum()), "wrong_frames": int((wanted != got)[known].sum())}


def boundary_distances(model: Recognizer, utterance: Utterance) -> list[float]:
    """Of each boundary that a phone model aligns from the labelled one, in ms."""
    found = model.align(utterance.source, utterance.labels or ()).phones
    pairs = zip(found[1:], (utterance.intervals or ())[1:], strict=True)
    return [round(1000 * abs(x.start - given.start), 3) for x, given in pairs]


def paired_change(
    before: Mapping[str, float], after: Mapping[str, float]
) -> tuple[float, float, float]:
    """The relative change in percent of the errors of named utterances, and its central 95%.

    The noisy copies of one recording are not independent, so they are drawn together.
    """
    samples: dict[str, np.ndarray] = {}
    for name in before:
        recording = _NOISE_CONDITION.sub("", name)
        samples[recording] = samples.get(recording, 0) + np.array([before[name], after[name]])
    table = np.array([samples[name] for name in sorted(samples)])
    old, new = np.vstack([table.sum(0), _resampled_sums(table)]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        changes = np.where(new == old, 0, 100 * (new - old) / old)
        ends = np.percentile(changes[1:], [2.5, 97.5])
    low, high = np.where(np.isnan(ends), np.inf, ends)  # numpy cannot interpolate up to infinity
    return float(changes[0]), float(low), float(high)


def _resampled_sums(table: np.ndarray, draws: int = 2000) -> np.ndarray:
    """[draws, K]: the sums of the rows [N, K], each time of N drawn with replacement."""
    random = np.random.default_rng(0)
    return np.array([random.choice(table, len(table)).sum(0) for _ in range(draws)])


def edits_in(counts: Mapping[str, int]) -> int:
    """The substitutions, deletions and insertions together."""
    return sum(counts.get(name, 0) for name in _EDITS.values())


def reference_checksum(reference: str) -> int:
    return zlib.crc32(reference.encode(errors="surrogatepass"))


def _character_counts(said: str, heard: str) -> dict[str, int]:
    """The spaces between words count too."""
    errors = 0 if said == heard else edit_distance(said, heard)
    return {"characters": len(said), "character_errors": errors}


def _total(counts: Iterable[Counter[str]]) -> Counter[str]:
    total: Counter[str] = Counter()
    for each in counts:
        total.update(each)
    return total
