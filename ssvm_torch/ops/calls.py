"""Hands tensors to a native search."""

import functools
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from ssvm_torch.ops import native


@functools.cache
def _parse(layout: str) -> tuple[str, list[str], list[str]]:
    search, scores, structure = layout.split(":")
    return search, scores.split(","), structure.split(",")


def run_kernel(
    query: str,
    layout: str,
    scores: Sequence[Tensor],
    structure: Sequence[Tensor],
    margin: float,
    results: dict[str, Tensor],
    gradients: Sequence[Tensor] = (),
    directions: Sequence[Tensor] = (),
) -> None:
    """Calls the kernel, which fills `results` and `gradients`."""
    search, score_names, structure_names = _parse(layout)
    if not scores[0].is_cpu:
        _warn_of_copies(scores[0].device.type)
        inputs = [[x.cpu() for x in group] for group in (scores, structure, gradients, directions)]
        hosted = {name: x.cpu() for name, x in results.items()}
        run_kernel(query, layout, inputs[0], inputs[1], margin, hosted, inputs[2], inputs[3])
        for x, filled in zip(
            [*gradients, *results.values()], [*inputs[2], *hosted.values()], strict=True
        ):
            x.copy_(filled)
        return
    native.kernel(search)(
        query,
        _capsules(score_names, scores),
        _capsules(structure_names, structure),
        _capsules(score_names, directions),
        _capsules(score_names, gradients),
        _capsules(results, results.values()),
        margin,
        torch.get_num_threads(),
    )


def _capsules(names: Iterable[str], tensors: Iterable[Tensor]) -> dict[str, Any]:
    return {name: to_dlpack(x.contiguous()) for name, x in zip(names, tensors, strict=False)}


@functools.cache
def _warn_of_copies(device: str) -> None:
    warnings.warn(f"ssvm_torch searches {device} tensors on the CPU", stacklevel=2)
