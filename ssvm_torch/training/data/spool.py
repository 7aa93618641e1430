"""Results that are gone through many times, and may be too many for memory."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Generic, TypeVar

from ssvm_torch.files import naming_errors

X = TypeVar("X")

_IN_MEMORY = 1 << 26  # bytes, beyond which they go to a file that has no name


class Spool(Generic[X]):
    """It can serve one loop at a time."""

    def __init__(self, file: IO[bytes], count: int) -> None:
        self._file, self._count = file, count

    def __iter__(self) -> Iterator[X]:
        self._file.seek(0)
        return (pickle.load(self._file) for _ in range(self._count))


@contextmanager
def spooled(items: Iterable[X]) -> Iterator[Spool[X]]:
    with tempfile.SpooledTemporaryFile(_IN_MEMORY) as file:
        count = 0
        for item in items:
            with naming_errors(Path(tempfile.gettempdir())):
                pickle.dump(item, file)
            count += 1
        yield Spool(file, count)
