"""Results for many recordings, where one that fails does not stop the rest."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path

from tqdm import tqdm

from ssvm_torch.cli import report
from ssvm_torch.errors import InputError
from ssvm_torch.files import write_text
from ssvm_torch.formats import results
from ssvm_torch.recognizer import Transcription

_SUFFIXES = {"text": ".txt", "ctm": ".ctm", "textgrid": ".TextGrid", "json": ".json"}


def write_results(jobs: Mapping[str, Callable[[], Transcription]], arguments: Namespace) -> int:
    """Runs the named jobs, to `--out` or standard output. Returns how many failed."""
    form, out, failures = arguments.format, arguments.out, 0
    if out is None and form == "textgrid":
        raise InputError("--format textgrid needs --out DIR")
    paths: dict[str, Path] = {name: out / (name + _SUFFIXES[form]) for name in jobs if out}
    for path in paths.values():
        if path.exists() and not arguments.overwrite:
            raise InputError(f"{path}: already exists; pass --overwrite to replace it")
    for name, job in tqdm(jobs.items(), leave=False, disable=None if out else True):
        try:
            result = job()
            if form == "textgrid" and not result.duration:
                raise InputError(f"{name}: the recording is empty, which a TextGrid cannot show")
        except InputError as error:
            report(error)
            failures += 1
            continue
        if form == "textgrid":
            results.write_textgrid(paths[name], result.duration, result.tiers)
        elif out:
            write_text(paths[name], _render(name, result, form))
        else:
            print(f"{name}\t" * (form == "text") + _render(name, result, form), end="")
    return failures


def _render(name: str, result: Transcription, form: str) -> str:
    if form == "json":
        return results.to_json(name, str(result), result.duration, result.tiers)
    return (
        results.to_ctm(name, next(iter(result.tiers.values()))) if form == "ctm" else result + "\n"
    )
