"""Graphs and lattices: spaces whose paths follow weighted arcs (Zhang 2014, 2.4.4 and 6.5.4)."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from ssvm_torch.spaces import checks
from ssvm_torch.spaces.epsilons import remove_epsilons
from ssvm_torch.spaces.references import Path, Reference
from ssvm_torch.spaces.space import Space


class _Arcs(Space):
    _search = "arcs"
    _shows_arcs = True

    def __init__(
        self,
        emissions: Tensor,
        arcs: Tensor,
        weights: Tensor,
        lengths: checks.Lengths = None,
        start: Tensor | None = None,
        end: Tensor | None = None,
    ) -> None:
        def axes(x: Tensor | None, own: str) -> str:
            return "B" + own if isinstance(x, Tensor) and x.dim() > len(own) else own

        given = {"emissions": (emissions, "BTC"), "weights": (weights, axes(weights, "A"))}
        states = {"start": (start, axes(start, "S")), "end": (end, axes(end, "S"))}
        scores, sizes = checks.check_scores(given | states, list(given))
        super().__init__(scores, lengths)
        arcs = checks.check_indices("arcs", arcs, axes(arcs, "AK"), sizes, emissions)
        if sizes["K"] not in (3, 4):
            raise ValueError(f"arcs must have 3 or 4 columns, not {sizes['K']}")
        self._parts["arcs"] = arcs if arcs.dim() == 3 else arcs[None]

    def arc_marginals(self) -> Tensor:
        """Finds how much each arc is used.

        Returns:
            [B, A], the expected number of times that a path takes it.
        """
        most = 1.0 if self._segmental else None  # a path through a graph may loop
        total, marginals = self._marginal_of("weights", most)
        return marginals.masked_fill(total.isnan()[:, None], math.nan)

    @property
    def arcs(self) -> Tensor:
        """[B, A, 3 or 4], each sequence's table of arcs."""
        return self._structure["arcs"].expand(self.lengths.shape[0], -1, -1)

    def _spells_frames(self) -> bool:
        return not self._segmental and self.arcs.shape[2] == 3

    def _spells_repeats(self) -> bool:
        return self.arcs.shape[2] == 4

    def _spelling(self, path: Path) -> list[list[int]]:
        if self.arcs.shape[2] == 3 or path.arcs is None:
            return super()._spelling(path)
        taken = torch.where(path.starts, path.arcs, -1) if self._segmental else path.arcs
        return [x[x >= 0].tolist() for x in _look_up(self.arcs[..., 3], taken)]


class Graph(_Arcs):
    """The paths through a sparse graph that take one arc a frame. Searches are O(T A).

        score = start[first state] + sum_t (weights[a_t] + emissions[t, label of a_t]) + end[last]

    Each of `arcs`, `weights`, `start` and `end` is shared by the batch, or has a leading axis B.
    A path's `arcs` are the rows that it takes.

    Args:
        emissions: [B, T, C], the score of each of C labels at each of T frames.
        arcs: [A, 3] integers: source state, target state, label. A row with a negative label is
            padding. A fourth column gives each arc an output, such as a word, or -1 for none. A
            `Transcript` then spells the outputs, and otherwise the labels as on a `Chain`.
        weights: [A], the score of taking each arc.
        lengths: [B], the frames of each sequence. By default, T.
        start: [S], the score of starting in each state. By default, paths start in state 0.
        end: [S], the score of ending in each. By default, they end in any state.
        epsilon: The label, such as -1, of the arcs that take no frame. They must form no cycle.
            Each arc gets a copy for each run of them that can follow it, and the graph's `arcs` is
            that longer table, in which your rows keep their places.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> arcs = torch.tensor([[0, 0, 0], [0, 1, 1], [1, 1, 1]])  # some 0s, and then 1s
        >>> emissions = torch.tensor([[[1.0, 0.0], [0.0, 3.0], [1.0, 0.0]]])
        >>> ssvm.Graph(emissions, arcs, torch.zeros(3)).viterbi().labels
        tensor([[0, 1, 1]])
    """

    def __init__(
        self,
        emissions: Tensor,
        arcs: Tensor,
        weights: Tensor,
        lengths: checks.Lengths = None,
        start: Tensor | None = None,
        end: Tensor | None = None,
        *,
        epsilon: int | None = None,
    ) -> None:
        super().__init__(emissions, arcs, weights, lengths, start, end)
        if epsilon is None:
            return
        checks.check_integer("epsilon", epsilon)
        if len(self._parts["arcs"]) == 0:
            return
        scores = self._scores
        edges = scores.get("start"), scores.get("end")
        free = remove_epsilons(self._parts["arcs"], scores["weights"], *edges, epsilon)
        self._parts["arcs"] = free.arcs
        self._given |= {"weights": free.weights, "start": free.start}
        if free.end is not None:
            self._given["end"] = free.end

    def _gap(
        self, reference: Reference, margin: float, maximise: bool, reduction: str = "none"
    ) -> Tensor | None:
        """Where the batch shares the graph, two searches in lanes are quicker than one call."""
        if len(self._parts["arcs"]) == 1 and self._given["weights"].shape[:-1].numel() == 1:
            return None
        return super()._gap(reference, margin, maximise, reduction)


