"""ELAN's annotation files (`.eaf`)."""

import bisect
import math
import re
import unicodedata
from pathlib import Path
from xml.etree import ElementTree

from ssvm_torch.errors import InputError
from ssvm_torch.formats.labels import Span, Turns
from ssvm_torch.formats.text import to_number

# Toolbox and FLEx keep the times on a parent tier, and the speech on a child with such a name.
_SPEECH = re.compile(r"(?i)(^|[\W_])(tx|txt|text|transcription|orth?\w*)($|[\W_])")
_DEEPEST = 12  # tiers above an annotation, so that a circle of references ends


def read_elan(path: Path) -> Turns:
    """The tiers that have no parent, each under its participant's name if that is its own.

    Where a child tier holds the speech, its texts take the place of its parent's.
    """
    root, spans = _read(path)
    tiers = [x for x in root.iter("TIER") if not x.get("PARENT_REF")]
    participants = [x.get("PARTICIPANT") for x in tiers]
    turns = Turns()
    for tier, participant in zip(tiers, participants, strict=True):
        name = tier.get("TIER_ID", "")
        own = spans[name]
        if untimed := [x.label for x in own if math.isnan(x.start + x.end)]:
            raise InputError(f"{path}: {untimed[0]!r} on the tier {name!r} has no times")
        children = (x.get("TIER_ID", "") for x in root.iter("TIER") if x.get("PARENT_REF") == name)
        speech = [spans[x] for x in children if _SPEECH.search(name_parts(x)) and spans[x]]
        if speech and not _SPEECH.search(name_parts(name)):
            own = _within(own, speech[0])
        turns[participant if participant and participants.count(participant) == 1 else name] = own
    return turns


def read_all_tiers(path: Path) -> Turns:
    """Every tier under its own name. Annotations that share their parent's times are joined."""
    return {name: _timed_runs(spans) for name, spans in _read(path)[1].items()}


def name_parts(name: str) -> str:
    """A tier's name, with a space between the words of one such as SectionMarker."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)


def _read(path: Path) -> tuple[ElementTree.Element, Turns]:
    """Also each tier's annotations. A time that the file does not give is NaN."""
    try:
        root = ElementTree.fromstring(path.read_bytes().lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path}: cannot be read as an ELAN file ({error})") from None
    if root.tag != "ANNOTATION_DOCUMENT":
        raise InputError(f"{path}: is XML, but no ELAN file")
    origins = [
        to_number(x.get("TIME_ORIGIN", "0")) or 0
        for x in root.iter("MEDIA_DESCRIPTOR")
        if x.get("MIME_TYPE", "audio").startswith("audio")
    ]
    slots = {
        x.get("TIME_SLOT_ID"): to_number(x.get("TIME_VALUE", "")) for x in root.iter("TIME_SLOT")
    }
    origin = origins[0] if origins else 0
    annotations = {x.get("ANNOTATION_ID"): x for x in root.iterfind(".//ANNOTATION/*")}

    def span(annotation: ElementTree.Element) -> Span:
        timed = annotation
        for _ in range(_DEEPEST):
            if timed.tag == "REF_ANNOTATION":
                timed = annotations.get(timed.get("ANNOTATION_REF"), timed)
        times = (slots.get(timed.get(f"TIME_SLOT_REF{i}", "")) for i in (1, 2))
        start, end = (math.nan if x is None else (x + origin) / 1000 for x in times)
        return Span(None, start, end, _text(annotation))

    tiers = root.iter("TIER")
    return root, {x.get("TIER_ID", ""): list(map(span, x.iterfind("ANNOTATION/*"))) for x in tiers}


def _timed_runs(spans: list[Span]) -> list[Span]:
    """Joins the annotations that have no time between them, or that share their times."""
    runs: list[Span] = []
    for x in spans:
        if runs and (math.isnan(runs[-1].end) or runs[-1][1:3] == x[1:3]):
            runs[-1] = runs[-1]._replace(end=x.end, label=f"{runs[-1].label} {x.label}".strip())
        else:
            runs.append(x)
    return [x for x in runs if not math.isnan(x.start + x.end)]


def _within(parents: list[Span], children: list[Span]) -> list[Span]:
    """The children's texts, joined under each parent, from the first's start to the last's end."""
    runs = sorted(_timed_runs(children), key=lambda x: x.start)
    starts = [x.start for x in runs]
    spans = []
    for parent in parents:
        own = runs[
            bisect.bisect_left(starts, parent.start) : bisect.bisect_left(starts, parent.end)
        ]
        text = " ".join(x.label for x in own if x.label)
        spans.append(
            Span(None, own[0].start, own[-1].end, text) if own else parent._replace(label="")
        )
    return spans


def _text(annotation: ElementTree.Element) -> str:
    return unicodedata.normalize("NFC", annotation.findtext("ANNOTATION_VALUE") or "").strip()
