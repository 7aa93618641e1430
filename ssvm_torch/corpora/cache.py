"""Features computed once, kept on disk, and read back an utterance at a time.

Each front end has a folder of `shards`, named by a hash of its code, settings and weights. An
utterance's key there is a hash of its recording's contents, its part of that, and its speed. So a
corpus that is moved, copied or grown finds what it had, and a run that was killed goes on.

What a frozen network makes of those features is kept in the same way, but in bfloat16.
"""

import contextlib
import copy
import functools
import hashlib
import json
import sys
from collections.abc import Callable, Generator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor
from tqdm import tqdm

from ssvm_torch import forking, ranks
from ssvm_torch.corpora.contents import content_hashes
from ssvm_torch.corpora.corpus import Utterance
from ssvm_torch.corpora.fingerprint import checksum, fingerprint
from ssvm_torch.corpora.shards import Shards
from ssvm_torch.corpora.store import Batches, Store, Work
from ssvm_torch.errors import InputError
from ssvm_torch.features import FrontEnd, HubEncoder, HubFrontEnd
from ssvm_torch.features.calling import inference, is_built_in
from ssvm_torch.features.framing import is_stateless, read_at_speeds, reads_as_usual
from ssvm_torch.features.placing import on_device
from ssvm_torch.formats.source import Source
from ssvm_torch.threads import in_parallel

_VERSION = 4

_CPU = torch.device("cpu")


class CachedFeatures:
    """`cached[i]` is the [T, F] features of `utterances[i]`, and `lengths[i]` is T.

    If `together`, every process of the run must make it, and its `derived`. They share the work.
    A built-in front end runs on `device`.
    """

    def __init__(
        self,
        utterances: Sequence[Utterance],
        front_end: FrontEnd,
        settings: Any,
        folder: Path,
        together: bool = False,
        device: torch.device = _CPU,
    ) -> None:
        if type(front_end) is HubFrontEnd:
            key = digest([_VERSION, pretrained_identity(front_end)])
        else:
            key = digest([_VERSION, settings, fingerprint(front_end)])
        self.path = folder / f"{type(front_end).__name__[:40]}-{key}.features"
        self.width = front_end.output_size
        self._keys = _keys(utterances, front_end, together)
        self._together = together
        self._transforms: Mapping[int, Tensor] = {}
        self._extract(utterances, front_end, device)

    @property
    def identity(self) -> str:
        """Stands for these frames of these utterances, in their order."""
        return digest([self.path.name, hashlib.sha256(b"".join(self._keys)).hexdigest()])

    def derived(self, identity: Any, width: int, work: Work) -> Self:
        """Other frames for the same utterances, in bfloat16.

        `identity` is plain data that holds all that they depend on, besides these features.
        """
        other = copy.copy(self)
        other.path = self.path.with_stem(f"frozen-{digest([self.path.name, identity])}")
        other.width = width
        other._keep(torch.bfloat16, work)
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
        frames = self._frames(index, first, end)
        if (transform := self._transforms.get(index)) is None:
            return frames
        return torch.addmm(transform[:, -1], frames, transform[:, :-1].T)

    def _extract(
        self, utterances: Sequence[Utterance], front_end: FrontEnd, device: torch.device
    ) -> None:
        self._keep(torch.float32, _extraction(utterances, front_end, device))

    def _keep(self, dtype: torch.dtype, work: Work) -> None:
        store = Store(Shards(self.path, self.width, dtype), self._keys, self._together)
        store.fill(work)
        self._frames: Callable[[int, int, int], Tensor] = store.read
        self.lengths = [store.length(i) for i in range(len(self._keys))]


class FreshFeatures(CachedFeatures):
    """The same features, computed on the CPU whenever they are read. The cache has their lengths.

    Finding those takes one pass over the corpus, which also meets a bad file before training does.
    """

    def _extract(
        self, utterances: Sequence[Utterance], front_end: FrontEnd, device: torch.device
    ) -> None:
        extraction = _extraction(utterances, front_end, device)

        def count(batches: Batches) -> Generator[list[Tensor], None, None]:
            with contextlib.closing(extraction.compute(batches)) as results:
                yield from ([torch.tensor([[len(x)]]) for x in batch] for batch in results)

        path = self.path.with_stem(f"lengths-{digest(self.path.name)}")
        store = Store(Shards(path, 1, torch.int64), self._keys, self._together)
        store.fill(Work(extraction.batches, count, [1] * len(utterances)))
        self.lengths = [int(store.read(i)) for i in range(len(utterances))]
        self._utterances = utterances
        self._front_end = copy.deepcopy(front_end).eval()  # a model may take its own to a GPU
        self._turn = contextlib.nullcontext() if is_stateless(front_end) else forking.Lock()
        self._frames = self._computed

    def _computed(self, index: int, first: int, end: int) -> Tensor:
        utterance = self._utterances[index]
        with self._turn, torch.no_grad():
            (frames,) = read_at_speeds(self._front_end, utterance.source, [utterance.speed])
        if len(frames) != self.lengths[index]:
            raise InputError(
                f"{utterance.source}: gave {self.lengths[index]} frames as the run began, "
                f"and now gives {len(frames)}"
            )
        return frames[first:end].float()


def _keys(utterances: Sequence[Utterance], front_end: FrontEnd, together: bool) -> list[bytes]:
    contents = content_hashes([u.audio for u in utterances], together)
    # A `read` of the user's own may look at the file's name, or at others beside it.
    placeless = is_built_in(front_end) or reads_as_usual(front_end)
    places = [u.audio.suffix if placeless else str(u.audio.resolve()) for u in utterances]
    parts = zip(utterances, contents, places, strict=True)
    return [bytes.fromhex(digest([*x, *u.source.part, float(u.speed)])) for u, *x in parts]


def _extraction(utterances: Sequence[Utterance], front_end: FrontEnd, device: torch.device) -> Work:
    """A batch is a recording at all its speeds, for which it is decoded once."""
    copies: dict[Source, list[int]] = {}
    for i, utterance in enumerate(utterances):
        copies.setdefault(utterance.source, []).append(i)

    def read(placed: FrontEnd, batch: list[int]) -> list[Tensor]:
        speeds = [utterances[i].speed for i in batch]
        return read_at_speeds(placed, utterances[batch[0]].source, speeds)

    def compute(batches: Batches) -> Generator[list[Tensor], None, None]:
        placed = on_device(front_end, device)
        each: Any = in_parallel if is_stateless(front_end) else map
        with inference(placed):
            results = each(functools.partial(read, placed), batches)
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
