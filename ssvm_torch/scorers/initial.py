"""Parameters and buffers that keep their initial values while they are on the meta device.

transformers' `from_pretrained` builds a model there, gives each tensor that the checkpoint lacks
memory with `torch.empty_like`, and initialises only the modules that it knows. It calls nothing of
ours. So on the meta device these tensors answer `empty_like` with their initial values.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ssvm_torch import torch_private

Device = torch.device | str | int | None

LOST = (
    "was made on the meta device, where a tensor has no values, and no checkpoint supplied them. "
    "transformers' from_pretrained runs __init__ on that device: make the tensor with "
    'device="cpu"'
)


class _Meta(Tensor):
    initial: Tensor | str  # on the CPU; or, if the values were never known, the tensor's name

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = Tensor.__torch_function__(func, (), args, kwargs)  # as for plain tensors
        initial = getattr(args[0], "initial", None) if args else None
        if initial is None or func not in (torch.empty_like, Tensor.detach):
            return result
        if result.is_meta:
            return _remembering(result, initial)
        if isinstance(initial, str):
            raise RuntimeError(f"{initial} {LOST}")
        return result.copy_(initial)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return memo.setdefault(id(self), torch.empty_like(self))


class _MetaParameter(_Meta, nn.Parameter):
    def __new__(cls, data: Tensor, requires_grad: bool = True, initial: Any = None) -> Any:
        if initial is None:  # a loader is making the real parameter, of the old one's type
            return nn.Parameter(data, requires_grad)
        made = torch_private.make_subclass(cls, data, requires_grad)
        made.initial = initial
        return made

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return memo.setdefault(
            id(self), _MetaParameter(self.data.clone(), self.requires_grad, self.initial)
        )


def add_parameters(
    module: nn.Module, device: Device, dtype: torch.dtype | None, **initial: Tensor
) -> None:
    """Registers parameters by name. Their initial values are on the CPU."""
    if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise TypeError(f"dtype must be a floating-point dtype, not {dtype!r}")
    for name, values in initial.items():
        data = torch.empty(values.shape, device=device, dtype=dtype).copy_(values)
        module.register_parameter(name, nn.Parameter(data))
        # accelerate, and transformers before version 5, move it there while it is registered.
        if (registered := getattr(module, name)).is_meta:
            remembering = _MetaParameter(registered.data, True, values)
            torch_private.replace_parameter(module, name, remembering)


def buffer(name: str, values: Tensor, device: torch.device) -> Tensor:
    """A copy of `values` on a device. If they are unknown, it stays on the meta device."""
    values = getattr(values, "initial", values) if values.is_meta and known(values) else values
    if not values.is_meta and device.type != "meta":
        return values.to(device, copy=True)
    data = torch.empty(values.shape, dtype=values.dtype, device="meta")
    return _remembering(data, name if values.is_meta else values.to("cpu", copy=True))


def known(x: Tensor) -> bool:
    return not x.is_meta or isinstance(getattr(x, "initial", None), Tensor)


def _remembering(data: Tensor, initial: Tensor | str) -> Tensor:
    made = torch_private.make_subclass(_Meta, data)
    made.initial = initial
    return made
