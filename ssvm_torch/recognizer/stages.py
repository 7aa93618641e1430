"""Builds and calls encoders and scorers, and holds them to their contracts.

A part with a stride of s gives one frame for every s that it takes. Each sequence is first extended
to a multiple of s with copies of its last frame. So it does not matter whether the part rounds its
output's length up or down: T frames always give ceil(T / s), whatever else is in the batch.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch.errors import InputError
from ssvm_torch.features import BoundaryFrames, SegmentPooling, calling
from ssvm_torch.features.maps import frames_at
from ssvm_torch.features.strides import PROBED, declared_stride, stride_of, strided
from ssvm_torch.recognizer.parts import build

_CALL = "forward(frames, lengths) takes floats [B, T, input_size] and lengths [B], and returns"
_RATE = "It may give T / stride frames for a whole number stride; pad any convolution to that end"
_ENCODER = f"An encoder's {_CALL} one tensor of floats [B, T, output_size]. {_RATE}"
_SCORER = (
    f"A scorer's {_CALL} floats [B, T, num_labels], or for segments [B, T, max_duration, "
    f"num_labels] or SegmentScores. {_RATE}"
)


@dataclass(frozen=True)
class Stage:
    """How an encoder or a scorer is called, and what it must return.

    It does not hold the module, whose weights are stored under the names that its owner gives.

    Attributes:
        key: The part's place in the config.
        size: Its output's last axis, if that is known.
        stride: The input frames for each output frame.
        max_duration: The model's, if it has segments.
    """

    key: str
    size: int | None
    is_scorer: bool = False
    stride: int = 1
    max_duration: int | None = None

    def __call__(self, part: nn.Module, x: Tensor, lengths: Tensor) -> Any:
        if isinstance(part, Pipeline):
            return part(x, lengths)
        if calling.is_built_in(part):
            weight = next(part.parameters(), x)  # a user's encoder may have given doubles
            output = part(x.to(weight.dtype) if x.dtype == torch.float64 else x, lengths)
            self._checked(part, x, output)
            return output
        width = strided(x.shape[1], self.stride)
        x, lengths = _extended(x, lengths, self.stride)
        outputs = self._checked(part, x, self._call(part, x, lengths))
        if not part.training:  # in training this would wait for the device, and the loss tells
            for y in outputs:
                rows = zip(y, (lengths // self.stride).tolist(), strict=True)
                if any((row[:n] if y.dim() == 3 else row[:n, 0]).isnan().any() for row, n in rows):
                    raise self.broken(part, "returned NaN")
        outputs = tuple(y[:, :width] for y in outputs)
        return outputs if self.is_scorer else outputs[0]

    def measured(self, part: nn.Module, shape: tuple[int, ...]) -> tuple["Stage", tuple[int, ...]]:
        """Tries a part on frames of this shape. Gives its stage, and the shape of its frames."""
        if calling.is_built_in(part) and self.size is not None:
            segments = isinstance(part, (SegmentPooling, BoundaryFrames))
            stage = dataclasses.replace(self, stride=getattr(part, "stride", 1))
            return stage, (*((part.max_duration,) if segments else shape[:-1]), self.size)
        declared = declared_stride(part)
        count = math.lcm(PROBED, declared or 1)
        with calling.probing(part):
            x = torch.rand(2, count, *shape)
            y = self._tensors(part, x, self._call(part, x, torch.tensor([count, count])))[0]
            stride = stride_of(count, y.shape[1], declared)
            if y.shape[0] != 2 or (y.shape[-1] == count and self.size not in (None, count)):
                stride = 1  # the axes are in another order, which the next call reports
            stage = dataclasses.replace(self, size=self.size or y.shape[-1], stride=stride)
            for length in (count, count // 2 + stride):  # the rate must not depend on the length
                x, lengths = _extended(x[:, :length], torch.tensor([length, length // 2]), stride)
                stage._checked(part, x, self._call(part, x, lengths))
        return stage, tuple(y.shape[2:])

    def broken(self, part: nn.Module, problem: str) -> InputError:
        contract = _SCORER if self.is_scorer else _ENCODER
        return InputError(f"{self.key}: {calling.class_path(part)} {problem}. {contract}")

    def _call(self, part: nn.Module, x: Tensor, lengths: Tensor) -> Any:
        given = f"was given {list(x.shape)}, and"
        with calling.reporting(lambda problem: self.broken(part, f"{given} {problem}")):
            return calling.with_lengths(part, x, lengths)

    def _tensors(self, part: nn.Module, x: Tensor, output: Any) -> tuple[Tensor, ...]:
        several = self.is_scorer and isinstance(output, (tuple, list)) and 1 <= len(output) <= 3
        outputs = tuple(output) if several else (output,)
        if len(outputs) == 2 and isinstance(outputs[1], Tensor) and outputs[1].dim() == 1:
            outputs = outputs[:1]  # its own lengths, as a Lightning module takes; the stride tells
        for y in outputs:
            if not (isinstance(y, Tensor) and y.is_floating_point() and y.dim() in (3, 4)):
                raise self._mismatch(part, x, output, "")
        return outputs

    def _checked(self, part: nn.Module, x: Tensor, output: Any) -> tuple[Tensor, ...]:
        outputs = self._tensors(part, x, output)
        for y in outputs:
            durations = list(y.shape[2:-1])
            if self.is_scorer and durations and self.max_duration:
                durations = [self.max_duration]
            wanted = [
                len(x),
                strided(x.shape[1], self.stride),
                *durations,
                self.size or y.shape[-1],
            ]
            if list(y.shape) != wanted:
                raise self._mismatch(part, x, output, f", not {wanted}")
        return outputs

    def _mismatch(self, part: nn.Module, x: Tensor, output: Any, wanted: str) -> InputError:
        returned = calling.describe_value(output)
        return self.broken(part, f"was given {list(x.shape)}, and returned {returned}{wanted}")


def _extended(x: Tensor, lengths: Tensor, stride: int) -> tuple[Tensor, Tensor]:
    """Each sequence as a positive multiple of `stride` frames. The padding after it is 0."""
    whole = strided(lengths.clamp_min(1), stride) * stride
    if extra := strided(max(x.shape[1], 1), stride) * stride - x.shape[1]:
        x = torch.cat([x, x.new_zeros(len(x), extra, *x.shape[2:])], 1)
    if stride > 1:
        (x,) = frames_at(x, [0], lengths)
        inside = (torch.arange(x.shape[1], device=whole.device) < whole[:, None]).to(x.device)
        x = torch.where(inside.view(*inside.shape, *[1] * (x.dim() - 2)), x, 0)
    return x, whole


def plain_call(stage: Stage, part: nn.Module, x: Tensor) -> Tensor:
    """A part's frames for a batch without padding. Nothing is checked, so it can be exported."""
    if calling.is_built_in(part):
        return part(x, None)
    width = strided(x.shape[1], stage.stride)
    extended = x[:, torch.arange(width * stage.stride).clamp_max(x.shape[1] - 1)]
    output = calling.with_lengths(part, extended, full_lengths(extended, None))
    return stage._tensors(part, x, output)[0][:, :width]


