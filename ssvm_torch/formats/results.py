"""Tiers of intervals, written as CTM, Praat TextGrid or JSON."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ssvm_torch.errors import valid_text
from ssvm_torch.files import staged
from ssvm_torch.formats.fields import numbered_apart, to_field, to_line
from ssvm_torch.formats.intervals import Interval, Tier, without_overlaps
from ssvm_torch.formats.labels import Points, Turns


def to_ctm(name: str, tier: Tier, channel: str = "1") -> str:
    """Lines of `recording channel start duration label [confidence]`."""
    recording = to_field(name)
    if recording.startswith(";;"):  # that would make each line a comment
        recording = f"_{recording}"
    lines = []
    for start, end, label, confidence in tier:
        start = round(start, 6)
        end = round(end, 6)
        tail = "" if confidence is None else f" {confidence:.3f}"
        times = f"{_seconds(start)} {_seconds(end - start)}"
        lines.append(f"{recording} {to_field(channel)} {times} {to_field(label)}{tail}\n")
    return "".join(lines)


def _seconds(x: float) -> str:
    text = f"{x:.6f}"
    return text[:-4] + text[-4:].rstrip("0")


def interval_fields(interval: Interval) -> dict[str, Any]:
    return {key: value for key, value in interval._asdict().items() if value is not None}


def to_json(
    name: str,
    text: str,
    duration: float,
    tiers: Mapping[str, Tier],
    score: float | None = None,
    extras: Mapping[str, Any] | None = None,
) -> str:
    """One object on one line. `extras` are more keys, or other values for those of tiers."""
    listed = {key: list(map(interval_fields, tier)) for key, tier in tiers.items()}
    record = {"id": name, "text": text, "duration": duration} | listed | dict(extras or {})
    if score is not None:
        record["score"] = score
    line = valid_text(json.dumps(record, ensure_ascii=False))
    # JSON allows these three in a string, but str.splitlines and some editors break lines there.
    return re.sub("[\x85\u2028\u2029]", lambda x: f"\\u{ord(x[0]):04x}", line) + "\n"


def write_textgrid(
    path: Path, duration: float, tiers: Mapping[str, Tier], kept: Turns | None = None
) -> None:
    """Gaps become empty intervals, so that every tier spans the audio.

    The tiers that are `kept` from another file come first, and give way to the names of the rest.
    """
    from praatio import textgrid

    kept = kept or {}
    duration = max([duration, *(y.end for x in kept.values() for y in x)])
    grid = textgrid.Textgrid(0, duration)
    entries: list[Any]
    for name, spans in kept.items():
        title = to_line(f"{name} (input)" if name in tiers else name)
        title = numbered_apart(title, {*grid.tierNames, *tiers})
        if isinstance(spans, Points):
            entries = [(max(x.start, 0), to_line(x.label)) for x in spans]
            grid.addTier(textgrid.PointTier(title, entries, 0, duration))
        else:
            own = without_overlaps(Interval(max(x.start, 0), x.end, x.label) for x in spans)
            entries = [(x.start, x.end, to_line(x.label)) for x in own]
            grid.addTier(textgrid.IntervalTier(title, entries, 0, duration))
    for name, tier in tiers.items():
        entries = [(x.start, x.end, to_line(x.label)) for x in tier if x.end > x.start]
        title = numbered_apart(to_line(name), grid.tierNames)
        grid.addTier(textgrid.IntervalTier(title, entries, 0, duration))
    with staged(path) as temporary:
        grid.save(str(temporary), "long_textgrid", includeBlankSpaces=True)
