"""How well the audio bears an alignment out.

A frame's *fit* compares its aligned state with two others, on a scale that suits any scorer:

    fit = (aligned - garbage) / (best - garbage)

`best` is the best state's score, and `garbage` the mean likelihood of all. So 1 is a perfect fit,
and 0 no better than chance. A confidence is a logistic function of the mean fit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ssvm_torch.ops.beam import Emissions
from ssvm_torch.threads import stop_if_asked

SUSPECT = 0.5  # an utterance or a word with less confidence should be checked

_BLOCK = 1024  # frames scored at once
_WORD, _UTTERANCE = 0.55, 0.58  # the fits at which a strict alignment has a confidence of one half
_WORD_WIDTH, _UTTERANCE_WIDTH = 0.08, 0.05  # of the logistic functions
_WINDOW = 1.0  # seconds, about three words
_WORST = 0.02  # the share of a long utterance's windows that may be worse than its confidence


class Fits(NamedTuple):
    """Of evenly spaced frames. Those of garbage are left out."""

    times: np.ndarray
    gained: np.ndarray  # aligned - garbage
    possible: np.ndarray  # best - garbage
    spacing: float

    @classmethod
    def joined(cls, parts: Sequence["Fits"]) -> "Fits":
        times, gained, possible = (np.concatenate([x[i] for x in parts]) for i in range(3))
        return cls(times, gained, possible, parts[0].spacing)

    def of_word(self, start: float, end: float, middle: float = _WORD) -> float:
        """One half at a fit of `middle`. 0 for a word that was aligned as garbage."""
        part = slice(*self.times.searchsorted([start, end]))
        possible = self.possible[part].sum()
        return (
            _logistic(self.gained[part].sum() / possible, middle, _WORD_WIDTH) if possible else 0.0
        )

    def of_utterance(self, middle: float = _UTTERANCE) -> float:
        """By its worst stretch, silences included, which hold any words that the text lacks."""
        if not len(self.times):
            return 0.0
        window = np.ones(min(max(round(_WINDOW / self.spacing), 1), len(self.times)))
        gained, possible = (np.convolve(x, window, "valid") for x in (self.gained, self.possible))
        return _logistic(float(np.quantile(gained / possible, _WORST)), middle, _UTTERANCE_WIDTH)


def fits(emissions: Emissions, labels: Tensor, scale: float, step: int, shift: float) -> Fits:
    """For every `step`-th frame of an alignment's `labels` [T], of which -1 is garbage."""
    frames = torch.arange(0, len(labels), step)
    frames = frames[labels[frames] >= 0]
    table = torch.empty(2, len(frames))  # small results between large blocks would fragment memory
    for first in range(0, len(frames), _BLOCK):
        block = frames[first : first + _BLOCK]
        scores = scale * scores_at(emissions, block)
        garbage = scores.logsumexp(1) - math.log(scores.shape[1])
        aligned = scores.gather(1, labels[block, None].long())[:, 0]
        table[:, first : first + _BLOCK] = torch.stack([aligned, scores.amax(1)]) - garbage
    gained, possible = table.double().numpy()
    possible = possible.clip(1e-6)
    # One frame of a click or a cut must not outweigh many.
    return Fits(
        (frames.numpy() + 0.5) * shift, np.maximum(gained, -2 * possible), possible, step * shift
    )


def scores_at(emissions: Emissions, frames: Tensor) -> Tensor:
    """[N, C] on the CPU, for these frames [N], and without garbage."""
    stop_if_asked()
    if isinstance(emissions, Tensor):
        return emissions[frames.to(emissions.device), :-1].float().cpu()
    return emissions.mixtures.scores(emissions.frames[frames])


def _logistic(fit: float, middle: float, width: float) -> float:
    return round(1 / (1 + math.exp((middle - fit) / width)), 3)
