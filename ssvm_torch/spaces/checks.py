"""Argument checks for the search spaces and all above them. Each error names its argument."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard

import torch
from torch import Tensor

from ssvm_torch import torch_private

Lengths = Tensor | Sequence[int] | None


def check_shape(name: str, x: Tensor, axes: str, sizes: dict[str, int]) -> None:
    """Checks `x` against axes such as "BTC", and records in `sizes` those that it meets first."""
    shape = x.shape
    fits = len(shape) == len(axes) and tuple(map(sizes.setdefault, axes, shape)) == shape
    if not fits:
        known = ", ".join(f"{axis}={sizes[axis]}" for axis in dict.fromkeys(axes) if axis in sizes)
        raise ValueError(
            f"{name} must have shape [{', '.join(axes)}]{f' with {known}' if known else ''}, "
            f"but has {list(x.shape)}"
        )


def check_tensor(name: str, x: Any) -> Tensor:
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(x).__name__}")
    return x


def check_scores(
    given: Mapping[str, tuple[Tensor | None, str]], required: Sequence[str]
) -> tuple[dict[str, Tensor], dict[str, int]]:
    """Checks tensors against their axes, and returns them with the sizes of those axes.

    They come back in one dtype, which is at least float32.
    """
    sizes: dict[str, int] = {}
    scores: dict[str, Tensor] = {}
    dtype = torch.float32
    device = None
    for name, (x, axes) in given.items():
        if x is None and name not in required:
            continue
        x = check_tensor(name, x)
        if not x.is_floating_point():
            raise TypeError(f"{name} must have a floating-point dtype, not {x.dtype}")
        check_shape(name, x, axes, sizes)
        if sizes.get("C") == 0 or sizes.get("D") == 0:
            axis, meaning = ("C", "label") if sizes.get("C") == 0 else ("D", "duration")
            raise ValueError(f"{name} must cover at least one {meaning} ({axis} is 0)")
        if (device := device or x.device) != x.device:
            raise ValueError(
                f"{name} is on device {x.device}, but {next(iter(scores))} is on {device}"
            )
        if x.dtype == torch.float64:
            dtype = x.dtype
        scores[name] = x
    return {name: x if x.dtype == dtype else x.to(dtype) for name, x in scores.items()}, sizes


def check_indices(name: str, x: Any, axes: str, sizes: dict[str, int], like: Tensor) -> Tensor:
    """Returns `x` as int64 on the device of `like`, where it or the CPU must hold it already."""
    x = check_tensor(name, x)
    if x.is_floating_point() or x.is_complex() or x.dtype == torch.bool:
        raise TypeError(f"{name} must have an integer dtype, not {x.dtype}")
    check_shape(name, x, axes, sizes)
    if not x.is_cpu and x.device != like.device:
        raise ValueError(f"{name} is on device {x.device}, but the scores are on {like.device}")
    ready = x.dtype == torch.int64 and x.is_cpu == like.is_cpu  # even an idle `to` takes time
    return x if ready else x.to(like.device, torch.int64)


def are_usual_emissions(x: Any) -> bool:
    """Says quickly whether `x` is float32 [B, T, C] on the CPU, and so needs no check."""
    usual = type(x) is Tensor and x.dtype is torch.float32 and x.is_cpu
    return usual and x.dim() == 3 and x.shape[2] > 0


def are_frame_labels(x: Any, emissions: Tensor) -> TypeGuard[Tensor]:
    """Says quickly whether `x` is int64 [B, T] on the CPU, as `check_indices` would leave it."""
    return (
        type(x) is Tensor
        and x.dtype is torch.int64
        and x.is_cpu
        and (*x.shape, emissions.shape[2]) == emissions.shape
    )


def check_lengths(name: str, lengths: Lengths, width: int, like: Tensor) -> Tensor:
    batch = like.shape[0]
    if lengths is None:
        return like.new_full((batch,), width, dtype=torch.int64)
    if isinstance(lengths, (list, tuple)):
        lengths = torch.tensor(lengths) if lengths else torch.zeros(0, dtype=torch.int64)
    given = check_tensor(name, lengths)
    ready = given.dtype is torch.int64 and given.shape == (batch,) and given.is_cpu and like.is_cpu
    checked = given if ready else check_indices(name, given, "B", {"B": batch}, like)
    # The kernels check again. This one reports early, where looking at the values is free.
    if readable(given) and (values := sorted(torch_private.to_list(given))):
        for length in values[0], values[-1]:
            if not 0 <= length <= width:
                raise ValueError(f"{name} holds {length}, outside 0 to {width}")
    return checked


def check_integer(name: str, n: Any) -> int:
    if not isinstance(n, int) or isinstance(n, bool):
        raise TypeError(f"{name} must be an integer, not {type(n).__name__}")
    return n


def check_count(name: str, n: Any) -> int:
    if check_integer(name, n) < 1:
        raise ValueError(f"{name} must be at least 1, not {n}")
    return n


def check_amount(name: str, value: Any, zero: bool = False, whole: bool = False) -> Any:
    kind = numbers.Integral if whole else numbers.Real
    if not isinstance(value, kind) or not (0 < float(value) < math.inf or (zero and value == 0)):
        bound = "of at least 0" if zero else "above 0"
        noun = "whole number" if whole else "number"
        raise ValueError(f"{name} must be a {noun} {bound}, not {value!r}")
    return value


def check_choice(name: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be {' or '.join(choices)}, not {value!r}")
    return value


def check_factor(name: str, value: Any) -> Any:
    """For a margin or a slope: a number, or a tensor of one number or of one for each sequence."""
    if type(value) is not float and isinstance(value, Tensor):  # the first is quicker to ask
        if value.dim() > 1 or value.is_complex():
            raise ValueError(f"{name} must be one real number or [B], not {list(value.shape)}")
        for x in torch_private.to_list(value) if readable(value) else ():
            check_factor(name, x)
        return value
    if not isinstance(value, (float, numbers.Real)):
        raise TypeError(f"{name} must be a number or a tensor, not {type(value).__name__}")
    if not (value >= 0 and value < math.inf):  # type: ignore[operator]
        raise ValueError(f"{name} must be finite and not negative, but is {value}")
    return value if isinstance(value, float) else float(value)


def by_sequence(name: str, factor: Any, like: Tensor) -> Any:
    """A checked factor, in the form that multiplies `like` [B, ...] without changing its dtype."""
    if not isinstance(factor, Tensor):
        return factor
    if factor.numel() != 1:
        check_shape(name, factor, "B", {"B": like.shape[0]})
    return factor.to(like).reshape(-1, *[1] * (like.dim() - 1))


def traced(x: Tensor) -> bool:
    """Whether the compiler or a transform such as vmap stands between Python and the values."""
    return torch.compiler.is_compiling() or torch_private.is_transformed(x)


def readable(x: Tensor) -> bool:
    """Whether Python can look at the values for free."""
    return x.is_cpu and not traced(x)
