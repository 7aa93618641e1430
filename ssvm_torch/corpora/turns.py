"""Transcripts with times, which cut a recording into its speakers' turns."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from ssvm_torch.corpora.annotations import spoken_text
from ssvm_torch.corpora.corpus import Utterance
from ssvm_torch.corpora.reading import Reading
from ssvm_torch.errors import InputError, valid_text
from ssvm_torch.formats import subtitles, textgrid
from ssvm_torch.formats.elan import name_parts, read_elan
from ssvm_torch.formats.labels import Span, Turns

SUFFIXES = (".textgrid", ".eaf", *subtitles.SUFFIXES)
_OVERRUN = 2.0  # seconds; the last subtitle often outlasts the sound
_PAUSE = 0.5  # seconds between two single words, from which they are two turns
_ROUNDING = 1e-3  # seconds by which times may overlap and still count as touching
_NOT_SPEECH = re.compile(
    r"(?i)(.*[\W_])?(notes?|comments?|translations?|gloss(es)?|gestures?|noises?|events?|tones?"
    r"|syllables?|misc|silences?|markers?|sections?|chapters?|doubts)([\W_].*)?"
)


def read_turns(path: Path, reading: Reading) -> Turns:
    """Of subtitles or an ELAN file."""
    if path.suffix.lower() in subtitles.SUFFIXES:
        return subtitles.read_subtitles(path)
    tiers = read_elan(path)
    return _turns(path, tiers, _speech_tiers(tiers), reading)


def textgrid_turns(path: Path, tiers: Turns, reading: Reading) -> Turns:
    """Of a TextGrid's tiers. If some are named for words, only those are taken."""
    _, words = textgrid.named_tiers(tiers)
    return _turns(path, tiers, words or _speech_tiers(tiers), reading)


def _speech_tiers(tiers: Turns) -> list[str]:
    phones, _ = textgrid.named_tiers(tiers)
    return [x for x in tiers if x not in phones and not _NOT_SPEECH.fullmatch(name_parts(x))]


def _turns(path: Path, tiers: Turns, chosen: list[str], reading: Reading) -> Turns:
    phones, _ = textgrid.named_tiers(tiers)
    for name in tiers.keys() - {*chosen, *phones}:
        if any(x.label for x in tiers[name]):
            reading.note(f"The tier {name!r} is not taken for speech, as in {path}", name)
    if not chosen:
        raise InputError(f"{path}: no tier holds speech; it has {', '.join(tiers) or 'none'}")
    names = [textgrid.speaker_of(x) for x in chosen]
    names = names if len(set(names)) == len(names) else chosen
    return {
        name: _joined(tiers[x], _PAUSE if textgrid.word_by_word(x, tiers[x]) else -_ROUNDING)
        for name, x in zip(names, chosen, strict=True)
    }


def cut(whole: Utterance, path: Path, turns: Turns, reading: Reading) -> list[Utterance]:
    """An utterance for each turn. A recording with only one keeps its name."""
    joined = {name: _joined(spans, -_ROUNDING) for name, spans in turns.items()}
    if not (count := sum(map(len, joined.values()))):
        raise InputError(f"{path}: holds no words")
    if whole.width is not None:
        raise InputError(f"{path}: the times of turns go with audio, not with feature files")
    tiers = {name: valid_text(name or "unnamed") for name in joined} if len(joined) > 1 else {}
    made = []
    for name, spans in joined.items():
        tier = tiers.get(name)
        previous = 0.0
        for line, start, end, text in spans:
            with reading.collecting(path, line):
                is_inside = start < whole.duration and end <= whole.duration + _OVERRUN
                if not -_ROUNDING <= start < end or not (is_inside or reading.loose_times):
                    raise InputError(
                        f"{text[:40]!r}, from {start:g} to {end:g} s, is not a stretch of "
                        f"{whole.audio.name}, which lasts {whole.duration:g} s"
                    )
                place = round(max(start, previous) * 1000)
                start = min(max(start, previous), whole.duration)
                end = min(end, whole.duration)
                previous = end
                said: dict[str, Any] = {
                    "text": spoken_text(text),
                    "source_text": text,
                    "transcript": path,
                }
                turn = dataclasses.replace(whole, speaker=name or whole.speaker, **said)
                if tier or end - start < whole.duration - 0.01:
                    who = f"{tier.replace('/', '_')}-" if tier else ""
                    tail = f"{who}{place:08d}"
                    turn = dataclasses.replace(
                        turn,
                        name=f"{whole.name}-{tail}" if count > 1 else whole.name,
                        source=whole.source._replace(span=(start, end)),
                        duration=end - start,
                        recording=whole.name,
                        tier=tier,
                        recording_tiers=tuple(tiers.values()),
                    )
                made.append(turn)
    return sorted(made, key=lambda x: x.source.span or (0, 0))


def _joined(spans: list[Span], gap: float) -> list[Span]:
    """Those with words, in order. One that begins less than `gap` after the last joins it."""
    joined: list[Span] = []
    for x in sorted(
        (x for x in spans if any(map(str.isalnum, spoken_text(x.label)))), key=lambda x: x.start
    ):
        if joined and x.start < (last := joined[-1]).end + gap and x.start < x.end:
            joined[-1] = last._replace(end=max(last.end, x.end), label=f"{last.label} {x.label}")
        else:
            joined.append(x)
    return joined