def total_context(parts: Iterable[tuple[Any, Stage]]) -> int | None:
    """The input frames on either side that parts in turn look at. None if one does not say."""
    total, stride = 0, 1
    for part, stage in parts:
        if not isinstance(context := getattr(part, "context", None), int):
            return None
        total = total + context * stride
        stride = stride * stage.stride
    return total


class Pipeline(nn.ModuleList):
    """Encoders that are applied in turn."""

    def __init__(self, parts: list[nn.Module], stages: list[Stage]) -> None:
        super().__init__(parts)
        self.stages, self.output_size = stages, stages[-1].size
        self.context = total_context(zip(parts, stages, strict=True))

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        lengths = full_lengths(x, lengths)
        for part, stage in zip(self, self.stages, strict=True):
            x = stage(part, x, lengths)
            lengths = strided(lengths, stage.stride)
        return x


def full_lengths(x: Tensor, lengths: Tensor | None) -> Tensor:
    """`lengths`, or without any, those of a batch that has no padding."""
    return torch.full((len(x),), x.shape[1]) if lengths is None else torch.as_tensor(lengths)


def build_encoder(
    key: str, spec: Any, trusted: bool, shape: tuple[int, ...], max_duration: int | None
) -> tuple[nn.Module | None, Stage, tuple[int, ...]]:
    """The encoder of frames of this shape, if any; its stage; and the shape of what it gives."""
    if spec is None:
        return None, Stage(key, shape[-1]), shape
    if isinstance(spec, list) and spec:
        parts = list[Any]()
        stages = []
        for i, inner in enumerate(spec):
            part, stage, shape = build_encoder(
                f"{key}.{i}", inner or {}, trusted, shape, max_duration
            )
            parts.append(part)
            stages.append(stage)
        stride = math.prod(x.stride for x in stages)
        return Pipeline(parts, stages), Stage(key, shape[-1], stride=stride), shape
    part = build(key, spec, trusted, input_size=shape[-1], max_duration=max_duration)
    return part, *Stage(key, getattr(part, "output_size", None)).measured(part, shape)


def build_scorer(
    model: Mapping[str, Any], trusted: bool, shape: tuple[int, ...], num_labels: int
) -> tuple[Any, Stage]:
    """The scorer in a model's settings, for frames of this shape, and its stage."""
    key = "model.scorer"
    longest = model.get("max_duration")
    sizes = {"input_size": shape[-1], "num_labels": num_labels, "max_duration": longest}
    part = build(key, model.get("scorer"), trusted, **sizes)
    return part, Stage(key, num_labels, True, max_duration=longest).measured(part, shape)[0]


def build_table(key: str, spec: Any, trusted: bool, **sizes: int) -> Any:
    """A module whose `forward()` gives the scores of durations [D, C] or of transitions [C, C]."""
    part = build(key, spec, trusted, **sizes)
    wanted = [sizes.get("max_duration", sizes["num_labels"]), sizes["num_labels"]]

    def broken(problem: str) -> InputError:
        contract = f"Its forward() takes no arguments, and returns floats {wanted}"
        return InputError(f"{key}: {calling.class_path(part)} {problem}. {contract}")

    if not calling.is_built_in(part):
        with calling.probing(part), calling.reporting(broken):
            table = part()
        if not isinstance(table, Tensor) or list(table.shape) != wanted:
            raise broken(f"returned {calling.describe_value(table)}")
    return part
