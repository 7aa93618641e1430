"""Runs a built-in front end on a GPU. Reading and resampling stay on the CPU."""

import copy
from typing import Any

import torch
from torch import Tensor

from ssvm_torch.features.framing import FrontEnd
from ssvm_torch.features.front_ends import LogMel, Mfcc
from ssvm_torch.features.hub.front_end import HubFrontEnd
from ssvm_torch.features.pretrained import Pretrained


def on_device(front_end: FrontEnd, device: torch.device) -> FrontEnd:
    """A copy that works there, or else the front end itself. A user's own may not be able to."""
    if device.type == "cpu":
        return front_end
    if type(front_end) in (HubFrontEnd, Pretrained):  # they move their own input
        return copy.deepcopy(front_end).to(device)
    if type(front_end) not in (Mfcc, LogMel):
        return front_end

    def analyse(samples: Tensor, **framing: Any) -> Tensor:
        return front_end.analyse(samples.to(device), **framing).cpu()

    placed: Any = copy.copy(front_end)
    placed.analyse = analyse
    return placed
