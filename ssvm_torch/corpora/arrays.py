"""Labelled sequences of any kind, end to end in one `.npz`.

X [N, F] features     y [N] labels     lengths [S]     folds [S], which serve as speakers
"""

import dataclasses
from pathlib import Path

import numpy as np

from ssvm_torch.corpora.corpus import Corpus
from ssvm_torch.corpora.reading import Reading, measure
from ssvm_torch.errors import InputError
from ssvm_torch.formats.features import read_arrays
from ssvm_torch.formats.intervals import Interval
from ssvm_torch.formats.source import Source


def find_arrays(root: Path) -> Path | None:
    paths = [root] if root.is_file() else list(root.glob("[!.]*"))
    found = [x for x in paths if x.suffix.lower() == ".npz"]
    alone = len(found) == 1 and (root.is_file() or "lengths" in read_arrays(found[0]))
    return found[0] if alone else None


def read_sequences(root: Path, path: Path, reading: Reading) -> Corpus:
    arrays = read_arrays(path)
    if missing := {"X", "y", "lengths"} - arrays.keys():
        raise InputError(f"{path}: has no array called {min(missing)}")
    labels = arrays["y"]
    lengths = arrays["lengths"]
    folds = arrays.get("folds")
    if lengths.ndim != 1 or lengths.dtype.kind not in "iu" or (lengths < 1).any():
        raise InputError(f"{path}: lengths must be a list of whole numbers above 0")
    if not labels.shape == arrays["X"].shape[:1] == (sum(lengths.tolist()),):
        raise InputError(f"{path}: X and y must each have as many rows as the lengths add up to")
    if folds is not None and folds.shape != lengths.shape:
        raise InputError(f"{path}: folds must have an entry for each length")
    utterances = []
    ends = np.cumsum(lengths).tolist()
    for i, (first, end) in enumerate(zip([0, *ends], ends, strict=False)):
        with reading.collecting():
            utterance = measure(str(i), Source(path, (first, end)))
            names = tuple(map(str, labels[first:end].tolist()))
            times = [k / utterance.rate for k in range(len(names) + 1)]
            tier = tuple(map(Interval, times, times[1:], names))
            speaker = None if folds is None else f"fold{folds[i]}"
            utterances.append(
                dataclasses.replace(utterance, speaker=speaker, labels=names, intervals=tier)
            )
    return Corpus(root, tuple(utterances), layout="arrays")
