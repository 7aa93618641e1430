"""A spectrogram above its tiers."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from matplotlib.figure import Figure

from ssvm_torch.aligning.confidence import SUSPECT
from ssvm_torch.features import LogMel
from ssvm_torch.formats.intervals import Tier


def spectrogram(samples: np.ndarray, rate: int) -> np.ndarray:
    """[T, bands]."""
    return LogMel(64, subtract_mean=False)(torch.from_numpy(samples), rate).numpy()


def with_tiers(
    title: str, bands: np.ndarray, unit: str, span: tuple[float, float], tiers: Mapping[str, Tier]
) -> Figure:
    """`bands` [T, F] cover the `span`, in seconds. A doubtful word is red."""
    (start, end) = span
    figure = Figure(figsize=(14, 3.2 + 0.4 * len(tiers)))
    picture, *rows = figure.subplots(
        1 + len(tiers), 1, sharex=True, height_ratios=[6] + [1] * len(tiers)
    )
    figure.subplots_adjust(0.1, 0.12, 0.99, 0.92, hspace=0.05)
    if len(bands):
        extent = start, end, 0, bands.shape[1]
        picture.imshow(bands.T, "magma", origin="lower", aspect="auto", extent=extent)
    picture.set_title(title, parse_math=False)
    picture.set(ylabel=unit, xlim=span)
    for axes, (name, tier) in zip(rows, tiers.items(), strict=True):
        shown = [x for x in tier if x.start < end and x.end > start]
        axes.vlines([time for x in shown for time in x[:2]], 0, 1, "grey", linewidth=0.7)
        for x in shown:
            middle = (max(x.start, start) + min(x.end, end)) / 2
            colour = "red" if x.confidence is not None and x.confidence < SUSPECT else "black"
            axes.text(
                middle,
                0.5,
                x.label,
                ha="center",
                va="center",
                fontsize=8,
                color=colour,
                parse_math=False,
            )
        axes.set(yticks=[], ylim=(0, 1))
        axes.set_ylabel(name, rotation=0, ha="right", va="center", parse_math=False)
    rows[-1].set_xlabel("seconds")
    return figure


@contextlib.contextmanager
def any_letters() -> Iterator[None]:
    """A letter that the font lacks is drawn as a box, and needs no warning besides."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
