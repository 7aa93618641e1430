"""Features computed once, kept on disk, and read back an utterance at a time.

One file holds a list of utterances: their float32 frames end to end, then the int64 number of
frames in each. A recording's copies at other speeds lie beside it, since they are made together.
The file's name is a hash of the front end's code, settings and weights and of each recording's
path, size and times of change, so a change to any of them gives a new file. A checksum beside it
shows damage.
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
from ssvm_torch.corpora.integrity import is_intact, record_checksum
from ssvm_torch.features import FrontEnd
from ssvm_torch.features.calling import inference
from ssvm_torch.features.framing import is_stateless, read_at_speeds
from ssvm_torch.files import remove_leftovers, staged
from ssvm_torch.formats.source import Source
from ssvm_torch.threads import in_parallel

_VERSION = 3


class CachedFeatures:
    """`cached[i]` is the [T, F] features of `utterances[i]`, and `lengths[i]` is T."""

    def __init__(
        self, utterances: Sequence[Utterance], front_end: FrontEnd, settings: Any, folder: Path
    ) -> None:
        files = stamps(u.audio for u in utterances)
        parts = [(x, *u.source[1:], u.speed) for x, u in zip(files, utterances, strict=True)]
        key = digest([_VERSION, settings, fingerprint(front_end), parts])
        self.path = folder / f"{key}.features"
        self.width = front_end.output_size
        copies: dict[Source, list[int]] = {}
        for i, utterance in enumerate(utterances):
            copies.setdefault(utterance.source, []).append(i)
        places = np.argsort([i for group in copies.values() for i in group])
        if not is_intact(self.path):
            self._write({x: [utterances[i].speed for i in copies[x]] for x in copies}, front_end)
            record_checksum(self.path)
        self._read_index(places)

    def __getitem__(self, index: int) -> Tensor:
        return self.read(index, 0, self.lengths[index])

    def read(self, index: int, first: int, end: int) -> Tensor:
        """`cached[index][first:end]`, for a range within its length, without reading the rest."""
        count = (end - first) * self.width
        offset = self._offsets[index] + 4 * first * self.width
        values = np.fromfile(self.path, np.float32, count, offset=offset)
        return torch.from_numpy(values.reshape(-1, self.width))

    def _read_index(self, places: np.ndarray) -> None:
        """Utterance i is at `places[i]` in the file."""
        end = self.path.stat().st_size - 8 * len(places)
        lengths = np.fromfile(self.path, np.int64, len(places), offset=end)
        sizes = lengths * 4 * self.width
        self.lengths: list[int] = lengths[places].tolist()
        self._offsets = (sizes.cumsum() - sizes)[places].tolist()

    def _write(self, speeds: Mapping[Source, list[float]], front_end: FrontEnd) -> None:
        def read(source: Source) -> list[Tensor]:
            return read_at_speeds(front_end, source, speeds[source])

        lengths = []
        remove_leftovers(self.path.parent, hours=1)
        with staged(self.path) as temporary, temporary.open("wb") as file, inference(front_end):
            results = in_parallel(read, speeds) if is_stateless(front_end) else map(read, speeds)
            for copies in tqdm(
                results, "Features", len(speeds), leave=False, disable=None, file=sys.stderr
            ):
                for features in copies:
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
