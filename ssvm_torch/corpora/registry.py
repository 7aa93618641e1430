"""The user's own corpus layouts: how they are registered, found and held to their contract."""

import dataclasses
import functools
import importlib
import importlib.metadata
import math
import numbers
import os
import runpy
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ssvm_torch.corpora.corpus import SPLITS, Corpus, Utterance
from ssvm_torch.corpora.reading import Reading
from ssvm_torch.errors import InputError
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.labels import Span, check_spans
from ssvm_torch.formats.source import Source

ENTRY_POINTS = "ssvm_torch.layouts"
VARIABLE = "SSVM_LAYOUTS"

Detector = Callable[[Path], object]
Reader = Callable[[Path, Reading], Corpus | Iterable[Utterance]]

_layouts: dict[str, tuple[Detector, Reader]] = {}


def register_layout(detect: Detector, read: Reader, name: str | None = None) -> None:
    """Adds a corpus layout of your own to those that `read_corpus` and the commands detect.

    Registered layouts are tried before the built-in ones, the latest first. For the `ssvm`
    command, make this call at the top level of a module. Then name the module or its `.py` file
    in the environment variable `SSVM_LAYOUTS` (several are joined by commas), or name the module
    in your package's entry points, in the group `ssvm_torch.layouts`. Every process of a run then
    imports it.

    Args:
        detect: `detect(root)` says whether the `Path` root, a folder or a file, has this layout.
            It is asked about every corpus, so it should be quick and specific.
        read: `read(root, reading)` returns or yields the `Utterance`s, which `read_utterance`
            makes. To name a lexicon or a language model too, it returns a `Corpus`. It must give
            the same utterances in the same order on every call, and write nothing under root.
            If it reads each one within `reading.collecting(file, line)`, `ssvm inspect` lists
            every fault instead of stopping at the first.
        name: What messages and `ssvm inspect` call the layout; by default, the name of `read`.
            It replaces an earlier layout of the same name.

    Example:
        >>> from pathlib import Path
        >>> from ssvm_torch.corpora import read_corpus, read_utterance, register_layout
        >>> def read_prompts(root, reading):
        ...     for row in root.read_text().splitlines():
        ...         file, text = row.split("=")
        ...         yield read_utterance(Path(file).stem, root.parent / file, text=text)
        >>> register_layout(lambda root: root.suffix == ".prompts", read_prompts)
        >>> _ = Path("all.prompts").write_text("speech.wav=good morning")
        >>> corpus = read_corpus(Path("all.prompts"))
        >>> corpus.layout, corpus["train"][0].text
        ('read_prompts', 'good morning')
    """
    if not (callable(detect) and callable(read)):
        raise TypeError("register_layout takes two functions: detect(root) and read(root, reading)")
    name = name or str(getattr(read, "__name__", type(read).__name__))
    _layouts.pop(name, None)
    _layouts[name] = detect, read


def read_registered(root: Path, reading: Reading) -> Corpus | None:
    """The corpus, if one of the user's layouts detects it."""
    _load_entry_points()
    for module in filter(None, map(str.strip, os.environ.get(VARIABLE, "").split(","))):
        _load(os.path.abspath(module) if module.endswith(".py") else module)
    for name, (detect, read) in reversed(list(_layouts.items())):
        who = f"{root}: the corpus layout {name!r}"
        with _reported(f"{who} failed in detect(root)"):
            if not detect(root):
                continue
        with _reported(f"{who} failed in read(root, reading)", InputError, OSError):
            found: Any = read(root, reading)
            if isinstance(found, Iterable) and not isinstance(found, str | dict):
                found = Corpus(root, tuple(found))
        if problem := _breach(found):
            raise InputError(f"{who} breaks the contract of register_layout: {problem}")
        for utterance in found.utterances:
            _check_times(utterance)
        return dataclasses.replace(found, layout=found.layout or name)
    return None


@functools.cache
def _load_entry_points() -> None:
    for entry in importlib.metadata.entry_points(group=ENTRY_POINTS):
        with _reported(f"the entry point {entry.name} of {ENTRY_POINTS} cannot be loaded"):
            entry.load()


@functools.cache
def _load(module: str) -> None:
    with _reported(f"{VARIABLE}: {module} cannot be loaded"):
        if module.endswith(".py"):
            runpy.run_path(module, run_name=Path(module).stem)
        else:
            importlib.import_module(module)


@contextmanager
def _reported(what: str, *passing: type[Exception]) -> Iterator[None]:
    """Turns an error in the user's code into one message, with the line that they wrote."""
    try:
        yield
    except passing:
        raise
    except Exception as error:
        ours = (str(Path(__file__).parents[1]) + os.sep, "<frozen", importlib.__file__)
        frames = traceback.extract_tb(error.__traceback__)[1:]
        theirs = next((x for x in frames if not x.filename.startswith(ours)), None)
        where = f" ({theirs.filename}, line {theirs.lineno})" if theirs else ""
        raise InputError(f"{what}: {type(error).__name__}: {error}{where}") from error


def _is_number(x: object) -> bool:
    return isinstance(x, numbers.Real) and 0 <= float(x) < math.inf


def _is_label(x: object) -> bool:
    return isinstance(x, str) and x.split() == [x]


def _is_interval(x: object) -> bool:
    return isinstance(x, Interval) and _is_number(x.start) and _is_number(x.end)


def _all(test: Callable[[object], bool]) -> Callable[[object], bool]:
    return lambda x: x is None or (isinstance(x, tuple) and all(map(test, x)))


# What each field of an utterance must be, in words and as a test.
_FIELDS: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "name": ("a string", lambda x: isinstance(x, str)),
    "source": (
        "a Source, as read_utterance makes it",
        lambda x: isinstance(x, Source) and isinstance(x.path, Path),
    ),
    "duration": ("a number of seconds", _is_number),
    "rate": ("a number above 0", lambda x: _is_number(x) and x > 0),
    "split": ("'train', 'dev' or 'test'", lambda x: x in SPLITS),
    "speaker": ("a string or None", lambda x: isinstance(x, str | None)),
    "text": ("a string or None", lambda x: isinstance(x, str | None)),
    "labels": ("a tuple of strings without spaces, or None", _all(_is_label)),
    "intervals": ("as read_utterance makes them, or None", _all(_is_interval)),
}


def _breach(corpus: object) -> str | None:
    """The first way in which what a reader gave breaks the contract."""
    if not isinstance(corpus, Corpus):
        return f"read must give Utterances or a Corpus, not {type(corpus).__name__}"
    if not isinstance(corpus.utterances, tuple | list):
        return f"a Corpus holds a tuple of Utterances, not {type(corpus.utterances).__name__}"
    for field in ("root", "lexicon", "language_model"):
        if not isinstance(value := getattr(corpus, field), Path | None):
            return f"the corpus's {field} must be a Path, not {value!r}"
    for u in corpus.utterances:
        if not isinstance(u, Utterance):
            return f"read must give Utterances, not {type(u).__name__}"
        for field, (wanted, test) in _FIELDS.items():
            if not test(value := getattr(u, field)):
                return f"the {field} of utterance {u.name!r} must be {wanted}, not {value!r:.80}"
        if u.intervals is not None and u.labels != tuple(x.label for x in u.intervals):
            return f"the labels of utterance {u.name!r} must be those of its intervals"
    return None


def _check_times(utterance: Utterance) -> None:
    if utterance.intervals is not None:
        spans = [Span(None, x.start, x.end, x.label) for x in utterance.intervals]
        check_spans(utterance.audio, spans, utterance.duration)
