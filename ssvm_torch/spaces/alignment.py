"""Monotonic alignments of two sequences, and dynamic time warping."""

import math

import torch
from torch import Tensor

from ssvm_torch.spaces import checks
from ssvm_torch.spaces.references import Path
from ssvm_torch.spaces.structured import Structured

STEPS = ("monotone", "dtw")


def check_band(band: int | None) -> int | None:
    return None if band is None else checks.check_count("band", band)


class Alignment(Structured):
    """All alignments of T frames with U targets: the paths from cell [0, 0] to [T - 1, U - 1].

        score(path) = sum over its cells of scores[frame, target]

    With `steps="monotone"`, each frame takes one target, the same as the frame before or the next.
    `viterbi` is then the monotonic alignment search of speech synthesis. With `steps="dtw"`, a
    frame may also take several targets. With distances negated as scores, `viterbi` is then dynamic
    time warping, and `log_partition` is soft DTW.

    A path's `labels` and its reference are each frame's target [B, T], or under "dtw" its last one.
    Its `starts` are true where a frame shares no target with the one before. A reference may leave
    a target unknown, as -1, or give the targets that each frame allows, as bools [B, T, U]. The
    default cost counts the frames with a wrong label. A cost of your own is shaped as the scores.

    Searches are O(T U), with or without a band.

    Args:
        scores: [B, T, U], how well each frame fits each target.
        lengths: [B], the frames of each sequence. By default, T.
        target_lengths: [B], its targets. By default, U.
        steps: "monotone" or "dtw".
        band: How far a path may stray from the straight line between its ends, in places of the
            shorter sequence. By default, any distance.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> frames, targets = torch.tensor([1.0, 1.2, 5.0, 2.0]), torch.tensor([1.0, 5.0, 2.0])
        >>> scores = -(frames[:, None] - targets).abs()
        >>> ssvm.Alignment(scores[None]).viterbi().labels
        tensor([[0, 0, 1, 2]])
    """

    _axes = "BTU"
    _reference_is = "each frame's target [B, T]"

    def __init__(
        self,
        scores: Tensor,
        lengths: checks.Lengths = None,
        target_lengths: checks.Lengths = None,
        steps: str = "monotone",
        band: int | None = None,
    ) -> None:
        given, self._named_sizes = checks.check_scores({"scores": (scores, "BTU")}, ["scores"])
        super().__init__({"emissions": given["scores"]}, lengths)
        self._search = checks.check_choice("steps", steps, STEPS)
        self._labelled = "ends" if steps == "dtw" else "emissions"
        targets = self._named_sizes["U"]
        widths = checks.check_lengths("target_lengths", target_lengths, targets, scores)
        self._parts["widths"] = widths
        if (band := check_band(band)) is not None:
            self._given["emissions"] = self._emissions.masked_fill(self._outside(band), -math.inf)

    def marginals(self) -> Tensor:
        """Finds how likely a path is to take each cell.

        Returns:
            [B, T, U], differentiable. It is the soft form of `cells`.
        """
        return super().marginals()

    def cells(self, path: Path) -> Tensor:
        """Turns paths into alignment matrices.

        Args:
            path: What `viterbi` or `sample` found.

        Returns:
            Bools [B, T, U], or [B, n, T, U] for samples, true at the cells that a path takes.

        Example:
            >>> import torch
            >>> import ssvm_torch as ssvm
            >>> space = ssvm.Alignment(torch.eye(2)[None, [0, 0, 1]])
            >>> space.cells(space.viterbi()).sum(1)  # each target's duration
            tensor([[2, 1]])
        """
        if not isinstance(path, Path):
            raise TypeError(f"path must be a Path, not {type(path).__name__}")
        last = path.labels
        first = torch.nn.functional.pad(last, (1, 0), value=-1)[..., :-1] + path.starts
        targets = torch.arange(self._sizes["C"], device=last.device)
        return (first[..., None] <= targets) & (targets <= last[..., None])

    def _outside(self, band: int) -> Tensor:
        """[B, T, U]. It compares integers, so that no cell on the band's edge is rounded away."""
        rows, columns = ((x - 1)[:, None, None] for x in (self.lengths, self._parts["widths"]))
        frames, targets = (torch.arange(n, device=rows.device) for n in self._emissions.shape[1:])
        return (targets * rows - frames[:, None] * columns).abs() > band * rows.maximum(columns)
