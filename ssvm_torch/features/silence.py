"""Digital silence: stretches of equal samples, as editors, gates and codecs leave them.

Their logarithm lies far below any silence that a model has heard, and drags the mean with it.
"""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

_FLAT = 1e-7  # the most by which such samples differ; a step of 24-bit audio is 1.2e-7
_FRAMES = 3  # the shortest stretch, which is about one window
_QUIET = 0.05  # the share of frames that show the recording's own background


def fill_digital_silence(features: Tensor, samples: Tensor, hop: int) -> tuple[Tensor, Tensor]:
    """Gives such frames the mean of the quietest others. Also returns those others' features."""
    count = min(len(features), len(samples) // hop)
    if count < _FRAMES:
        return features, features
    low, high = samples[: count * hop].reshape(count, hop).aminmax(dim=1)
    ranges = torch.cat([high - low, (high - low)[-1:].expand(len(features) - count)])
    flat = max_pool1d(ranges[None], _FRAMES, 1) < _FLAT
    silent = max_pool1d(pad(flat.float(), (_FRAMES - 1, _FRAMES - 1)), _FRAMES, 1)[0] > 0
    if not silent.any() or silent.all():
        return features, features
    beside = max_pool1d(silent[None].float(), 3, 1, 1)[0] > 0  # their windows are partly silent
    # Quietest first. A range is at most 2, so silent frames and their neighbours come last.
    order = (ranges + 4 * beside + 4 * silent).argsort(stable=True)
    quiet = order[: max(round(_QUIET * int((~silent).sum())), 1)]
    return torch.where(silent[:, None], features[quiet].mean(0), features), features[~silent]
