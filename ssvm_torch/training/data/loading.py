"""The loader of a run's batches. It can go on within an epoch, and may have worker processes."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset, Sampler

from ssvm_torch.errors import InputError


class Loader(DataLoader):
    """`sampler` gives an index into `batches` for each whole batch."""

    def __init__(self, batches: Dataset, sampler: Sampler, workers: int) -> None:
        self.batches = batches
        super().__init__(
            _Reporting(batches),
            batch_size=None,
            sampler=_Resumable(sampler),
            collate_fn=lambda x: x,
            num_workers=workers,
            multiprocessing_context="fork" if workers else None,  # they need the run's ranks
        )

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        """On resuming, Lightning calls this before it sets the epoch, so the work starts later."""
        seed = int(torch.empty((), dtype=torch.int64).random_())  # torch's own loader draws now
        self.generator = torch.Generator().manual_seed(seed)
        return self._batches()

    def _batches(self) -> Iterator[Any]:
        for batch in super().__iter__():
            if isinstance(batch, InputError):
                raise batch
            yield batch


class _Reporting(Dataset):
    """Hands over bad input as it is. Torch would put a worker's traceback into the message."""

    def __init__(self, batches: Dataset) -> None:
        self.batches = batches

    def __getitem__(self, index: Any) -> Any:
        try:
            return self.batches[index]
        except (InputError, OSError) as error:
            return InputError.of(error)


class _Resumable(Sampler):
    """Leaves the batches that are `done` out of the next epoch."""

    def __init__(self, sampler: Any) -> None:
        self.sampler = sampler
        self.done = 0

    def set_epoch(self, epoch: int) -> None:
        self.sampler.set_epoch(epoch)

    def __len__(self) -> int:
        return len(self.sampler)

    def __iter__(self) -> Iterator[Any]:
        """A generator, since a loader with workers calls this twice, and uses only the second."""
        done = self.done
        self.done = 0
        yield from itertools.islice(self.sampler, done, None)
