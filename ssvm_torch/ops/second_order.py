"""The native second-order search. `csrc/cpu/decoding/second_order.h` states what it maximises."""

from typing import NamedTuple

from torch import Tensor
from torch.utils.dlpack import to_dlpack

from ssvm_torch.ops import native

BEGIN, END = -2, -3  # a sentence's, in place of a word


class SecondOrderProblem(NamedTuple):
    arcs: Tensor  # [A, 4] in order of source: source, target, label, and the word it ends or < 0
    weights: Tensor  # [A]
    start: Tensor  # [S]
    end: Tensor  # [S]
    emissions: Tensor  # [T, C]
    boundaries: Tensor  # [T], for a segment that begins at each frame but the first
    durations: Tensor  # [L, C]
    rates: Tensor  # [L, C]
    ngrams: Tensor  # [N, 3], as `csrc/cpu/decoding/ngram_features.h` describes
    ngram_weights: Tensor  # [N]
    state_scores: Tensor | None = None  # [T, W]
    chains: Tensor | None = None  # [C, K], the states of each label's HMM, padded with -1

    def search(
        self, rate_weight: float, beam: float, max_active: int
    ) -> tuple[list[tuple[int, int]], float]:
        """The arc and the end frame of each segment on the best path, and its score."""
        arrays = {
            name: to_dlpack((x.detach().double() if x.is_floating_point() else x).contiguous())
            for name, x in self._asdict().items()
            if x is not None
        }
        return native.core.second_order(arrays, rate_weight, beam, max_active)
