"""Result files, in each format."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

from ssvm_torch.cli.timelines import Timeline
from ssvm_torch.errors import InputError
from ssvm_torch.files import write_text
from ssvm_torch.formats import results
from ssvm_torch.formats.mesh import to_mesh
from ssvm_torch.language.lattices import WordLattice

Result = list[Timeline] | WordLattice  # the best first

_SUFFIXES = {"text": ".txt", "ctm": ".ctm", "textgrid": ".TextGrid", "json": ".json", "slf": ".slf"}
_SUFFIXES["mesh"] = ".mesh"
_PHONE_CTM = ".phones.ctm"  # a CTM file holds one tier, so a word model's phones go beside it


def result_paths(names: Iterable[str], arguments: Namespace) -> Iterator[Path]:
    form, out = arguments.format, arguments.out
    if out is None and form == "textgrid":
        raise InputError("--format textgrid needs --out DIR")
    suffixes = [_SUFFIXES[form], *[_PHONE_CTM] * (form == "ctm")]
    return (out / (name + x) for name in names for x in suffixes if out)


def keep_existing(paths: Iterable[Path], arguments: Namespace) -> None:
    for path in paths:
        if path.exists() and not arguments.overwrite:
            raise InputError(f"{path}: already exists; pass --overwrite to replace it")


def write_result(name: str, result: Result, form: str, out: Path | None) -> None:
    """To a file in `out`, or to standard output."""
    if isinstance(result, WordLattice):
        named = dataclasses.replace(result, name=name)
        text = named.to_slf() if form == "slf" else to_mesh(name, result.confusion_network())
    elif form == "text":
        text = "".join(f"{name}\t" * (out is None) + f"{x.text}\n" for x in result)
    elif form == "json":
        text = "".join(results.to_json(name, x.text, x.duration, x.tiers, x.score) for x in result)
    elif form == "ctm":
        words = all("words" in x for x in result[0].speakers.values())
        text = _ctm(name, result[0], "words" if words else "phones")
        if out and words:
            write_text(out / (name + _PHONE_CTM), _ctm(name, result[0], "phones"))
    elif out and result[0].duration:
        return results.write_textgrid(
            out / (name + _SUFFIXES[form]), result[0].duration, result[0].tiers
        )
    else:
        raise InputError(f"{name}: the recording is empty, which a TextGrid cannot show")
    if out:
        write_text(out / (name + _SUFFIXES[form]), text)
    else:
        print(text, end="")


def _ctm(name: str, timeline: Timeline, tier: str) -> str:
    """Each speaker is a channel."""
    return "".join(results.to_ctm(name, x[tier], k or "1") for k, x in timeline.speakers.items())
