"""The part of a layer that forbids transitions, first labels and last labels."""

import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor, nn

from ssvm_torch import torch_private
from ssvm_torch.scorers import initial
from ssvm_torch.spaces import checks

Allowed = Tensor | Sequence[Any] | None

_AXES = {"allowed": "CC", "allowed_start": "C", "allowed_end": "C"}
_LOOKS = 10  # training calls that look for -inf in the parameters


class Constrained(nn.Module):
    """Learned `transitions` [C, C], `start` and `end` [C], each under a bool buffer.

    They are masks, since -inf in a parameter turns to NaN under weight decay or averaging. They are
    not initialised but given, so they keep their values through `to_empty` and the meta device.
    `allowed_start` and `allowed_end` may be None, and are then absent from the state dict.
    """

    transitions: nn.Parameter
    start: nn.Parameter
    end: nn.Parameter
    allowed: Tensor
    allowed_start: Tensor | None
    allowed_end: Tensor | None
    _infinite: Mapping[str, Tensor] = MappingProxyType({})  # where a parameter was given -inf
    _looks = _LOOKS

    def __init__(
        self,
        num_labels: int,
        allowed: Allowed,
        allowed_start: Allowed,
        allowed_end: Allowed,
        device: initial.Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        size = checks.check_count("num_labels", num_labels)
        zeros = torch.zeros(size, size, device="cpu")
        initial.add_parameters(self, device, dtype, transitions=zeros, start=zeros[0], end=zeros[0])
        device = torch.empty(0, device=device).device
        if allowed is None:
            allowed = torch.ones(size, size, dtype=torch.bool, device="cpu")
        for name, given in zip(_AXES, (allowed, allowed_start, allowed_end), strict=True):
            if given is not None:
                given = initial.buffer(name, _checked(name, given, size), device)
            self.register_buffer(name, given)

    def reset_parameters(self) -> None:
        """Sets the learned scores to 0. The constraints stay as they are."""
        for scores in (self.transitions, self.start, self.end):
            nn.init.zeros_(scores)
        self._infinite = {}
        self._looks = _LOOKS

    def _keep_infinities(self) -> None:
        """A -inf that a parameter has as training begins is put back if it turns to NaN."""
        looking = self._looks and self.training and torch.is_grad_enabled()
        if torch.compiler.is_compiling() or not (looking or self._infinite):
            return
        if torch_private.transforming():
            return
        named = {k: x.data for k, x in self.named_parameters(recurse=False) if _has_values(x)}
        for name in named.keys() & self._infinite.keys():
            x = named[name]
            x.masked_fill_(self._infinite[name].to(x.device) & x.isnan(), -math.inf)
        if looking:
            masks = {k: x.isneginf() for k, x in named.items()}
            # Asking a GPU whether a mask is empty would make the host wait.
            self._infinite = {k: x for k, x in masks.items() if not x.is_cpu or x.any()}
            self._looks -= 1

    def _save_to_state_dict(self, *arguments: Any) -> None:
        if self._infinite:
            self._keep_infinities()
        super()._save_to_state_dict(*arguments)

    def _transitions(self) -> Tensor:
        self._keep_infinities()
        return self._under("allowed", self.transitions)

    def _ends(self) -> tuple[Tensor, Tensor]:
        return self._under("allowed_start", self.start), self._under("allowed_end", self.end)

    def _under(self, name: str, scores: Tensor) -> Tensor:
        if (allowed := getattr(self, name)) is None:
            return scores
        if not (scores.is_meta or initial.known(allowed)):
            raise RuntimeError(f"{name} {initial.LOST}")
        return torch.where(allowed, scores, -math.inf)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        given = {name: x for name in _AXES if (x := getattr(self, name, None)) is not None}
        # Those without values are held back, since they cannot be moved.
        for name, x in given.items():
            if not initial.known(x):
                setattr(self, name, None)
        try:
            super()._apply(fn, recurse)
        except Exception:
            for name, x in given.items():
                setattr(self, name, x)
            raise
        for name, x in given.items():
            if (moved := getattr(self, name)) is not x:
                device = x.device if moved is None else moved.device
                setattr(self, name, initial.buffer(name, x, device))
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Takes the constraints that the state has. A first or last that it lacks is kept."""
        self._infinite = {}
        self._looks = _LOOKS
        for name, axes in _AXES.items():
            own = getattr(self, name)
            key = prefix + name
            if key in state_dict and (own is None or not initial.known(own)):
                shape = [len(self.start)] * len(axes)
                setattr(self, name, torch.ones(shape, dtype=torch.bool, device=self.start.device))
            elif key not in state_dict and own is not None and name != "allowed":
                device = state_dict.get(prefix + "allowed", own).device
                state_dict[key] = initial.buffer(name, own, device)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in _AXES:  # a layer that an earlier release pickled has only the first
            if not hasattr(self, name):
                self.register_buffer(name, None)


def _has_values(x: Tensor) -> bool:
    """Whether it has values of its own, as one on the meta device or in a tracer has not."""
    return type(x) is nn.Parameter and not x.is_meta


def _checked(name: str, given: Any, size: int) -> Tensor:
    try:
        x = given if isinstance(given, Tensor) else torch.as_tensor(given, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor or nested lists of bools: {error}") from None
    if x.is_floating_point() or x.is_complex():
        raise TypeError(
            f"{name} must have dtype torch.bool, true where allowed, not {x.dtype}; "
            "for a mask of 0 and -inf, pass mask == 0"
        )
    checks.check_shape(name, x, _AXES[name], {"C": size})
    if x.dtype != torch.bool and not x.is_meta and (x != x.bool()).any():
        raise ValueError(f"{name} must hold only true and false, or 1 and 0")
    return x.bool()
