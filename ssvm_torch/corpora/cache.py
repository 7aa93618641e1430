"""Features computed once, kept on disk, and read back an utterance at a time.

One file holds a list of utterances: their float32 frames end to end, then the int64 number of
frames in each. Its name is a hash of the front end's code, settings and weights and of each
recording's path, size and times of change, so a change to any of them gives a new file.
"""

import functools
import hashlib
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ssvm_torch.corpora.corpus import Utterance
from ssvm_torch.corpora.fingerprint import checksum, fingerprint
from ssvm_torch.features import FrontEnd
from ssvm_torch.features.calling import inference
from ssvm_torch.files import remove_leftovers, staged

_VERSION = 1


class CachedFeatures:
    """`cached[i]` is the [T, F] features of `utterances[i]`, and `lengths[i]` is T."""

    def __init__(
        self, utterances: Sequence[Utterance], front_end: FrontEnd, settings: Any, folder: Path
    ) -> None:
        files = stamps(u.audio for u in utterances)
        parts = [(x, *u.source[1:], u.speed) for x, u in zip(files, utterances, strict=True)]
        key = digest([_VERSION, settings, fingerprint(front_end), parts])
        self.path, self.width = folder / f"{key}.features", front_end.output_size
        if not self._open(len(utterances)):
            self._write(utterances, front_end)
            self._open(len(utterances))

    def __getitem__(self, index: int) -> Tensor:
        count, offset = self.lengths[index] * self.width, self._offsets[index]
        values = np.fromfile(self.path, np.float32, count, offset=offset)
        return torch.from_numpy(values.reshape(-1, self.width))

    def _open(self, count: int) -> bool:
        """Reads the index, and says whether the file is whole."""
        end = self.path.stat().st_size - 8 * count if self.path.is_file() else -1
        if end < 0:
            return False
        lengths = np.fromfile(self.path, np.int64, count, offset=end)
        self.lengths: list[int] = lengths.tolist()
        self._offsets = [0, *(lengths.cumsum() * 4 * self.width).tolist()]
        return bool(self._offsets[-1] == end)

    def _write(self, utterances: Sequence[Utterance], front_end: FrontEnd) -> None:
        lengths = []
        remove_leftovers(self.path.parent, hours=1)
        with staged(self.path) as temporary, temporary.open("wb") as file, inference(front_end):
            for utterance in tqdm(
                utterances, "Features", leave=False, disable=None, file=sys.stderr
            ):
                features = front_end.read(utterance.source, utterance.speed)[0]
                file.write(features.float().cpu().numpy().tobytes())
                lengths.append(len(features))
            file.write(np.array(lengths, np.int64).tobytes())


def digest(identity: Any) -> str:
    """A file name that stands for some plain data."""
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]


def checksums(tensors: Mapping[str, Tensor]) -> list[int]:
    return [checksum(x) for x in tensors.values()]


def stamps(paths: Iterable[Path]) -> list[tuple[str, int, int, int]]:
    return list(map(functools.cache(_stamp), paths))


def _stamp(path: Path) -> tuple[str, int, int, int]:
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns
