"""A confusion matrix, and a spectrogram with its segments."""

import warnings
from collections import Counter

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ssvm_torch.corpora import Utterance
from ssvm_torch.features import LogMel
from ssvm_torch.formats.audio import read_audio
from ssvm_torch.formats.features import read_features
from ssvm_torch.formats.intervals import Interval, Tier
from ssvm_torch.recognizer import Transcription

_SECONDS = 4.0
_TOKENS = 64


def confusion_matrix(pairs: Counter[tuple[str, str]]) -> Figure:
    """Each row sums to 1. Only the commonest tokens are shown."""
    totals: Counter[str] = Counter()
    for (reference, _), count in pairs.items():
        totals[reference] += count
    tokens = [*sorted(token for token, _ in totals.most_common(_TOKENS) if token), ""]
    shares = [[pairs[row, column] / max(totals[row], 1) for column in tokens] for row in tokens]
    figure = Figure(figsize=(8, 8))
    axes = figure.add_axes((0.11, 0.11, 0.87, 0.87), xlabel="decoded", ylabel="reference")
    axes.imshow(shares, cmap="Blues", norm="linear", vmin=0, vmax=1)
    names = [token or "(none)" for token in tokens]
    axes.set_xticks(range(len(names)), names, rotation=90, fontsize=7, parse_math=False)
    axes.set_yticks(range(len(names)), names, fontsize=7, parse_math=False)
    return figure


def segments(utterance: Utterance, result: Transcription) -> Figure:
    """The first seconds of an utterance."""
    end, count = max(min(utterance.duration, _SECONDS), 0.01), int(_SECONDS * utterance.rate)
    if utterance.width is None:
        samples, rate = read_audio(utterance.audio, utterance.source.span)
        bands = LogMel(64, subtract_mean=False)(torch.from_numpy(samples[:count]), rate).numpy()
    else:
        bands = read_features(utterance.source)[0][:count]
    figure = Figure(figsize=(14, 4))
    picture, above, below = figure.subplots(3, 1, sharex=True, height_ratios=[5, 1, 1])
    figure.subplots_adjust(0.07, 0.12, 0.99, 0.92, hspace=0.05)
    if len(bands):
        picture.imshow(
            bands.T, "magma", origin="lower", aspect="auto", extent=(0, end, 0, bands.shape[1])
        )
    picture.set_title(utterance.name, parse_math=False)
    picture.set(ylabel="feature" if utterance.width else "mel band", xlim=(0, end))
    if result.words is None:
        text, timed = " ".join(utterance.labels or ()), utterance.intervals
    else:
        text, timed = utterance.text or "", None
    _draw_tier(above, "reference", timed or (Interval(0, end, text[:150]),), end)
    _draw_tier(below, "decoded", result.phones if result.words is None else result.words, end)
    below.set_xlabel("seconds")
    return figure


def _draw_tier(axes: Axes, name: str, tier: Tier, end: float) -> None:
    shown = [x for x in tier if x.start < end]
    axes.vlines([time for x in shown for time in x[:2]], 0, 1, "grey", linewidth=0.7)
    for x in shown:
        middle = (x.start + min(x.end, end)) / 2
        axes.text(middle, 0.5, x.label, ha="center", va="center", fontsize=8, parse_math=False)
    axes.set(yticks=[], ylim=(0, 1))
    axes.set_ylabel(name, rotation=0, ha="right", va="center")


def render(figure: Figure) -> np.ndarray:
    """[height, width, 3] bytes."""
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
