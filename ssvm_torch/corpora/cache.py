"""Features computed once, kept on disk, and read back an utterance at a time.

One file holds a list of utterances: their float32 frames end to end, then the int64 number of
frames in each. A recording's copies at other speeds lie beside it, since they are made together.
The file's name is a hash of the front end's code, settings and weights and of each recording's
path, size and times of change, so a change to any of them gives a new file. A checksum beside it
shows damage.

What a frozen network makes of those features is kept in the same way, but in bfloat16.
"""

import contextlib
import copy
import functools
import hashlib
import itertools
import json
import sys
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ssvm_torch.corpora.corpus import Utterance
from ssvm_torch.corpora.fingerprint import checksum, fingerprint
from ssvm_torch.corpora.integrity import is_intact, record_checksum
from ssvm_torch.features import FrontEnd, HubEncoder, HubFrontEnd
from ssvm_torch.features.calling import inference
from ssvm_torch.features.framing import is_stateless, read_at_speeds
from ssvm_torch.files import remove_leftovers, staged
from ssvm_torch.formats.source import Source
from ssvm_torch.threads import in_parallel

_VERSION = 3

Computation = Callable[[], Generator[Tensor, None, None]]  # gives the frames of each utterance


class CachedFeatures:
    """`cached[i]` is the [T, F] features of `utterances[i]`, and `lengths[i]` is T."""

    def __init__(
        self, utterances: Sequence[Utterance], front_end: FrontEnd, settings: Any, folder: Path
    ) -> None:
        files = stamps(u.audio for u in utterances)
        parts = [(x, *u.source.part, u.speed) for x, u in zip(files, utterances, strict=True)]
        if type(front_end) is HubFrontEnd:
            key = digest([_VERSION, pretrained_identity(front_end), parts])
        else:
            key = digest([_VERSION, settings, fingerprint(front_end), parts])
        self.path = folder / f"{key}.features"
        self.width = front_end.output_size
        self.dtype = torch.float32
        self._transforms: Mapping[int, Tensor] = {}
        copies: dict[Source, list[int]] = {}
        for i, utterance in enumerate(utterances):
            copies.setdefault(utterance.source, []).append(i)
        speeds = {x: [utterances[i].speed for i in copies[x]] for x in copies}
        order = [i for group in copies.values() for i in group]
        self._open(order, lambda: _computed(speeds, front_end))

    def derived(self, identity: Any, width: int, order: list[int], compute: Computation) -> Self:
        """Other frames for the same utterances, in bfloat16.

        `compute` gives those of each, in the `order`. `identity` is plain data that holds all that
        they depend on, besides these features.
        """
        other = copy.copy(self)
        other.path = self.path.with_stem(digest([self.path.name, identity]))
        other.width, other.dtype = width, torch.bfloat16
        other._open(order, compute)
        return other

    def transformed(self, transforms: Mapping[int, Tensor]) -> Self:
        """The same, but with the frames x of these utterances read as A x + b, for their [A, b]."""
        other = copy.copy(self)
        other._transforms = transforms
        return other

    def __getitem__(self, index: int) -> Tensor:
        return self.read(index, 0, self.lengths[index])

    def read(self, index: int, first: int, end: int) -> Tensor:
        """`cached[index][first:end]`, for a range within its length, without reading the rest."""
        frames = torch.empty(end - first, self.width, dtype=self.dtype)
        with self.path.open("rb") as file:
            file.seek(self._offsets[index] + first * self.width * self.dtype.itemsize)
            file.readinto(_bytes_of(frames))
        if (transform := self._transforms.get(index)) is None:
            return frames
        return torch.addmm(transform[:, -1], frames, transform[:, :-1].T)

    def _open(self, order: list[int], compute: Computation) -> None:
        """The file holds the utterances in this order."""
        if not is_intact(self.path):
            with contextlib.closing(compute()) as utterances:
                self._write(utterances)
            record_checksum(self.path)
        places = np.argsort(order)
        end = self.path.stat().st_size - 8 * len(places)
        lengths = np.fromfile(self.path, np.int64, len(places), offset=end)
        sizes = lengths * self.dtype.itemsize * self.width
        self.lengths: list[int] = lengths[places].tolist()
        self._offsets = (sizes.cumsum() - sizes)[places].tolist()

    def _write(self, utterances: Iterable[Tensor]) -> None:
        lengths = []
        remove_leftovers(self.path.parent, hours=1)
        with staged(self.path) as temporary, temporary.open("wb") as file:
            for features in utterances:
                file.write(_bytes_of(features.to("cpu", self.dtype).contiguous()))
                lengths.append(len(features))
            file.write(np.array(lengths, np.int64).tobytes())


def _computed(
    speeds: Mapping[Source, list[float]], front_end: FrontEnd
) -> Generator[Tensor, None, None]:
    def read(source: Source) -> list[Tensor]:
        return read_at_speeds(front_end, source, speeds[source])

    with inference(front_end):
        results = in_parallel(read, speeds) if is_stateless(front_end) else map(read, speeds)
        bar = tqdm(results, "Features", len(speeds), leave=False, disable=None, file=sys.stderr)
        yield from itertools.chain.from_iterable(bar)


def _bytes_of(frames: Tensor) -> Any:
    """The memory of a contiguous tensor, which numpy may have no type for."""
    return frames.flatten().view(torch.uint8).numpy() if frames.numel() else bytearray()


def digest(identity: Any) -> str:
    """A file name that stands for some plain data."""
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]


def pretrained_identity(part: HubFrontEnd | HubEncoder) -> Any:
    """The same whether the part was built from transformers' files or from a saved model."""
    return [part.completed_settings, checksums(part.state_dict())]


def checksums(tensors: Mapping[str, Tensor]) -> list[int]:
    return [checksum(x) for x in tensors.values()]


def stamps(paths: Iterable[Path]) -> list[tuple[str, int, int, int]]:
    return list(map(functools.cache(_stamp), paths))


def _stamp(path: Path) -> tuple[str, int, int, int]:
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns
