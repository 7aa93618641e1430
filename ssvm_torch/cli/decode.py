"""`ssvm decode`."""

from argparse import Namespace
from pathlib import Path

from tqdm import tqdm

from ssvm_torch.cli import report
from ssvm_torch.cli.models import adapter, load_model
from ssvm_torch.cli.output import Result, keep_existing, result_paths, write_result
from ssvm_torch.cli.timelines import Timeline
from ssvm_torch.errors import InputError
from ssvm_torch.features import StoredFeatures
from ssvm_torch.formats import audio, features
from ssvm_torch.recognizer import WordRecognizer


def run(arguments: Namespace) -> int:
    model = load_model(arguments)
    stored = isinstance(model.front_end, StoredFeatures)
    recordings = _name(arguments.audio, features.SUFFIXES if stored else audio.SUFFIXES)
    whole = arguments.format in ("slf", "mesh")
    if not isinstance(model, WordRecognizer) and (arguments.nbest > 1 or whole):
        raise InputError("--nbest and --format slf or mesh need a word model")
    if arguments.nbest > 1 and arguments.format not in ("text", "json"):
        raise InputError("--nbest needs --format text or json")

    adapt = adapter(model, [(path.parent, path) for path in recordings.values()])

    def decode(path: Path) -> Result:
        adapt(path.parent)
        if not isinstance(model, WordRecognizer):
            return [Timeline.of(model.transcribe(path))]
        if whole:
            return model.lattice(path)
        return [Timeline.of(x) for x in model.nbest(path, arguments.nbest)]

    keep_existing(result_paths(recordings, arguments), arguments)
    status = 0
    for name, path in tqdm(
        recordings.items(), leave=False, disable=None if arguments.out else True
    ):
        try:
            write_result(name, decode(path), arguments.format, arguments.out)
        except InputError as error:  # one that fails does not stop the rest
            report(error)
            status = 1
    return status


def _name(inputs: list[Path], suffixes: tuple[str, ...]) -> dict[str, Path]:
    """A recording is named by its stem, after its path within a given folder."""
    named: dict[str, Path] = {}
    for given in inputs:
        root, paths = (
            (given, audio.find_audio(given, suffixes))
            if given.is_dir()
            else (given.parent, [given])
        )
        if not paths:
            raise InputError(f"{given}: holds no audio files ({', '.join(suffixes)})")
        for path in paths:
            name = path.relative_to(root).with_suffix("").as_posix()
            if named.setdefault(name, path) != path:
                raise InputError(f"{path} and {named[name]} would both be called {name!r}")
    return named
