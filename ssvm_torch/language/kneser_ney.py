"""Interpolated modified Kneser-Ney smoothing, after Chen and Goodman (1998), equation 26.

The sentence marks and <unk> are treated as by KenLM's lmplz, so the two give the same model.
"""

from typing import NamedTuple

import numpy as np

from ssvm_torch.formats.ngram_table import NgramTable
from ssvm_torch.language.ngrams import Counts, Sentences, count, interpolate

Discounts = tuple[float, float, float]  # of a count of 1, of 2, and of 3 or more

FALLBACK: Discounts = (0.5, 1.0, 1.5)


class Estimate(NamedTuple):
    ngrams: NgramTable
    fallback_orders: list[int]  # whose discounts could not be estimated, and are `FALLBACK`


def kneser_ney(sentences: Sentences, order: int) -> Estimate:
    """A model of at least one sentence. Unused words, such as <unk>, have a count of 0."""
    counts = count(sentences, order)
    _adjust(counts)
    estimated = {n: _discounts(counts.counts[counts.level(n)]) for n in range(1, counts.order + 1)}

    def smoothing(n: int, adjusted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        taken = np.array([0, *(estimated[n] or FALLBACK)])[adjusted.clip(max=3)]
        return adjusted - taken, taken

    return Estimate(interpolate(counts, smoothing), [n for n, x in estimated.items() if x is None])


def _adjust(counts: Counts) -> None:
    """Below the highest order, an n-gram counts once for each different word that comes before it.

    Nothing comes before one that begins with <s>, so that keeps its count.
    """
    for order in range(1, counts.order):
        level = counts.level(order)
        suffixes = counts.suffixes[counts.level(order + 1)]
        before = np.bincount(suffixes - level.start, minlength=level.stop - level.start)
        np.copyto(counts.counts[level], before, where=before > 0)


def _discounts(counts: np.ndarray) -> Discounts | None:
    """D(k) = k - (k + 1) Y n(k + 1) / n(k), where n(k) n-grams have the count k.

    None if one is undefined, or would leave nothing for unseen words.
    """
    n = np.bincount(counts.clip(max=5), minlength=5).tolist()
    if not all(n[1:4]):
        return None
    y = n[1] / (n[1] + 2 * n[2])
    one, two, more = (k - (k + 1) * y * n[k + 1] / n[k] for k in (1, 2, 3))
    return (one, two, more) if min(one, two, more) > 1e-9 else None  # 0, but for rounding
