"""What a file holds, as a hash, and a stamp that changes with it but is quicker to take."""

import functools
import hashlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from ssvm_torch import ranks
from ssvm_torch.threads import in_parallel

Stamp = tuple[str, int, int, int]

_known: dict[Stamp, str] = {}


def content_hashes(paths: Sequence[Path], together: bool = False) -> list[str]:
    """A process reads each file once. If `together`, all processes call this, and share that."""
    wanted = stamps(paths)
    distinct = list({stamp: i for i, stamp in enumerate(wanted)}.values())
    own = ranks.own(distinct) if together else distinct

    def find(i: int) -> tuple[int, str]:
        return i, _known.get(wanted[i]) or _hash(paths[i])

    with ranks.in_step(together):
        found = dict(in_parallel(find, own))
    found = ranks.merged(found) if together else found
    _known.update({wanted[i]: x for i, x in found.items()})
    # Links can make two paths one file on one machine, and not on another.
    return [_known.get(stamp) or _hash(path) for stamp, path in zip(wanted, paths, strict=True)]


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def stamps(paths: Iterable[Path]) -> list[Stamp]:
    return list(map(functools.cache(_stamp), paths))


def _stamp(path: Path) -> Stamp:
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns
