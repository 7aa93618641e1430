"""A pretend GPU whose tensors have values, so that whole runs can use it.

A tensor is on it if its storage is flagged, and then reports the device cuda:0. A torch function
mode passes the flag on, and notes each call that CUDA would refuse. It does not see into a backward
pass. Its kernels are the CPU's.
"""

import collections
import contextlib
import sys
import traceback

import pytest
import torch
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.dlpack import to_dlpack

from ssvm_torch.ops import cuda, native
from ssvm_torch.training.run import fit, trainer

GPU = torch.device("cuda", 0)
_SEEN = {"device": GPU, "is_cuda": True, "is_cpu": False}
_MOVES = {"to", "cpu", "cuda", "type_as"}
_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
# These take tensors of any device, and their result lies with the first.
_TOLERANT = {"copy_", "_foreach_copy_", "view_as", "expand_as", "reshape_as", "module_load"}
_TOLERANT |= {"__set__", "__deepcopy__", "is_set_to", "_has_compatible_shallow_copy_type"}
_UNCHECKED = {"_parse_to", "device", "backward"}
_IN_PLACE_OPERATORS = {"__iadd__", "__isub__", "__imul__", "__itruediv__", "__iand__", "__ior__"}


def is_on_gpu(x):
    with torch._C.DisableTorchFunction():
        return x.layout == torch.strided and getattr(x.untyped_storage(), "pretends", False)


def _flag(x, value):
    if x.layout == torch.strided:
        x.untyped_storage().pretends = value


def _tensors(tree):
    return [x for x in tree_leaves(tree) if isinstance(x, Tensor)]


def _caller():
    for frame, line in traceback.walk_stack(None):
        if "ssvm_torch" in (name := frame.f_code.co_filename) or "weight_averaging" in name:
            return f"{name.rpartition('/')[2]}:{line}"
    return "elsewhere"


class PretendGpu(TorchFunctionMode):
    """`faults` lists what CUDA would refuse. `copies` counts those of more than one number, by the
    line that made them, and `searches` those that its kernels took."""

    def __init__(self):
        super().__init__()
        self.faults, self.copies, self.searches = set(), collections.Counter(), 0

    def refuse(self, what):
        self.faults.add(f"{what} at {_caller()}")

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if name in _UNCHECKED:
            return function(*args, **kwargs)
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in _MOVES:
            return self._move(function, args, kwargs)
        given = _tensors((args, kwargs))
        if kwargs.get("device") is not None:
            on_gpu = torch.device(kwargs["device"]).type == "cuda"
            kwargs["device"] = "cpu"
        else:
            on_gpu = any(map(is_on_gpu, given)) and self._check(name, args, kwargs, given)
        if on_gpu and kwargs.get("generator") is not None:
            self.refuse(f"{name} with the CPU's generator")
        result = function(*args, **kwargs)
        if not on_gpu:
            return result
        if any(result is x and not is_on_gpu(x) for x in given):
            result = result if name.endswith("_") else result.clone()
        for x in _tensors(result):
            if not any(x is y for y in given):
                _flag(x, True)
        return result

    def _attribute(self, getter, x):
        name, value = getattr(getter.__self__, "__name__", ""), getter(x)
        if name == "grad" and value is not None:
            _flag(value, is_on_gpu(x))
        return _SEEN.get(name, value) if is_on_gpu(x) else value

    def _move(self, function, args, kwargs):
        x, *rest = args
        name, there = function.__name__, is_on_gpu(x)
        for place in (*rest, kwargs.get("device")):
            if isinstance(place, Tensor):
                there = is_on_gpu(place)
            elif isinstance(place, (str, torch.device)):
                there = torch.device(place).type == "cuda"
        if name in ("cpu", "cuda"):
            there, result = name == "cuda", x
        else:
            rest = ["cpu" if isinstance(y, (str, torch.device)) else y for y in rest]
            result = function(x, *rest, **kwargs | dict.fromkeys(kwargs.keys() & {"device"}, "cpu"))
        if there != is_on_gpu(x):
            self.copies[_caller()] += x.numel() > 1
            result = x.clone() if result is x else result
        _flag(result, there)
        return result

    def _check(self, name, args, kwargs, given):
        """For a call that has a tensor of the GPU. Says whether its result lies there."""
        first = is_on_gpu(given[0])
        if name in ("numpy", "__array__") and not kwargs.get("force"):
            self.refuse("numpy")
        if name in _INDEXING:
            places, values = _tensors(args[1]), _tensors(args[2:3])
            if not first and any(x.dim() and is_on_gpu(x) for x in places):
                self.refuse("an index of the GPU into a tensor of the CPU")
            if any(x.dim() for x in places) and any(
                x.dim() and is_on_gpu(x) != first for x in values
            ):
                self.refuse("index_put across devices")
            return first
        if name in _TOLERANT:
            return first
        if name == "grad" or name.startswith(("_foreach", "_fused", "_group")):
            return True
        if any(x.dim() and not is_on_gpu(x) for x in given):
            self.refuse(f"{name} across devices")
        elif not first and (
            name in _IN_PLACE_OPERATORS or name.endswith("_") != name.endswith("__")
        ):
            self.refuse(f"{name} into a number of the CPU")
        return True

    def search(self, search, query, groups, margin):
        self.searches += 1
        if not all(map(is_on_gpu, _tensors(groups))):
            self.refuse("a tensor of the CPU in a CUDA kernel")
        with torch._C.DisableTorchFunction():
            native.kernel(search)(query, *groups, margin, 1, to_dlpack)

    def to_dlpack(self, x):
        if is_on_gpu(x) and torch._C._is_torch_function_mode_enabled():
            self.refuse("a tensor of the GPU in a kernel of the CPU")
        return to_dlpack(x)


class _OnPretendGpu(SingleDeviceStrategy):
    def model_to_device(self):
        self.model.to(GPU)

    def batch_to_device(self, batch, device=None, dataloader_idx=0):
        return super().batch_to_device(batch, GPU, dataloader_idx)


@contextlib.contextmanager
def installed(kernels=True):
    """Gives the mode, in which every run's epochs then take place."""
    gpu, run_epochs = PretendGpu(), fit.Fit.__call__

    def within_mode(self, module, data):
        with gpu:
            run_epochs(self, module, data)
        if any(map(is_on_gpu, module.state_dict().values())):
            gpu.refuse("a weight that training has left on the GPU")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cuda, "kernels", lambda: gpu if kernels else None)
        patch.setattr(cuda, "run", gpu.search)
        for name, module in list(sys.modules.items()):
            if name.startswith("ssvm_torch") and "to_dlpack" in vars(module):
                patch.setattr(module, "to_dlpack", gpu.to_dlpack)
        patch.setattr(trainer, "_strategy", lambda _: _OnPretendGpu("cpu"))
        patch.setattr(fit.Fit, "__call__", within_mode)
        patch.setattr(torch.cuda, "current_device", lambda: 0)
        patch.setattr(torch.cuda, "get_rng_state", lambda _: torch.zeros(1))
        patch.setattr(torch.cuda, "set_rng_state", lambda *_: None)
        yield gpu
