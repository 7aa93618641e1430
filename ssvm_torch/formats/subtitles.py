"""Subtitles: SubRip (`.srt`) and WebVTT (`.vtt`).

12                                  a number or a name, which may be missing
00:01:02,500 --> 00:01:04,000       any settings after the times are ignored
<v Ann>Good <i>morning</i>.         the speaker may also be given as `ANN:`
"""

import html
import re
from pathlib import Path

from ssvm_torch.errors import InputError
from ssvm_torch.formats.labels import Span, Turns
from ssvm_torch.formats.text import read_text, to_seconds

SUFFIXES = (".vtt", ".srt")
_TIMED = re.compile(r"\S*\d\S*\s*-+>|\d+:\d\d:\d\d[.,]\d*(\s*-|$)")  # meant as times
_TIMES = re.compile(r"(\S+:\S+?)\s*-+>\s*(\S+:\S+)(\s.*)?")
_ASIDE = re.compile(r"(WEBVTT|NOTE|STYLE|REGION)\b")
_VOICE = re.compile(r"<v(?:\.\S+)?\s+([^>]+)>")
_NAME = re.compile(r"(?:- ?|>> ?)?\[?([^\W\d][\w.' -]{0,39}?)\]?:\s+(.*)")
_MARKUP = re.compile(r"</?(?:[biuvc]|font|ruby|rt|lang|\d[\d:.]+)\b[^>]*>|\{\\[^}]*\}|[♪♫]", re.I)


def read_subtitles(path: Path) -> Turns:
    """A cue that names no speaker belongs to the speaker who was named last."""
    cues = _cues(path)
    turns = Turns()
    speaker = ""
    # In `Note: ...`, `Note` is a speaker only if it is in capitals, or all cues begin that way.
    all_named = len(cues) > 1 and all(_NAME.fullmatch(x.label.split("\n")[0]) for x in cues)
    for cue in cues:
        said: dict[str, str] = {}
        for i, line in enumerate(_VOICE.sub(lambda x: f"\n{x[0]}", cue.label).split("\n")):
            text = html.unescape(_MARKUP.sub("", line)).strip()
            if voice := _VOICE.match(line):
                speaker = html.unescape(voice[1]).strip()
            elif (name := _NAME.fullmatch(text)) and (name[1].isupper() or (all_named and not i)):
                speaker = name[1]
                text = name[2]
            if text:
                said[speaker] = f"{said.get(speaker, '')} {text}".strip()
        for key, text in said.items():
            turns.setdefault(key, []).append(cue._replace(label=text))
    return turns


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
