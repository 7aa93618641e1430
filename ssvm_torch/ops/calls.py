"""Hands tensors to a native search, on their device if it has a kernel and else on the CPU."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from ssvm_torch.ops import cuda, native


@functools.cache
def parse_layout(layout: str) -> tuple[str, list[str], list[str]]:
    search, scores, structure = layout.split(":")
    return search, scores.split(","), structure.split(",")


def on_host(x: Tensor) -> bool:
    """Says whether searches over a tensor run in the CPU kernels, with no copy.

    Args:
        x: A score tensor.

    Returns:
        True for a tensor on the CPU, unless the tests are emulating the CUDA kernels there.

    Example:
        >>> import torch
        >>> from ssvm_torch.ops import on_host
        >>> on_host(torch.zeros(1, 3, 2))
        True
    """
    return x.is_cpu and cuda.DEVICE != "cpu"


def run_kernel(
    query: str,
    layout: str,
    scores: Sequence[Tensor],
    structure: Sequence[Tensor],
    margin: float,
    results: dict[str, Tensor],
    gradients: dict[str, Tensor] | None = None,
    directions: dict[str, Tensor] | None = None,
) -> None:
    """Calls the kernel, which fills `results`, and `gradients` for the scores that it names."""
    search, score_names, structure_names = parse_layout(layout)
    groups = [
        dict(zip(score_names, scores, strict=True)),
        dict(zip(structure_names, structure, strict=True)),
        directions or {},
        gradients or {},
        results,
    ]
    if on_host(scores[0]):
        return run_on_host(search, query, groups, margin)
    if cuda.serves(search, query, groups):
        cuda.run(search, query, groups, margin)
        if scores[0].device not in cuda.obstacles:
            return
    cuda.warn_of_copies(scores[0].device)
    copies = [{name: x.cpu() for name, x in group.items()} for group in groups]
    run_on_host(search, query, copies, margin)
    for group, filled in zip(groups[3:], copies[3:], strict=True):
        for name in group.keys() - {"seeds"} - (results.keys() if query == "counts" else set()):
            group[name].copy_(filled[name])


def run_on_host(search: str, query: str, groups: list[dict[str, Tensor]], margin: float) -> None:
    native.kernel(search)(query, *groups, margin, torch.get_num_threads(), to_dlpack)
