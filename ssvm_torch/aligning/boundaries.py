"""Moves an HMM's phone boundaries to where the spectrum changes.

Maximum likelihood does not say where one phone ends: a phone's states also learn the frames that
lead up to it. So each boundary becomes the mean of

    p(t) ~ exp(evidence(t) - ((t - the HMM's time) / spread)^2 / 2)

Between phones, the evidence is the distance between the mean log spectra before and after t, as in
Keshet, Shalev-Shwartz, Singer and Chazan (2007), and how well t parts the frames that the HMM gives
to either phone. Beside a silence it is the rise or fall in level, and how well t parts the frames
that stand out from that silence from those that do not.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.features import FrontEnd, LogMel, Mfcc

_RANGE = 7.0  # of each band's log energy, 30 dB; changes below that are the background's
_REACH = 0.15  # seconds that a boundary may move
_BETWEEN, _LEVEL = 0.02, 0.04  # seconds that are averaged on either side
_EVEN_MOST = 0.02  # seconds that a boundary moves toward the longer of its phones
_AUDIBLE = 0.1  # how far a frame of speech lies on the way from its silence's level to the loudest


class Refinement(NamedTuple):
    """The weights of the evidence. Triples are for between phones, into speech and out of it."""

    changes: tuple[float, float, float]  # of a change in the spectrum or the level
    spreads: tuple[float, float, float]  # in seconds
    trusts: tuple[float, float, float]  # in the scaled scores, whose frames tell much the same
    late: tuple[float, float, float]  # seconds; a window hears a rise before its centre is there
    parting: float  # of a second on the wrong side of a silence's edge
    even: float  # the share of the difference in length that goes to the shorter phone


FOR_HMMS = Refinement((2.0, 1.0, 2.0), (0.03, 0.03, 0.015), (0.4, 0, 0), (0.0015, 0, 0), 200.0, 0.1)
FOR_NETWORK = Refinement((1, 1, 1), (0.03,) * 3, (0.2,) * 3, (0, 0.004, -0.006), 0.0, 0.0)


def log_spectra(front_end: FrontEnd, features: Tensor) -> np.ndarray | None:
    """[T, bands], up to a constant in each band. None if the features do not tell."""
    if not isinstance(front_end, (Mfcc, LogMel)):
        return None
    static = features[:, : front_end.deltas.input_size].float().cpu()
    if isinstance(front_end, Mfcc):
        static = static @ torch.linalg.pinv(front_end.cepstral_matrix()).T
    return static.numpy()


def refine(
    times: np.ndarray,
    silent: Sequence[bool],
    spectra: np.ndarray,
    shift: float,
    prefers: Callable[[np.ndarray], np.ndarray] | None = None,
    how: Refinement = FOR_HMMS,
) -> np.ndarray:
    """`times` [N + 1] bound N phones, in seconds. The first, the last and the order stay.

    `prefers` takes frames [N - 1, W] around each boundary, and gives the log odds of the phone
    before it against the phone after it.
    """
    if len(silent) < 2:
        return times
    spectra = np.logaddexp(spectra, np.percentile(spectra, 95, axis=0).astype(np.float32) - _RANGE)
    distance = np.sqrt(np.square(_steps(spectra, _BETWEEN / shift)).mean(1))
    levels = spectra.mean(1)
    rise = _steps(levels[:, None], _LEVEL / shift)[:, 0]
    before, after = np.array(silent[:-1]), np.array(silent[1:])
    kinds = ((before & ~after) + 2 * (after & ~before))[:, None]
    edges = np.rint(times / shift).astype(int)
    reach = round(_REACH / shift)
    frames = edges[1:-1, None] + np.arange(-reach, reach + 1)
    change = np.stack([distance, rise, -rise])[kinds, frames.clip(0, len(spectra))]
    earlier = times[:-2, None]
    here = times[1:-1, None]
    later = times[2:, None]
    tried = frames * shift
    evening = (how.even * (later - 2 * here + earlier)).clip(-_EVEN_MOST, _EVEN_MOST)
    centre = here + (kinds == 0) * evening
    weight, spread, trust, late = np.array(how[:4])[:, kinds]
    scores = weight * change - ((tried - centre) / spread) ** 2 / 2
    passed = (frames - 1).clip(0, len(spectra) - 1)  # the frame that ends at each time tried
    if prefers is not None:
        scores += trust * prefers(passed).cumsum(1)
    if how.parting:
        loudest = np.percentile(levels, 95)
        for i in np.flatnonzero(kinds):
            first, end = edges[i + after[i] : i + after[i] + 2]
            quiet = np.percentile(levels[min(first, len(levels) - 1) : max(end, first + 1)], 30)
            above = levels[passed[i]] - quiet - _AUDIBLE * (loudest - quiet)
            scores[i] += how.parting * shift * (1 if after[i] else -1) * above.clip(-1, 1).cumsum()
    # A phone keeps its middle, but may lose more to a silence before it. An outer silence may go.
    low = (earlier + here) / 2
    high = here + (later - here) * np.where(kinds == 1, 0.8, 0.5)
    low[0], high[-1] = times[0] if silent[0] else low[0], times[-1] if silent[-1] else high[-1]
    scores[(tried < low - 1e-6) | (tried > high + 1e-6)] = -1e9
    tried = tried + late
    weights = np.exp(scores - scores.max(1, keepdims=True))
    moved = np.concatenate([times[:1], (weights * tried).sum(1) / weights.sum(1), times[-1:]])
    room = min(shift, np.diff(times).min()) * np.arange(len(times))  # the least for each phone
    spaced = np.minimum(np.maximum.accumulate(moved - room), times[-1] - room[-1]) + room
    return np.concatenate([times[:1], spaced[1:-1].round(4), times[-1:]])


def _steps(x: np.ndarray, frames: float) -> np.ndarray:
    """[T + 1, F]: at each edge of a frame, the mean of so many after it less those before."""
    width = max(round(frames), 1)
    padded, steps = (
        np.pad(x, ((width, width), (0, 0)), "edge"),
        np.zeros((len(x) + 1, x.shape[1]), x.dtype),
    )
    for i in range(width):
        steps += padded[width + i :][: len(steps)] - padded[i:][: len(steps)]
    return steps / width
