"""Directory layouts to utterances, and the feature cache."""

import dataclasses
import os
from pathlib import Path

from ssvm_torch.corpora.arrays import find_arrays, read_sequences
from ssvm_torch.corpora.corpus import SPLITS, Corpus, Utterance
from ssvm_torch.corpora.folders import read_folder
from ssvm_torch.corpora.kaldi import find_kaldi, read_kaldi
from ssvm_torch.corpora.manifests import find_manifests, read_manifests
from ssvm_torch.corpora.reading import Reading
from ssvm_torch.corpora.sphinx import is_sphinx, read_sphinx
from ssvm_torch.corpora.timit import as_timit
from ssvm_torch.errors import InputError

__all__ = ["BUILT_IN", "SPLITS", "Corpus", "Reading", "Utterance", "default_cache", "read_corpus"]

BUILT_IN = Path(__file__).parent / "russian"


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ssvm-torch"


def read_corpus(root: Path, reading: Reading | None = None) -> Corpus:
    """Detects the layout of `root`, which is a folder, a manifest or an `.npz`."""
    reading = reading or Reading()
    if not root.exists():
        raise InputError(f"{root}: no such corpus folder")
    for detect, read in [
        (is_sphinx, read_sphinx),
        (find_kaldi, read_kaldi),
        (find_manifests, read_manifests),
        (find_arrays, read_sequences),
    ]:
        if detect(root):
            return _distinct(read(root, reading), reading)
    if root.is_file():
        raise InputError(f"{root}: a corpus is a folder, a manifest or an .npz file")
    return _distinct(as_timit(read_folder(root, reading)), reading)


def _distinct(corpus: Corpus, reading: Reading) -> Corpus:
    """Names become those of result files, so each must be its own, and stay within a folder."""
    kept: dict[str, Utterance] = {}
    for utterance in corpus.utterances:
        name = "/".join(x for x in utterance.name.split("/") if x not in ("", ".", "..")) or "_"
        with reading.collecting():
            if other := kept.get(name):
                raise InputError(
                    f"{corpus.root}: two utterances are called {name}: {other.source} "
                    f"({other.split}) and {utterance.source} ({utterance.split})"
                )
            kept[name] = (
                utterance if name == utterance.name else dataclasses.replace(utterance, name=name)
            )
    if not kept and not reading.faults:
        raise InputError(f"{corpus.root}: holds no utterances")
    return dataclasses.replace(corpus, utterances=tuple(kept.values()))
