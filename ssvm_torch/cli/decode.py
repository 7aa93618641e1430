"""`ssvm decode`."""

from argparse import Namespace
from functools import partial
from pathlib import Path

from ssvm_torch.cli.output import write_results
from ssvm_torch.errors import InputError
from ssvm_torch.formats.audio import find_audio
from ssvm_torch.recognizer import load


def run(arguments: Namespace) -> int:
    model, recordings = load(arguments.model, trusted=arguments.trusted), _name(arguments.audio)
    jobs = {name: partial(model.transcribe, path) for name, path in recordings.items()}
    return 1 if write_results(jobs, arguments) else 0


def _name(inputs: list[Path]) -> dict[str, Path]:
    """A recording is named by its stem, after its path within a given folder."""
    named: dict[str, Path] = {}
    for given in inputs:
        root, paths = (given, find_audio(given)) if given.is_dir() else (given.parent, [given])
        if not paths:
            raise InputError(f"{given}: holds no audio files")
        for path in paths:
            name = path.relative_to(root).with_suffix("").as_posix()
            if named.setdefault(name, path) != path:
                raise InputError(f"{path} and {named[name]} would both be called {name!r}")
    return named
