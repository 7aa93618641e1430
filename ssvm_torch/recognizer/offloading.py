"""Runs a recogniser's network on another device, while the CPU reads audio and searches.

Threads that each have a recording ask for its scores. While the device is busy their requests
gather, and the next thread to get the device computes them as one batch.
"""

import itertools
import logging
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from ssvm_torch import forking
from ssvm_torch.errors import InputError
from ssvm_torch.features import HubFrontEnd, Pretrained
from ssvm_torch.features.strides import strided
from ssvm_torch.recognizer.stages import Stage
from ssvm_torch.scorers import GaussianMixture

log = logging.getLogger(__name__)

_BATCH_FRAMES = 12_000  # with the padding; a longer recording goes alone


@dataclass(eq=False)
class _Request:
    part: nn.Module
    frames: Tensor  # [T, F]
    answer: Any = None


_waiting: list[_Request] = []
_QUEUE = forking.Lock()
_DEVICE = forking.Lock()


def usable_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"device: must be such as cpu, cuda or cuda:1, not {name!r}") from None
    try:
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"device: torch cannot use {device} here; see `ssvm doctor`") from None
    return device


def offload(model: Any, device: torch.device) -> None:
    """Moves the networks. Gaussians stay, since a search computes only those that it needs."""
    parts = [model.front_end] if isinstance(model.front_end, (Pretrained, HubFrontEnd)) else []
    if not isinstance(model.scorer, GaussianMixture):
        parts += [x for x in (model.encoder, model.scorer) if x is not None]
    if not parts:
        log.warning("This model scores with Gaussians, so it runs on the CPU and not on %s", device)
    for part in parts:
        part.to(device)


def call(stage: Stage, part: nn.Module, x: Tensor, lengths: Tensor) -> Any:
    """`stage(part, x, lengths)`. Frames of the CPU go to the part's device, and come back."""
    weight = next(itertools.chain(part.parameters(), part.buffers()), x) if x.is_cpu else x
    if weight.device == x.device:
        return stage(part, x, lengths)
    if len(x) == 1 and 0 < x.shape[1] == lengths[0] and not torch.is_grad_enabled():
        return _in_a_batch(stage, _Request(part, x[0]), weight.device)
    return _call_on(weight.device, stage, part, x, lengths)


def _call_on(
    device: torch.device, stage: Stage, part: nn.Module, x: Tensor, lengths: Tensor
) -> Any:
    output = stage(part, x.to(device), lengths)
    return output.cpu() if isinstance(output, Tensor) else tuple(y.cpu() for y in output)


def _in_a_batch(stage: Stage, own: _Request, device: torch.device) -> Any:
    """If a batch fails, the others in it still wait, and so each then tries for itself."""
    with _QUEUE:
        _waiting.append(own)
    try:
        with _DEVICE:
            if own.answer is None:
                _answer(stage, _batch_around(own), device)
        return own.answer
    finally:
        with _QUEUE:
            _waiting.remove(own)


def _batch_around(own: _Request) -> list[_Request]:
    with _QUEUE:
        others = [x for x in _waiting if x.part is own.part and x is not own and x.answer is None]
    batch = [own]
    for other in others:
        if (len(batch) + 1) * max(len(x.frames) for x in (*batch, other)) <= _BATCH_FRAMES:
            batch.append(other)
    return batch


def _answer(stage: Stage, batch: list[_Request], device: torch.device) -> None:
    frames = pad_sequence([x.frames for x in batch], batch_first=True)
    lengths = torch.tensor([len(x.frames) for x in batch])
    output = _call_on(device, stage, batch[0].part, frames, lengths)
    for i, request in enumerate(batch):
        row = slice(i, i + 1), slice(strided(len(request.frames), stage.stride))
        request.answer = (
            output[row] if isinstance(output, Tensor) else tuple(y[row] for y in output)
        )
