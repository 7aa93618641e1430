"""Named tensors for each utterance of a split, which the cache keeps and gives out one by one."""

from collections.abc import Callable, Generator, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from ssvm_torch.corpora.shards import Shards
from ssvm_torch.corpora.store import Batches, Store, Work
from ssvm_torch.training.data.examples import Examples

X = TypeVar("X")
Record = dict[str, Tensor]  # what is stored for an utterance
_Compute = Callable[[Batches], Iterator[list[Record]]]


class Records(Mapping[int, X]):
    """A folder of the cache, by the utterances' indices. Every process must make and fill it."""

    def __init__(self, folder: Path, examples: Examples, convert: Callable[[Record], X]) -> None:
        self._places = {i: place for place, i in enumerate(examples.used)}
        keys = [i.to_bytes(16) for i in examples.used]
        self.store = Store(Shards(folder, 1, torch.uint8), keys, together=True)
        self._convert = convert

    def fill(self, batches: Batches, compute: _Compute) -> None:
        indices = list(self._places)

        def encoded(some: Batches) -> Generator[list[Tensor], None, None]:
            for records in compute([[indices[x] for x in batch] for batch in some]):
                apart = ({k: x.clone().contiguous() for k, x in y.items()} for y in records)
                yield [as_tensor(safetensors.torch.save(x)) for x in apart]

        places = [[self._places[i] for i in batch] for batch in batches]
        self.store.fill(Work(places, encoded, [0] * len(indices)))

    def record(self, index: int) -> Record:
        return safetensors.torch.load(self.store.read(self._places[index]).numpy().tobytes())

    def __getitem__(self, index: int) -> X:
        return self._convert(self.record(index))

    def __iter__(self) -> Iterator[int]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def as_tensor(data: bytes) -> Tensor:
    return torch.from_numpy(np.frombuffer(data, np.uint8).copy())
