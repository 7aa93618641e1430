"""Features computed once, kept on disk, and read back an utterance at a time.

Each front end has a folder of `shards`, named by a hash of its code, settings and weights. An
utterance's key there is a hash of its recording's contents, its part of that, and its speed. So a
corpus that is moved, copied or grown finds what it had, and a run that was killed goes on.

What a frozen network makes of those features is kept in the same way, but in bfloat16.
"""

import contextlib
import copy
import hashlib
import json
import shutil
import sys
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from tqdm import tqdm

from ssvm_torch import ranks
from ssvm_torch.corpora.contents import content_hashes
from ssvm_torch.corpora.corpus import Utterance
from ssvm_torch.corpora.fingerprint import checksum, fingerprint
from ssvm_torch.corpora.shards import Place, Shards
from ssvm_torch.errors import InputError
from ssvm_torch.features import FrontEnd, HubEncoder, HubFrontEnd
from ssvm_torch.features.calling import inference, is_built_in
from ssvm_torch.features.framing import is_stateless, read_at_speeds, reads_as_usual
from ssvm_torch.formats.source import Source
from ssvm_torch.threads import in_parallel

_VERSION = 4

Batches = list[list[int]]


class Work(NamedTuple):
    """How to compute frames. A batch is always computed whole, so that it is rounded alike."""

    batches: Batches  # of all the utterances
    compute: Callable[[Batches], Generator[list[Tensor], None, None]]  # for some of the batches
    lengths: Sequence[float]  # about how many frames each utterance will have


class CachedFeatures:
    """`cached[i]` is the [T, F] features of `utterances[i]`, and `lengths[i]` is T.

    If `together`, every process of the run must make it, and its `derived`. They share the work.
    """

    def __init__(
        self,
        utterances: Sequence[Utterance],
        front_end: FrontEnd,
        settings: Any,
        folder: Path,
        together: bool = False,
    ) -> None:
        if type(front_end) is HubFrontEnd:
            key = digest([_VERSION, pretrained_identity(front_end)])
        else:
            key = digest([_VERSION, settings, fingerprint(front_end)])
        self._keys = _keys(utterances, front_end, together)
        self._together = together
        self._transforms: Mapping[int, Tensor] = {}
        path = folder / f"{type(front_end).__name__[:40]}-{key}.features"
        shards = Shards(path, front_end.output_size, torch.float32)
        self._open(shards, _extraction(utterances, front_end))

    @property
    def path(self) -> Path:
        return self._shards.folder

    @property
    def width(self) -> int:
        return self._shards.width

    @property
    def identity(self) -> str:
        """Stands for these frames of these utterances, in their order."""
        return digest([self.path.name, hashlib.sha256(b"".join(self._keys)).hexdigest()])

    def derived(self, identity: Any, width: int, work: Work) -> Self:
        """Other frames for the same utterances, in bfloat16.

        `identity` is plain data that holds all that they depend on, besides these features.
        """
        other = copy.copy(self)
        path = self.path.with_stem(f"frozen-{digest([self.path.name, identity])}")
        other._open(Shards(path, width, torch.bfloat16), work)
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
        frames = self._shards.read(self._places[index], first, end)
        if (transform := self._transforms.get(index)) is None:
            return frames
        return torch.addmm(transform[:, -1], frames, transform[:, :-1].T)

    def _open(self, shards: Shards, work: Work) -> None:
        """The machines may have one cache or one each. So what is missing is shared among all the
        processes, then among each machine's, and then each makes what it still lacks."""
        self._shards = shards
        teams = ranks.shares() if self._together else [slice(None)]
        with ranks.in_step(self._together):
            own = (self._keys[i] for batch in work.batches[teams[0]] for i in batch)
            shards.check(shards.find(own).values())
        for share in teams:
            with ranks.in_step(self._together):  # none may write while another looks
                found = shards.find(self._keys)
                self._check_room(found, work)
            with ranks.in_step(self._together):
                missing = [x for x in work.batches if any(self._keys[i] not in found for i in x)]
                self._compute(work, missing[share], set(found))
        found = shards.find(self._keys) if missing else found
        if not found.keys() >= set(self._keys):
            raise InputError(f"{self.path}: has lost a file while it was being filled")
        self._places = [found[key] for key in self._keys]
        self.lengths = [x.length for x in self._places]

    def _check_room(self, found: Mapping[bytes, Place], work: Work) -> None:
        lengths = dict(zip(self._keys, work.lengths, strict=True))
        needed = sum(x for key, x in lengths.items() if key not in found) * self._shards.frame_bytes
        existing = next(x for x in self.path.absolute().parents if x.exists())
        if needed > (free := shutil.disk_usage(existing).free):
            raise InputError(
                f"{self.path.parent}: the features need {needed / 1e9:.3g} GB more, but only "
                f"{free / 1e9:.3g} GB are free. See `ssvm cache`, or choose another data.cache_dir"
            )

    def _compute(self, work: Work, batches: Batches, stored: set[bytes]) -> None:
        def entries(results: Iterator[list[Tensor]]) -> Iterator[tuple[bytes, Tensor]]:
            for batch, frames in zip(batches, results, strict=True):
                for i, x in zip(batch, frames, strict=True):
                    if self._keys[i] not in stored:
                        stored.add(self._keys[i])
                        yield self._keys[i], x

        if batches:
            with contextlib.closing(work.compute(batches)) as results:
                self._shards.add(entries(results))


def _keys(utterances: Sequence[Utterance], front_end: FrontEnd, together: bool) -> list[bytes]:
    contents = content_hashes([u.audio for u in utterances], together)
    # A `read` of the user's own may look at the file's name, or at others beside it.
    placeless = is_built_in(front_end) or reads_as_usual(front_end)
    places = [u.audio.suffix if placeless else str(u.audio.resolve()) for u in utterances]
    parts = zip(utterances, contents, places, strict=True)
    return [bytes.fromhex(digest([*x, *u.source.part, float(u.speed)])) for u, *x in parts]


def _extraction(utterances: Sequence[Utterance], front_end: FrontEnd) -> Work:
    """A batch is a recording at all its speeds, for which it is decoded once."""
    copies: dict[Source, list[int]] = {}
    for i, utterance in enumerate(utterances):
        copies.setdefault(utterance.source, []).append(i)

    def read(batch: list[int]) -> list[Tensor]:
        speeds = [utterances[i].speed for i in batch]
        return read_at_speeds(front_end, utterances[batch[0]].source, speeds)

    def compute(batches: Batches) -> Generator[list[Tensor], None, None]:
        with inference(front_end):
            results = in_parallel(read, batches) if is_stateless(front_end) else map(read, batches)
            hidden = ranks.rank() > 0 or None
            yield from tqdm(
                results, "Features", len(batches), leave=False, disable=hidden, file=sys.stderr
            )

    lengths = [u.duration / front_end.frame_shift for u in utterances]
    return Work(list(copies.values()), compute, lengths)


def digest(identity: Any) -> str:
    """A file name that stands for some plain data."""
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]


def pretrained_identity(part: HubFrontEnd | HubEncoder) -> Any:
    """The same whether the part was built from transformers' files or from a saved model."""
    return [part.completed_settings, checksums(part.state_dict())]


def checksums(tensors: Mapping[str, Tensor]) -> list[int]:
    return [checksum(x) for x in tensors.values()]