class Lattice(_Arcs):
    """The paths from frame 0 to the length, along arcs that each cover a stretch of frames.

    An arc scores its weight, and the emissions of its label over its frames. A path's `starts`
    are where its arcs begin, and a `Transcript` gives each label or output one arc.

    Args:
        emissions: [B, T, C], the score of each of C labels at each of T frames.
        arcs: [A, 3] or [B, A, 3] integers: source state, target state, label. A row with a
            negative label is padding. A fourth column gives each arc an output, or -1 for none.
        weights: [A] or [B, A], the score of taking each arc.
        times: [B, S], the frame at which each state lies. Every arc must lead to a later one.
            Arcs that reach past a sequence's length are left out.
        lengths: [B], the frames of each sequence. By default, T.
        start: [S] or [B, S], the score of starting in each state at frame 0. By default, 0.
        end: The same for ending in each state at the length.

    Example:
        >>> import torch
        >>> import ssvm_torch as ssvm
        >>> arcs = torch.tensor([[0, 1, 0], [1, 2, 1], [0, 2, 1]])  # two short arcs, or a long one
        >>> weights, times = torch.tensor([1.0, 1.0, 0.5]), torch.tensor([[0, 1, 3]])
        >>> ssvm.Lattice(torch.zeros(1, 3, 2), arcs, weights, times).viterbi().labels
        tensor([[0, 1, 1]])
    """

    _segmental = True

    def __init__(
        self,
        emissions: Tensor,
        arcs: Tensor,
        weights: Tensor,
        times: Tensor,
        lengths: checks.Lengths = None,
        start: Tensor | None = None,
        end: Tensor | None = None,
    ) -> None:
        super().__init__(emissions, arcs, weights, lengths, start, end)
        edge = end if start is None else start
        sizes = self._sizes | ({} if edge is None else {"S": edge.shape[-1]})
        self._parts["times"] = checks.check_indices("times", times, "BS", sizes, emissions)

    def spans(self) -> tuple[Tensor, Tensor, Tensor]:
        """Says where each arc lies.

        Returns:
            Its first frame, its end frame (exclusive) and its label, each [B, A]. An arc that is
            padding, or lies past the length, has 0, 1 and 0.
        """
        times = self._structure["times"]
        source, target, label = self.arcs[..., :3].unbind(2)
        first, end = (_look_up(times, x.clamp(-1, times.shape[1] - 1)) for x in (source, target))
        unused = (label < 0) | (end > self.lengths[:, None]) | (first < 0) | (end <= first)
        label = label.clamp_max(self._sizes["C"] - 1)
        return (
            first.masked_fill(unused, 0),
            end.masked_fill(unused, 1),
            label.masked_fill(unused, 0),
        )

    def rescore(self, scores: Tensor | Sequence[Tensor]) -> Self:
        """Adds a scorer's output to the lattice's scores.

        Args:
            scores: Arc scores [B, A]; frame scores [B, T, C]; the three tensors emissions, onset
                and offset, each [B, T, C]; or segment scores [B, T, D, C], which forbid arcs longer
                than D.

        Returns:
            A new lattice with the same arcs.
        """
        parts = [scores] if isinstance(scores, Tensor) else list(scores)
        if len(parts) not in (1, 3):
            raise ValueError("scores must be one tensor, or emissions, onset and offset")
        rank = checks.check_tensor("scores", parts[0]).dim()
        axes = {2: "BA", 4: "BTDC"}.get(rank, "BTC") if len(parts) == 1 else "BTC"
        for x in parts:
            sizes = self._sizes | {"A": self.arcs.shape[1]}
            checks.check_shape("scores", checks.check_tensor("scores", x), axes, sizes)
        if len(parts) == 1 and rank != 4:
            return self._plus({"weights" if rank == 2 else "emissions": parts[0]})
        first, end, label = self.spans()
        rows = torch.arange(len(first), device=first.device)[:, None]
        if rank == 3:
            edges = parts[1][rows, first, label] + parts[2][rows, end - 1, label]
            return self._plus({"emissions": parts[0], "weights": edges})
        longest = parts[0].shape[2]
        picked = parts[0][rows, first, (end - first).clamp_max(longest) - 1, label]
        return self._plus({"weights": picked.masked_fill(end - first > longest, -math.inf)})


def _look_up(table: Tensor, indices: Tensor) -> Tensor:
    """table[b, indices[b, ...]], and -1 where the index is -1."""
    padded = torch.nn.functional.pad(table, (1, 0), value=-1)
    return padded.gather(1, indices.flatten(1) + 1).view_as(indices)
