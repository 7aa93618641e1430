"""Where an utterance's audio or features lie."""

from pathlib import Path
from typing import NamedTuple

from ssvm_torch.errors import valid_text


class Source(NamedTuple):
    """A file, or a part of one.

    Attributes:
        span: From and to, in seconds of audio or in rows of features.
        offset: The byte at which a matrix begins in a Kaldi archive.
    """

    path: Path
    span: tuple[float, float] | None = None
    offset: int | None = None

    def __str__(self) -> str:
        offset = "" if self.offset is None else f":{self.offset}"
        span = "" if self.span is None else " [{:g} to {:g}]".format(*self.span)
        return valid_text(f"{self.path}{offset}{span}")
