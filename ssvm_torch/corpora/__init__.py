"""Reads a corpus, in any of several layouts, as a list of utterances.

`register_layout` adds a layout of your own. `SPLITS` names the splits, and `BUILT_IN` is the folder
of the corpus that comes with the package.
"""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ssvm_torch.corpora.arrays import find_arrays, read_sequences
from ssvm_torch.corpora.cache_contents import CacheEntry, list_entries, remove_idle
from ssvm_torch.corpora.corpus import SPLITS, Corpus, Utterance
from ssvm_torch.corpora.folders import read_folder
from ssvm_torch.corpora.kaldi import find_kaldi, read_kaldi
from ssvm_torch.corpora.lhotse import find_lhotse, read_lhotse
from ssvm_torch.corpora.ljspeech import find_ljspeech, read_ljspeech
from ssvm_torch.corpora.manifests import find_manifests, read_manifests
from ssvm_torch.corpora.names import with_usable_names
from ssvm_torch.corpora.reading import Reading, read_utterance
from ssvm_torch.corpora.registry import read_registered, register_layout
from ssvm_torch.corpora.sphinx import find_sphinx, read_sphinx
from ssvm_torch.corpora.timit import as_timit
from ssvm_torch.errors import InputError
from ssvm_torch.formats import audio

__all__ = [
    "BUILT_IN",
    "SPLITS",
    "Corpus",
    "Reading",
    "Utterance",
    "default_cache",
    "list_cache",
    "prune_cache",
    "read_corpus",
    "read_utterance",
    "register_layout",
]

log = logging.getLogger(__name__)

BUILT_IN = Path(__file__).parent / "russian"

# The first function of a layout finds its listings, if there are any, and the second reads them.
_LAYOUTS: list[tuple[Callable[[Path], Any], Callable[[Path, Any, Reading], Corpus]]] = [
    (find_sphinx, read_sphinx),
    (find_kaldi, read_kaldi),
    (find_lhotse, read_lhotse),
    (find_ljspeech, read_ljspeech),
    (find_manifests, read_manifests),
    (find_arrays, read_sequences),
]


def default_cache() -> Path:
    """The folder in which features are cached, unless `data.cache_dir` names another.

    Returns:
        `ssvm-torch` under `$XDG_CACHE_HOME`, or under `~/.cache`. It may not exist yet.

    Example:
        >>> from ssvm_torch.corpora import default_cache
        >>> default_cache().name
        'ssvm-torch'
    """
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ssvm-torch"


def list_cache(folder: Path | str | None = None) -> list[CacheEntry]:
    """Lists what a cache holds, as `ssvm cache` does.

    Args:
        folder: By default, `default_cache()`.

    Returns:
        Named tuples, the largest first: each entry's `path`, its `kind`, its `size` in bytes, and
        the `idle_days` since a run last opened it.

    Example:
        >>> from ssvm_torch.corpora import list_cache
        >>> list_cache("no-such-cache")
        []
    """
    return list_entries(Path(folder).expanduser() if folder else default_cache())


def prune_cache(days: float, folder: Path | str | None = None) -> int:
    """Removes from a cache what no run has opened for so many days. Other files stay.

    Args:
        days: At least as many as your longest run lasts. 0 empties the cache.
        folder: By default, `default_cache()`.

    Returns:
        The bytes that it has freed.

    Example:
        >>> from ssvm_torch.corpora import prune_cache
        >>> prune_cache(30, "no-such-cache")
        0
    """
    return remove_idle(Path(folder).expanduser() if folder else default_cache(), days)


def read_corpus(root: Path | str, reading: Reading | None = None) -> Corpus:
    """Lists the utterances of a corpus, in whichever layout it has.

    Layouts added with `register_layout` are tried first. Then come Sphinx, Kaldi, Lhotse, LJSpeech,
    manifests, an `.npz` of arrays, and a folder of audio, which includes TIMIT and LibriSpeech.
    Only m4a, video and audio of unstated length are decoded. Nothing is written to the corpus.

    Args:
        root: A folder, a manifest, an `.npz` file, or a recording with its transcript beside it.
        reading: How to treat faulty files, stored features and Kaldi's shell commands. By
            default the first fault raises `InputError`, and no command is run.

    Returns:
        The corpus, with the splits that its files give. `Corpus.cut` makes a missing one.

    Example:
        >>> from ssvm_torch.corpora import BUILT_IN, read_corpus
        >>> corpus = read_corpus(BUILT_IN)
        >>> corpus.layout, len(corpus.utterances)
        ('folder', 110)
    """
    root = Path(root)
    reading = reading or Reading()
    if not root.exists():
        raise InputError(f"{root}: no such corpus folder")
    corpus = with_usable_names(_read_layout(root, reading), reading)
    if not corpus.utterances and not reading.faults:
        raise InputError(f"{corpus.root}: holds no utterances")
    if corpus.unmatched and reading.faults is None:
        first, *others = corpus.unmatched
        more = f" (`ssvm inspect` lists {len(others)} more)" if others else ""
        log.warning("%s%s", first, more)
    return corpus


def _read_layout(root: Path, reading: Reading) -> Corpus:
    if corpus := read_registered(root, reading):
        return corpus
    for find, read in _LAYOUTS:
        if listings := find(root):
            return read(root, listings, reading)
    if root.is_file() and root.suffix.lower() not in audio.SUFFIXES:
        raise InputError(f"{root}: a corpus is a folder, a manifest, an .npz file or a recording")
    return as_timit(read_folder(root, reading))
