"""Digital silence: stretches of equal samples, as editors, gates and codecs leave them.

Their logarithm lies far below any silence that a model has heard, and drags the mean with it.
"""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

FLAT = 1e-7  # the most by which such samples differ; a step of 24-bit audio is 1.2e-7
_FRAMES = 3  # the shortest stretch, which is about one window
_QUIET = 0.05  # the share of frames that show the recording's own background


def hop_ranges(samples: Tensor, hop: int) -> Tensor:
    """By how much the samples of each whole frame shift differ."""
    low, high = samples[: len(samples) // hop * hop].reshape(-1, hop).aminmax(dim=1)
    return high - low


def fill_digital_silence(features: Tensor, ranges: Tensor) -> Tensor | None:
    """Gives such frames the mean of the quietest others, in place. Returns their mask, if any."""
    if len(ranges) < _FRAMES:
        return None
    ranges = torch.cat([ranges, ranges[-1:].expand(len(features) - len(ranges))])
    flat = max_pool1d(ranges[None], _FRAMES, 1) < FLAT
    silent = max_pool1d(pad(flat.float(), (_FRAMES - 1, _FRAMES - 1)), _FRAMES, 1)[0] > 0
    if not silent.any() or silent.all():
        return None
    beside = max_pool1d(silent[None].float(), 3, 1, 1)[0] > 0  # their windows are partly silent
    # Quietest first. A range is at most 2, so silent frames and their neighbours come last.
    order = (ranges + 4 * beside + 4 * silent).argsort(stable=True)
    quiet = order[: max(round(_QUIET * int((~silent).sum())), 1)]
    features[silent] = features[quiet].mean(0)
    return silent
