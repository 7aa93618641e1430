"""ELAN's annotation files (`.eaf`)."""

import re
import unicodedata
from pathlib import Path
from xml.etree import ElementTree

from ssvm_torch.errors import InputError
from ssvm_torch.formats.labels import Span, Turns
from ssvm_torch.formats.text import to_number

# Toolbox and FLEx keep the times on a parent tier, and the speech on a child with such a name.
_SPEECH = re.compile(r"(?i)(^|[\W_])(tx|txt|text|transcription|orth?\w*)($|[\W_])")


def read_elan(path: Path) -> Turns:
    """The tiers that have no parent, each under its participant's name if that is its own."""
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
    tiers = [x for x in root.iter("TIER") if not x.get("PARENT_REF")]
    turns = Turns()
    participants = [x.get("PARTICIPANT") for x in tiers]
    for tier, participant in zip(tiers, participants, strict=True):
        name = tier.get("TIER_ID", "")
        spans = []
        speech = _speech_under(root, name)
        for x in tier.iter("ALIGNABLE_ANNOTATION"):
            start, end = (slots.get(x.get(f"TIME_SLOT_REF{i}")) for i in (1, 2))
            text = _text(x) if speech is None else speech.get(x.get("ANNOTATION_ID"), "")
            if start is None or end is None:
                raise InputError(f"{path}: {text!r} on the tier {name!r} has no times")
            spans.append(Span(None, (start + origin) / 1000, (end + origin) / 1000, text))
        turns[participant if participant and participants.count(participant) == 1 else name] = spans
    return turns


def _speech_under(root: ElementTree.Element, parent: str) -> dict[str | None, str] | None:
    """The text under each annotation of a tier, if a child tier holds the speech."""
    if _SPEECH.search(parent):
        return None
    for tier in root.iter("TIER"):
        if tier.get("PARENT_REF") == parent and _SPEECH.search(tier.get("TIER_ID", "")):
            texts: dict[str | None, str] = {}
            for x in tier.iter("REF_ANNOTATION"):
                key = x.get("ANNOTATION_REF")
                texts[key] = f"{texts.get(key, '')} {_text(x)}".strip()
            return texts or None
    return None


def _text(annotation: ElementTree.Element) -> str:
    return unicodedata.normalize("NFC", annotation.findtext("ANNOTATION_VALUE") or "").strip()
