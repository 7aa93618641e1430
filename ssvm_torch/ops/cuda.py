"""The CUDA kernels, where they were compiled."""

import contextlib
import functools
import importlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

DEVICE = "cuda"
ROOM = 1 << 30  # bytes of workspace, beyond which a graph keeps fewer rows and recomputes the rest
MOST_ALIGNED = 1 << 26  # frames times tokens of a CTC alignment, which then takes 1 GB
obstacles: dict[torch.device, str] = {}  # why no kernel can launch there, once that is known
# As Dtype in common/arrays.h.
_DTYPES = [torch.float32, torch.float64, torch.int64, torch.bool, torch.float16, torch.bfloat16]


@functools.cache
def kernels() -> Any:
    """The extension module, or None if the package was built without it."""
    try:
        return importlib.import_module("ssvm_torch.ops._cuda")
    except ModuleNotFoundError:
        return None


def has_kernels(device: torch.device) -> bool:
    return device.type == DEVICE and kernels() is not None and device not in obstacles


def serves(search: str, query: str, groups: Sequence[Mapping[str, Tensor]]) -> bool:
    """`groups` are the scores, structure, directions, gradients and results."""
    scores, structure, *_, results = groups
    if not has_kernels(scores["emissions"].device):
        return False
    if search == "arcs" and ("times" in structure or not ("start" in scores or "end" in scores)):
        return False
    if search == "ctc" and query == "best" and "transcript" in structure:
        # The kernel keeps a table of frames times tokens, and the CPU's search does not.
        cells = scores["emissions"].shape[1] * structure["transcript"].shape[1]
        if cells > MOST_ALIGNED:
            return False
    one = results["totals"].shape[1:].numel() == 1
    return query in ("counts", "total", "covariance") or (query == "best" and one)


def placement(device: torch.device) -> tuple[int, int]:
    return device.index, torch.cuda.current_stream(device).cuda_stream


def run(search: str, query: str, groups: Sequence[Mapping[str, Tensor]], margin: float) -> None:
    """Enqueues the kernel on torch's current stream, or adds the device to `obstacles`.

    Torch's allocator reuses memory in the order of that stream, so the workspace and any
    contiguous copies may be dropped as soon as the launch has been made.
    """
    device = groups[0]["emissions"].device
    workspaces = []
    tensors = [
        (i, name, x.contiguous()) for i, group in enumerate(groups) for name, x in group.items()
    ]

    def allocate(size: int) -> int:
        workspaces.append(torch.empty(size, dtype=torch.uint8, device=device))
        return workspaces[-1].data_ptr()

    arrays = [
        (i, name, x.data_ptr(), _DTYPES.index(x.dtype), list(x.shape)) for i, name, x in tensors
    ]
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        place = placement(device)
        obstacle = kernels().search(search, query, arrays, margin, *place, ROOM, allocate)
    if obstacle:
        obstacles[device] = obstacle


@functools.cache
def warn_of_copies(device: torch.device) -> None:
    cause = (
        "n-best lists, samples, third derivatives, lattices, graphs with neither start nor end, "
        "and CTC alignments of many minutes have no CUDA kernel"
    )
    if device.type != DEVICE or kernels() is None:
        cause = f"this installation has no kernels for {device.type} (see `ssvm doctor`)"
    elif device in obstacles:
        cause = f"its kernels cannot launch on {device}: {obstacles[device]} (see `ssvm doctor`)"
    warnings.warn(f"ssvm_torch copies tensors to search them on the CPU: {cause}", stacklevel=2)
