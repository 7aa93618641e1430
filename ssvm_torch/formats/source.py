"""Where an utterance's audio or features lie."""

from pathlib import Path
from typing import Any, NamedTuple, Self

from ssvm_torch.errors import valid_text


class _Fields(NamedTuple):
    path: Path
    span: tuple[float, float] | None = None
    offset: int | None = None


class Source(_Fields):
    """A file, or a part of one. Programs unpack it as three fields, so `channel` is not one.

    Attributes:
        span: From and to, in seconds of audio or in rows of features.
        offset: The byte at which a matrix begins in a Kaldi archive.
        channel: The one channel to read, from 0. None is the mean of all.
    """

    channel: int | None = None

    def on_channel(self, channel: int | None) -> Self:
        source = type(self)(*self)
        source.channel = channel
        return source

    @property
    def part(self) -> tuple[Any, ...]:
        """All but the path, for the key of a cache."""
        return self[1:] if self.channel is None else (*self[1:], self.channel)

    def _replace(self, **fields: Any) -> Self:
        return super()._replace(**fields).on_channel(self.channel)

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and self.channel == getattr(other, "channel", None)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return super().__hash__()

    def __str__(self) -> str:
        offset = "" if self.offset is None else f":{self.offset}"
        span = "" if self.span is None else " [{:g} to {:g}]".format(*self.span)
        channel = "" if self.channel is None else f" [channel {self.channel}]"
        return valid_text(f"{self.path}{offset}{span}{channel}")
