"""Chains and semi-Markov models (Zhang 2014, 4.3 and 6.3.2). A chain is the case D = 1."""

from typing import Self

from torch import Tensor

from ssvm_torch.spaces.checks import Lengths, check_scores
from ssvm_torch.spaces.space import Space


class Chain(Space):
    """All labellings of the frames, scored by a first-order model. Searches are O(T C^2).

        score(y) = start[y_0] + sum_t (emissions[t, y_t] + transitions[y_t-1, y_t]) + end[y_last]

    A path's `starts` are the frames at which its label changes.

    Args:
        emissions: [B, T, C].
        transitions: [C, C], indexed [from, to].
        lengths: [B] frames. By default, T. Nothing past a length is read.
        start, end: [C], for the first and the last label.
    """

    def __init__(
        self,
        emissions: Tensor,
        transitions: Tensor,
        lengths: Lengths = None,
        start: Tensor | None = None,
        end: Tensor | None = None,
    ) -> None:
        given = {"emissions": (emissions, "BTC")} | _label_scores(transitions, start, end)
        super().__init__(check_scores(given, ["emissions", "transitions"])[0], lengths)


class SemiMarkov(Space):
    """All ways to cut the frames into labelled segments of 1 to D frames.

    Transitions are scored between segments, also between two of one label. Searches are
    O(T (D C + C^2)).

    Args:
        segments: [B, T, D, C]. [b, t, d, c] scores label c on frames t to t + d, inclusive.
            Cells that reach past a sequence's length are not read.
        transitions: [C, C], indexed [from, to].
        lengths: [B] frames. By default, T.
        start, end: [C], for the first and the last segment's label.
    """

    _segmental = True

    def __init__(
        self,
        segments: Tensor,
        transitions: Tensor,
        lengths: Lengths = None,
        start: Tensor | None = None,
        end: Tensor | None = None,
    ) -> None:
        given = {"segments": (segments, "BTDC")} | _label_scores(transitions, start, end)
        scores, sizes = check_scores(given, ["segments", "transitions"])
        # Frame costs are added to these zeros, and the frame marginals are their gradient.
        scores["emissions"] = scores["segments"].new_zeros([sizes[axis] for axis in "BTC"])
        super().__init__(scores, lengths)

    @classmethod
    def from_frames(
        cls,
        emissions: Tensor,
        durations: Tensor,
        transitions: Tensor,
        lengths: Lengths = None,
        start: Tensor | None = None,
        end: Tensor | None = None,
        *,
        onset: Tensor | None = None,
        offset: Tensor | None = None,
    ) -> Self:
        """The space in which label c on frames t to t + d scores

            emissions[t : t + d + 1, c].sum() + durations[d, c] + onset[t, c] + offset[t + d, c]

        No [B, T, D, C] tensor is made. `emissions`, `onset` and `offset` are [B, T, C], and
        `durations` is [D, C].
        """
        given = {
            "emissions": (emissions, "BTC"),
            "durations": (durations, "DC"),
            "onset": (onset, "BTC"),
            "offset": (offset, "BTC"),
        } | _label_scores(transitions, start, end)
        scores, _ = check_scores(given, ["emissions", "durations", "transitions"])
        space = cls.__new__(cls)
        Space.__init__(space, scores, lengths)
        return space

    @property
    def _sizes(self) -> dict[str, int]:
        by_duration = self._scores["durations" if "durations" in self._scores else "segments"]
        return dict(zip("BTCD", (*self._emissions.shape, by_duration.shape[-2]), strict=True))

    def segment_marginals(self) -> Tensor:
        """[B, T, D, C], the posterior of each segment, indexed as `segments` is."""
        if "segments" in self._scores:
            return self._marginal("segments")
        sizes = self._sizes
        zeros = self._emissions.new_zeros([sizes[axis] for axis in "BTDC"])
        return self._plus({"segments": zeros})._marginal("segments")


def _label_scores(
    transitions: Tensor, start: Tensor | None, end: Tensor | None
) -> dict[str, tuple[Tensor | None, str]]:
    return {"transitions": (transitions, "CC"), "start": (start, "C"), "end": (end, "C")}
