"""Subtitles: SubRip (`.srt`) and WebVTT (`.vtt`).

12                                  a number or a name, which may be missing
00:01:02,500 --> 00:01:04,000       any settings after the times are ignored
<v Ann>Good <i>morning</i>.         the speaker may also be given as `ANN:`
"""

import html
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ssvm_torch.errors import InputError
from ssvm_torch.formats.fields import to_line
from ssvm_torch.formats.labels import Span, Turns
from ssvm_torch.formats.text import read_text, to_seconds

SUFFIXES = (".vtt", ".srt")
_TIMED = re.compile(r"\S*\d\S*\s*-+>|\d+:\d\d:\d\d[.,]\d*(\s*-|$)")  # meant as times
_TIMES = re.compile(r"(\S+:\S+?)\s*-+>\s*(\S+:\S+)(\s.*)?")
_ASIDE = re.compile(r"(WEBVTT|NOTE|STYLE|REGION)\b")
_VOICE = re.compile(r"<v(?:\.\S+)?\s+([^>]+)>")
_NAME = re.compile(r"(?:- ?|>> ?)?\[?([^\W\d][\w.' -]{0,39}?)\]?:\s+(.*)")
_MARKUP = re.compile(r"</?(?:[biuvc]|font|ruby|rt|lang|\d[\d:.]+)\b[^>]*>|\{\\[^}]*\}|[♪♫]", re.I)
_ROLL = 0.5  # seconds between two cues, within which a line may stay on the screen
_SCREEN = 8  # the most lines that may do so
_JOINER = "\u2060"  # unseen, and parts the characters of what would be markup


class Cue(NamedTuple):
    start: float
    end: float
    text: str
    speaker: str | None = None


def to_srt(cues: Sequence[Cue], first: int = 1) -> str:
    """SubRip has no escapes, so a joiner keeps text from being taken for markup or for times."""
    blocks = []
    for number, cue in enumerate(cues, first):
        text = _lines(cue.text if cue.speaker is None else f"{cue.speaker}: {cue.text}")
        text = re.sub(r"(?<=[<{])|(?<=-)(?=>)|(?<=\d:\d\d:)(?=\d\d?[.,]\d)", _JOINER, text)
        blocks.append(f"{number}\n{_times(cue, ',')}\n{text}\n")
    return "\n".join(blocks)


def to_vtt(cues: Sequence[Cue]) -> str:
    blocks = ["WEBVTT\n"]
    for cue in cues:
        voice = "" if cue.speaker is None else f"<v {html.escape(to_line(cue.speaker), False)}>"
        text = html.escape(_lines(cue.text), False).replace("{\\", "&#123;\\")
        blocks.append(f"{_times(cue, '.')}\n{voice}{text}\n")
    return "\n".join(blocks)


def _lines(text: str) -> str:
    """Without blank lines, which would end the cue, or lines that would begin another."""
    lines = filter(None, (to_line(x).strip() for x in text.split("\n")))
    return "\n".join(_JOINER + x if _TIMED.match(x) else x for x in lines)


def _times(cue: Cue, point: str) -> str:
    def clock(milliseconds: int) -> str:
        minutes, rest = divmod(milliseconds, 60_000)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{rest // 1000:02d}{point}{rest % 1000:03d}"

    start = round(cue.start * 1000)
    return f"{clock(start)} --> {clock(max(round(cue.end * 1000), start + 1))}"


def read_subtitles(path: Path) -> Turns:
    """A cue that names no speaker belongs to the speaker who was named last."""
    cues = _unrolled(_cues(path))
    turns = Turns()
    speaker = ""
    # In `Note: ...`, `Note` is a speaker only if it is in capitals, or all cues begin that way.
    all_named = len(cues) > 1 and all(_NAME.fullmatch(x.label.split("\n")[0]) for x in cues)
    for cue in cues:
        said: dict[str, str] = {}
        for i, line in enumerate(_VOICE.sub(lambda x: f"\n{x[0]}", cue.label).split("\n")):
            text = html.unescape(_MARKUP.sub("", line)).replace(_JOINER, "").strip()
            if voice := _VOICE.match(line):
                speaker = html.unescape(voice[1]).strip()
            elif (name := _NAME.fullmatch(text)) and (name[1].isupper() or (all_named and not i)):
                speaker = name[1]
                text = name[2]
            if text:
                said[speaker] = f"{said.get(speaker, '')}\n{text}".strip()
        for key, text in said.items():
            turns.setdefault(key, []).append(cue._replace(label=text))
    return turns


def _unrolled(cues: list[Span]) -> list[Span]:
    """Rolling captions show a cue's last lines again above the next one's. Those are dropped.

    They are told from a refrain in that many cues do so, and add a line of their own.
    """
    lines = [[x for x in cue.label.split("\n") if _MARKUP.sub("", x).strip()] for cue in cues]
    shown = [[_MARKUP.sub("", x).strip() for x in own] for own in lines]
    repeats = [0] * len(cues)
    for i in range(1, len(cues)):
        if cues[i].start - cues[i - 1].end < _ROLL:
            counts = range(min(len(shown[i]), _SCREEN), 0, -1)
            repeats[i] = next((k for k in counts if shown[i - 1][-k:] == shown[i][:k]), 0)
    rolling = any(0 < count < len(own) for count, own in zip(repeats, lines, strict=True))
    if not rolling or 2 * sum(map(bool, repeats)) < len(cues) - 1:
        return cues
    kept = ("\n".join(own[count:]) for count, own in zip(repeats, lines, strict=True))
    return [cue._replace(label=text) for cue, text in zip(cues, kept, strict=True)]


def _cues(path: Path) -> list[Span]:
    lines = [" ".join(x.split()) for x in read_text(path).split("\n")]
    cues: list[Span] = []
    aside = False  # within a header, a note or a style, which end at a blank line
    for i, line in enumerate(lines):
        after_blank = i == 0 or not lines[i - 1]
        ahead = [*lines[i + 1 : i + 3], "", ""]
        aside = bool(line) and (aside or (after_blank and bool(_ASIDE.match(line))))
        is_cue_number = line.isdigit() and _TIMED.match(ahead[0] or ahead[1])
        if _TIMED.match(line):
            match = _TIMES.fullmatch(line)
            start, end = map(to_seconds, match.groups()[:2]) if match else (None, None)
            if start is None or end is None:
                problem = f"expected times such as 00:01:02,500 --> 00:01:04,000, not {line!r}"
                raise InputError.at(path, i + 1, problem)
            cues.append(Span(i + 1, start, end, ""))
            aside = False
        elif not line or aside or is_cue_number or (after_blank and _TIMED.match(ahead[0])):
            continue
        elif not cues:
            raise InputError.at(path, i + 1, "expected a subtitle's times, with -->")
        elif after_blank and line == str(len(cues) + 1) and cues[-1].label and not any(ahead):
            raise InputError.at(path, i + 1, "is cut short, after a subtitle's number")
        else:
            cues[-1] = cues[-1]._replace(label=f"{cues[-1].label}\n{line}".lstrip())
    return cues
