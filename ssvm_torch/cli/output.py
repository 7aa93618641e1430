"""Results for many recordings, where one that fails does not stop the rest."""

import dataclasses
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from tqdm import tqdm

from ssvm_torch.cli import report
from ssvm_torch.errors import InputError
from ssvm_torch.files import write_text
from ssvm_torch.formats import results
from ssvm_torch.formats.slf import Slf
from ssvm_torch.recognizer import Transcription

Result = list[Transcription] | Slf  # the best first

_SUFFIXES = {"text": ".txt", "ctm": ".ctm", "textgrid": ".TextGrid", "json": ".json", "slf": ".slf"}
_PHONE_CTM = ".phones.ctm"  # a CTM file holds one tier, so a word model's phones go beside it


def write_results(
    jobs: Mapping[str, Callable[[], Result]], arguments: Namespace, also: Sequence[Path] = ()
) -> int:
    """Runs the named jobs, to `--out` or standard output. Returns how many failed.

    Unless `--overwrite` is given, none of the files to write may exist, nor any of `also`.
    """
    form, out, failures = arguments.format, arguments.out, 0
    if out is None and form == "textgrid":
        raise InputError("--format textgrid needs --out DIR")
    suffixes = [_SUFFIXES[form], *[_PHONE_CTM] * (form == "ctm")]
    for path in [*also, *(out / (name + x) for name in jobs for x in suffixes if out)]:
        if path.exists() and not arguments.overwrite:
            raise InputError(f"{path}: already exists; pass --overwrite to replace it")
    for name, job in tqdm(jobs.items(), leave=False, disable=None if out else True):
        try:
            _write(name, job(), form, out)
        except InputError as error:
            report(error)
            failures += 1
    return failures


def _write(name: str, result: Result, form: str, out: Path | None) -> None:
    if isinstance(result, Slf):
        text = dataclasses.replace(result, name=name).to_slf()
    elif form == "text":
        text = "".join(f"{name}\t" * (out is None) + f"{x}\n" for x in result)
    elif form == "json":
        text = "".join(results.to_json(name, str(x), x.duration, x.tiers, x.score) for x in result)
    elif form == "ctm":
        best = result[0]
        text = results.to_ctm(name, best.phones if best.words is None else best.words)
        if out and best.words is not None:
            write_text(out / (name + _PHONE_CTM), results.to_ctm(name, best.phones))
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
