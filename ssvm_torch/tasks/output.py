"""Result files, in each format."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ssvm_torch.errors import InputError, printable
from ssvm_torch.files import write_text
from ssvm_torch.formats import results
from ssvm_torch.formats.intervals import Interval, Tier, without_overlaps
from ssvm_torch.formats.labels import Turns
from ssvm_torch.formats.mesh import to_mesh
from ssvm_torch.formats.subtitles import to_srt, to_vtt
from ssvm_torch.formats.transcription import UNTRANSCRIBED, Doubt
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.tasks.captions import cues_of_words
from ssvm_torch.tasks.cues import to_cues
from ssvm_torch.tasks.timelines import Timeline, title

Result = list[Timeline] | WordLattice  # the best first

SUFFIXES = {
    "text": ".txt",
    "ctm": ".ctm",
    "textgrid": ".TextGrid",
    "json": ".json",
    "slf": ".slf",
    "mesh": ".mesh",
    "srt": ".srt",
    "vtt": ".vtt",
}
SUBTITLES = {"srt": to_srt, "vtt": to_vtt}
_MOMENT = 0.02  # seconds that a TextGrid gives to words that take no time
_PHONE_CTM = ".phones.ctm"  # a CTM file holds one tier, so a word model's phones go beside it


def result_paths(out: Path, name: str, form: str) -> list[Path]:
    """The files that a recording may get."""
    paths = [out / (name + SUFFIXES[form])]
    if form == "ctm":
        paths.append(out / (name + _PHONE_CTM))
    return paths


def check_paths(out: Path, paths: Iterable[Path], overwrite: bool) -> None:
    """Refuses, before any work, to write one file twice or over an earlier one unasked."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file, and the results need a folder")
    seen = set()
    for path in paths:
        if path in seen:
            raise InputError(f"{path}: two recordings would be written there; rename one of them")
        seen.add(path)
        check_free(path, overwrite)


def check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(
            f"{path}: already exists; to replace it, pass --overwrite, or overwrite=True in Python"
        )


def remove(paths: Iterable[Path]) -> None:
    """For files that `check_paths` has passed and this run does not write: they are stale."""
    for path in paths:
        if path.is_file():
            path.unlink()


def write_result(
    out: Path, name: str, result: Result, form: str, kept: Turns | None = None
) -> None:
    """A TextGrid begins with the tiers that are `kept`."""
    path = out / (name + SUFFIXES[form])
    if isinstance(result, WordLattice) or form not in ("ctm", "textgrid"):
        write_text(path, as_text(name, result, form))
    elif form == "ctm":
        write_text(path, as_text(name, result, form))
        if result[0].has_words:
            write_text(out / (name + _PHONE_CTM), _ctm(name, result[0], "phones"))
        else:
            remove([out / (name + _PHONE_CTM)])
    elif result[0].duration:
        results.write_textgrid(path, result[0].duration, result[0].tiers | _doubts(result[0]), kept)
    else:
        raise InputError(f"{name}: the recording is empty, which a TextGrid cannot show")


def as_text(name: str, result: Result, form: str) -> str:
    """The contents of a recording's file, in any format but textgrid."""
    if isinstance(result, WordLattice):
        if form == "slf":
            return dataclasses.replace(result, name=name).to_slf()
        return to_mesh(name, result.confusion_network())
    if form == "ctm":
        return _ctm(name, result[0], "words" if result[0].has_words else "phones")
    if form == "json":
        return "".join(
            results.to_json(name, x.text, x.duration, x.tiers, x.score, _written(x)) for x in result
        )
    if form in SUBTITLES:
        if result[0].written is None:
            return SUBTITLES[form](cues_of_words(result[0].tiers["words"], result[0].duration))
        return SUBTITLES[form](to_cues(name, result[0]))
    return "".join(f"{printable(x.text)}\n" for x in result)


def _ctm(name: str, timeline: Timeline, tier: str) -> str:
    """Each speaker is a channel."""
    return "".join(results.to_ctm(name, x[tier], k or "1") for k, x in timeline.speakers.items())


def _written(timeline: Timeline) -> dict[str, Any]:
    """What JSON has for an aligned text, besides the tiers."""
    if (written := timeline.written) is None:
        return {}
    fields: dict[str, Any] = {"source_text": written.text}
    others = []
    for speaker, tiers in timeline.speakers.items():
        fields[title(speaker, "words")] = [
            results.interval_fields(x) | {"found": x.found, "offsets": offsets}
            for x, offsets in zip(tiers["words"], written.offsets[speaker], strict=True)
        ]
        who = {} if speaker is None else {"speaker": speaker}
        spans = (x for x in written.doubts[speaker] if x.kind == UNTRANSCRIBED)
        others += [{"start": x.start, "end": x.end} | who for x in spans]
    fields["untranscribed"] = sorted(others, key=lambda x: x["start"])
    return fields if written.late is None else fields | {"offset": written.late}


def _doubts(timeline: Timeline) -> dict[str, Tier]:
    """A tier for each speaker who has any."""

    def shown(x: Doubt) -> Interval:
        start = max(min(x.start, timeline.duration - _MOMENT), 0)
        end = x.end if x.end > x.start else min(round(start + _MOMENT, 6), timeline.duration)
        return Interval(start, end, f"{x.kind}: {x.text}" if x.text else x.kind)

    doubts = {} if timeline.written is None else timeline.written.doubts
    own = ((x, doubts.get(x)) for x in timeline.speakers)
    return {title(x, "doubts"): without_overlaps(map(shown, y)) for x, y in own if y}
