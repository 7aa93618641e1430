"""Result files, in each format."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path

from ssvm_torch.errors import InputError, printable
from ssvm_torch.files import write_text
from ssvm_torch.formats import results
from ssvm_torch.formats.mesh import to_mesh
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.tasks.timelines import Timeline

Result = list[Timeline] | WordLattice  # the best first

SUFFIXES = {
    "text": ".txt",
    "ctm": ".ctm",
    "textgrid": ".TextGrid",
    "json": ".json",
    "slf": ".slf",
    "mesh": ".mesh",
}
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


def write_result(out: Path, name: str, result: Result, form: str) -> None:
    path = out / (name + SUFFIXES[form])
    if isinstance(result, WordLattice) or form in ("text", "json"):
        write_text(path, as_text(name, result, form))
    elif form == "ctm":
        write_text(path, as_text(name, result, form))
        if result[0].has_words:
            write_text(out / (name + _PHONE_CTM), _ctm(name, result[0], "phones"))
        else:
            remove([out / (name + _PHONE_CTM)])
    elif result[0].duration:
        results.write_textgrid(path, result[0].duration, result[0].tiers)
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
        return "".join(results.to_json(name, x.text, x.duration, x.tiers, x.score) for x in result)
    return "".join(f"{printable(x.text)}\n" for x in result)


def _ctm(name: str, timeline: Timeline, tier: str) -> str:
    """Each speaker is a channel."""
    return "".join(results.to_ctm(name, x[tier], k or "1") for k, x in timeline.speakers.items())
