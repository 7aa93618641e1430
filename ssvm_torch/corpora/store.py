"""What is computed for each utterance, kept in shards. The processes of a run share the work."""

import contextlib
import shutil
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from ssvm_torch import ranks
from ssvm_torch.corpora.shards import Shards
from ssvm_torch.errors import InputError

Batches = list[list[int]]


class Work(NamedTuple):
    """How to compute frames. A batch is always computed whole, so that it is rounded alike."""

    batches: Batches  # of all the utterances
    compute: Callable[[Batches], Generator[list[Tensor], None, None]]  # for some of the batches
    lengths: Sequence[float]  # about how many frames each utterance will have


class Store:
    """The entries of some keys, by their places among those. `fill` must come before any reading.

    If `together`, every process of the run must make it, and call `is_full` and `fill`.
    """

    def __init__(self, shards: Shards, keys: Sequence[bytes], together: bool) -> None:
        self.shards, self.keys, self.together = shards, keys, together
        with ranks.in_step(together):
            shards.check(shards.find(ranks.own(keys) if together else keys).values())
        self._found = shards.find(keys)

    def is_full(self) -> bool:
        """Whether every process finds every entry."""
        full = all(key in self._found for key in self.keys)
        return all(ranks.gather(full)) if self.together else full

    def fill(self, work: Work) -> None:
        """The machines may have one cache or one each. So what is missing is shared among all the
        processes, then among each machine's, and then each makes what it still lacks."""
        for share in ranks.shares() if self.together else [slice(None)]:
            if self.is_full():  # this also keeps any from writing while another looks
                return
            with ranks.in_step(self.together):
                self._check_room(work)
            with ranks.in_step(self.together):
                self._compute(work, list(filter(self._is_missing, work.batches))[share])
            self._found = self.shards.find(self.keys)
        if not self.is_full():
            raise InputError(f"{self.shards.folder}: has lost a file while it was being filled")

    def length(self, index: int) -> int:
        return self._found[self.keys[index]].length

    def read(self, index: int, first: int = 0, end: int | None = None) -> Tensor:
        place = self._found[self.keys[index]]
        return self.shards.read(place, first, place.length if end is None else end)

    def _is_missing(self, batch: list[int]) -> bool:
        return any(self.keys[i] not in self._found for i in batch)

    def _check_room(self, work: Work) -> None:
        lengths = dict(zip(self.keys, work.lengths, strict=True))
        frames = sum(x for key, x in lengths.items() if key not in self._found)
        needed, folder = frames * self.shards.frame_bytes, self.shards.folder
        existing = next(x for x in folder.absolute().parents if x.exists())
        if needed > (free := shutil.disk_usage(existing).free):
            raise InputError(
                f"{folder.parent}: the features need {needed / 1e9:.3g} GB more, but only "
                f"{free / 1e9:.3g} GB are free. See `ssvm cache`, or choose another data.cache_dir"
            )

    def _compute(self, work: Work, batches: Batches) -> None:
        stored = set(self._found)

        def entries(results: Iterator[list[Tensor]]) -> Iterator[tuple[bytes, Tensor]]:
            for batch, frames in zip(batches, results, strict=True):
                for i, x in zip(batch, frames, strict=True):
                    if self.keys[i] not in stored:
                        stored.add(self.keys[i])
                        yield self.keys[i], x

        if batches:
            with contextlib.closing(work.compute(batches)) as results:
                self.shards.add(entries(results))
