"""A confusion matrix, and a spectrogram with its segments."""

from collections import Counter

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ssvm_torch.aligning import pictures
from ssvm_torch.corpora import Utterance
from ssvm_torch.formats.audio import open_audio
from ssvm_torch.formats.features import read_features
from ssvm_torch.formats.intervals import Interval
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


def first_samples(utterance: Utterance, seconds: float) -> tuple[np.ndarray, int]:
    """And their rate."""
    with open_audio(utterance.audio, utterance.source.span, utterance.source.channel) as samples:
        return samples[: int(seconds * samples.rate)], samples.rate


def segments(utterance: Utterance, result: Transcription) -> Figure:
    """The first seconds of an utterance."""
    end, count = max(min(utterance.duration, _SECONDS), 0.01), int(_SECONDS * utterance.rate)
    if utterance.width is None:
        bands, unit = pictures.spectrogram(*first_samples(utterance, _SECONDS)), "mel band"
    else:
        bands, unit = read_features(utterance.source)[0][:count], "feature"
    if result.words is None:
        text, timed = " ".join(utterance.labels or ()), utterance.intervals
    else:
        text, timed = utterance.text or "", None
    tiers = {
        "reference": timed or (Interval(0, end, text[:150]),),
        "decoded": result.phones if result.words is None else result.words,
    }
    return pictures.with_tiers(utterance.name, bands, unit, (0, end), tiers)


def render(figure: Figure) -> np.ndarray:
    """[height, width, 3] bytes."""
    canvas = FigureCanvasAgg(figure)
    with pictures.any_letters():
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
