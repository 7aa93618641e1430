"""Transcribes files and folders of recordings."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

from ssvm_torch.errors import InputError, printable, valid_text
from ssvm_torch.formats import audio as audio_files
from ssvm_torch.formats import features as feature_files
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.recognizer import Recognizer, Speaker, Transcription, WordRecognizer
from ssvm_torch.tasks import output
from ssvm_torch.tasks.inputs import (
    ModelLike,
    OnError,
    PathLike,
    as_model,
    as_path,
    check_choice,
    takes_features,
)
from ssvm_torch.tasks.speakers import fit_speakers, on_all_threads
from ssvm_torch.tasks.timelines import Timeline

_LATTICE_FORMATS = ("slf", "mesh")


@dataclass(frozen=True)
class DecodedFile:
    """One recording of `decode_files`.

    Attributes:
        id: Its path within the folder that was given, or else its name, without the suffix.
        path: The recording.
        results: The best transcription, and with `nbest` those after it. The formats slf and mesh
            give none.
        lattice: In those two formats, the word lattice. Otherwise None.

    Example:
        >>> import ssvm_torch as ssvm
        >>> (decoded,) = ssvm.decode_files("runs/words", "speech.wav", format="slf")
        >>> decoded.id, len(decoded.lattice.links) > 0
        ('speech', True)
    """

    id: str
    path: Path
    results: list[Transcription]
    lattice: WordLattice | None = field(default=None, repr=False)


def decode_files(
    model: ModelLike,
    audio: PathLike | Iterable[PathLike],
    out: PathLike | None = None,
    *,
    format: str = "text",
    nbest: int = 1,
    overwrite: bool = False,
    trusted: bool = False,
    on_error: OnError | None = None,
) -> list[DecodedFile]:
    r"""Transcribes files and folders of recordings, as `ssvm decode` does.

    A model with a speaker transform takes the files of one folder for one speaker's.

    Args:
        model: A recogniser, its name or folder, or a run from `train`.
        audio: A file or a folder, or a list of them. Folders are searched at any depth.
        out: A folder in which each recording gets a file, named by its `id`. None writes nothing.
        format: "text", "ctm", "textgrid" or "json"; or, from a word model, "srt" or "vtt" for
            subtitles, "slf" for a lattice or "mesh" for a confusion network.
        nbest: The most word sequences for each recording, as text or JSON.
        overwrite: Whether files in `out` may be replaced.
        trusted: Whether a model's folder may import code from outside this package.
        on_error: Is called with the error of each recording that fails, which is then left out.
            By default the first error is raised.

    Returns:
        Each recording's name and results, in order.

    Example:
        >>> import ssvm_torch as ssvm
        >>> first = ssvm.decode_files("runs/words", "my-corpus/test", "decoded")[0]
        >>> first.id
        'test_speaker0/u0'
        >>> from pathlib import Path
        >>> Path("decoded/test_speaker0/u0.txt").read_text("utf-8") == f"{first.results[0]}\n"
        True
    """
    recognizer = as_model(model, trusted)
    return list(decode_each(recognizer, audio, out, format, nbest, overwrite, on_error))


def decode_each(
    model: Recognizer,
    audio: PathLike | Iterable[PathLike],
    out: PathLike | None,
    form: str,
    nbest: int,
    overwrite: bool,
    on_error: OnError | None,
    title: str | None = "Decoding",
) -> Iterator[DecodedFile]:
    """As `decode_files`, but gives each recording as soon as it is done, and keeps none."""
    _check_options(model, form, nbest)
    suffixes = feature_files.SUFFIXES if takes_features(model) else audio_files.SUFFIXES
    recordings = _named([audio] if isinstance(audio, (str, os.PathLike)) else audio, suffixes)
    folder = None if out is None else as_path(out)
    if form in output.SUBTITLES and title is None and len(recordings) > 1:
        raise InputError(f"--format {form} needs --out DIR for more than one recording")
    if folder is not None:
        paths = (x for name in recordings for x in output.result_paths(folder, name, form))
        output.check_paths(folder, paths, overwrite)
    speakers = fit_speakers(model, [(path.parent, path) for path in recordings.values()])

    def attempt(name: str) -> DecodedFile | InputError:
        path = recordings[name]
        try:
            decoded = _decode(model, name, path, speakers.get(path.parent), form, nbest)
            if folder is not None:
                output.write_result(folder, name, _result(decoded), form)
        except InputError as error:
            return error
        return decoded

    with on_all_threads(model, attempt, list(recordings), title) as outcomes:
        for name, outcome in zip(recordings, outcomes, strict=True):
            if not isinstance(outcome, InputError):
                yield outcome
            elif on_error is None:
                raise outcome
            else:
                on_error(outcome)
                if folder is not None:
                    output.remove(output.result_paths(folder, name, form))


def as_lines(decoded: DecodedFile, form: str) -> list[str]:
    """For a stream of many recordings, in which plain text needs its name before it."""
    lines = output.as_text(decoded.id, _result(decoded), form).split("\n")[:-1]
    return [f"{printable(decoded.id)}\t{x}" for x in lines] if form == "text" else lines


def _check_options(model: Recognizer, form: str, nbest: int) -> None:
    check_choice("format", form, output.SUFFIXES)
    if form in output.SUBTITLES and model.units != "words":
        raise InputError(f"the format {form} needs a model of words")
    if not isinstance(nbest, int) or nbest < 1:
        raise InputError(f"nbest must be a positive integer, not {nbest!r}")
    if (nbest > 1 or form in _LATTICE_FORMATS) and not model.searcher.has_nbest:
        raise InputError("nbest and the formats slf and mesh need a word model")
    if form in _LATTICE_FORMATS and not model.searcher.has_lattices:
        raise InputError(f"the format {form} needs lattices, which a CTC model does not make")
    if nbest > 1 and form not in ("text", "json"):
        raise InputError("nbest needs the format text or json")


def _named(inputs: Iterable[PathLike], suffixes: tuple[str, ...]) -> dict[str, Path]:
    """A recording is named by its stem, after its path within a given folder."""
    named: dict[str, Path] = {}
    for given in map(as_path, inputs):
        root = given if given.is_dir() else given.parent
        paths = audio_files.find_audio(given, suffixes) if given.is_dir() else [given]
        if not paths:
            raise InputError(f"{given}: holds no audio files ({', '.join(suffixes)})")
        for path in paths:
            name = valid_text(path.relative_to(root).with_suffix("").as_posix())
            if named.setdefault(name, path) != path:
                raise InputError(f"{path} and {named[name]} would both be called {name!r}")
    return named


def _decode(
    model: Recognizer, name: str, path: Path, speaker: Speaker | None, form: str, nbest: int
) -> DecodedFile:
    words = cast(WordRecognizer, model)
    if form in _LATTICE_FORMATS:
        return DecodedFile(name, path, [], words.lattice(path, speaker=speaker))
    if nbest > 1:
        return DecodedFile(name, path, words.nbest(path, nbest, speaker=speaker))
    return DecodedFile(name, path, [model.transcribe(path, speaker=speaker)])


def _result(decoded: DecodedFile) -> output.Result:
    return [Timeline.of(x) for x in decoded.results] if decoded.lattice is None else decoded.lattice
