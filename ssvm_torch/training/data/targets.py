"""The references of a training set. They are kept packed, as runs of equal labels.

So their memory grows with the phones that are spoken, and not with the frames.
"""

import dataclasses
from collections.abc import Iterator, MutableMapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ssvm_torch.packing import pack, unpack


class AlignedPhones(NamedTuple):
    """The phones of an utterance's forced alignment, with its silences."""

    phones: Tensor  # [N], numbered as in the model's `compiler.phones`
    labels: Tensor  # [N, K], the scorer's label for each HMM state; garbage is `tying.size`
    ends: Tensor  # [N], in frames of features, whatever the model's stride


@dataclass(frozen=True)
class Target:
    """The reference of one utterance, in a model's own indices and at its frame rate.

    Attributes:
        frames: [T], a state for each frame; negative where unknown.
        starts: [T] bool, where segments begin.
        transcript: [U]. If there is one, it is the reference, and `frames` only an estimate.
        components: [T], the mixture components that are held fixed, if any.
        stride: The frames of features for each of these frames.
        phones: A word model's alignment, from which chunks take their references.
        transform: [E, E + 1], its speaker's, for the encoded frames in speaker-adaptive training.
    """

    frames: Tensor
    starts: Tensor
    transcript: Tensor | None = None
    components: Tensor | None = None
    stride: int = 1
    phones: AlignedPhones | None = None
    transform: Tensor | None = None


class _Packed(NamedTuple):
    frames: bytes
    starts: bytes
    transcript: bytes | None
    components: bytes | None
    stride: int
    phones: tuple[bytes, ...] | None
    transform: Tensor | None


class Targets(MutableMapping[int, Target]):
    """By the utterances' indices. Each is unpacked when it is asked for."""

    def __init__(self) -> None:
        self._packed: dict[int, _Packed] = {}

    def __setitem__(self, index: int, x: Target) -> None:
        self._packed[index] = _Packed(
            pack(x.frames),
            pack(x.starts),
            None if x.transcript is None else pack(x.transcript),
            None if x.components is None else pack(x.components),
            x.stride,
            x.phones and tuple(pack(part.flatten()) for part in x.phones),
            x.transform,
        )

    def __getitem__(self, index: int) -> Target:
        x = self._packed[index]
        aligned = None
        if x.phones is not None:
            phones, labels, ends = map(unpack, x.phones)
            aligned = AlignedPhones(phones, labels.view(len(phones), -1), ends)
        return Target(
            unpack(x.frames),
            unpack(x.starts),
            None if x.transcript is None else unpack(x.transcript),
            None if x.components is None else unpack(x.components),
            x.stride,
            aligned,
            x.transform,
        )

    def __delitem__(self, index: int) -> None:
        del self._packed[index]

    def __iter__(self) -> Iterator[int]:
        return iter(self._packed)

    def __len__(self) -> int:
        return len(self._packed)

    def change(self, index: int, **fields: Any) -> None:
        self[index] = dataclasses.replace(self[index], **fields)
