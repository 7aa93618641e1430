"""The native beam search. It is not differentiable, and so not a torch operator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from ssvm_torch import forking
from ssvm_torch.ops import native
from ssvm_torch.ops.mixtures import OnDemand, floats

PHONE, WORD, SILENCE = range(3)  # what a unit ends

Emissions = Tensor | OnDemand  # [T, C]
Phone = tuple[int, int, float]  # unit, end frame, unscaled acoustic score
Link = tuple[int, int, float, list[Phone]]  # from node, to node, total score
Span = tuple[int, int, int, float]  # a word's last unit, first frame, end frame and posterior


class _Cached:
    """The native object is made when it is first needed, and again by a copy."""

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key != "_native"}


@dataclass
class Contexts(_Cached):
    """`table` [kinds, lefts, rights, states] has the labels of each kind of HMM in each context.

    An axis of 1 ignores that neighbour. Neighbour 0 stands before and after an utterance.
    """

    table: Tensor

    @forking.cached_property
    def _native(self) -> Any:
        return native.kernel("contexts")(to_dlpack(self.table.int().contiguous()))


@dataclass
class BeamGraph(_Cached):
    """A graph of phones. The search reads contiguous int32 and float32 arrays where they lie.

    Attributes:
        arcs: [A, 3]: source, target and unit, in the order of their sources.
        units: [N, 3]: the kind of HMM in `contexts`, the number as a neighbour, and what it ends.
        look_ahead: Whether pruning also weighs the frames to come, if contexts cross words.
    """

    contexts: Contexts
    arcs: Tensor
    weights: Tensor
    end: Tensor
    backoff_targets: Tensor
    backoff_weights: Tensor
    units: Tensor
    look_ahead: bool = False

    @forking.cached_property
    def _native(self) -> tuple[Any, Any]:
        """The graph, and all that it points into."""
        given = self.arcs, self.weights, self.end, self.backoff_targets, self.backoff_weights
        arrays = [
            (x.float() if x.is_floating_point() else x.int()).contiguous()
            for x in (*given, self.units)
        ]
        contexts = self.contexts._native
        return native.kernel("beam_graph")(contexts, *map(to_dlpack, arrays)), (contexts, arrays)

    def search(
        self,
        emissions: Emissions,
        transitions: Tensor | None,
        scale: float,
        penalty: float,
        beam: float,
        max_active: int,
        lattice_beam: float,
        partial: bool = False,
    ) -> tuple[list[int], list[Link], bool]:
        """The nodes' frames, the links (none if no path ends), and whether anything was pruned.

        If no path ends and it may be `partial`, the links are the whole words of the best one. If
        it may not, a graph with `look_ahead` has its last frames searched again under wider beams.
        """
        graph, _kept = self._native
        arrays = _scores(emissions, transitions)
        limits = (beam, max_active, lattice_beam)
        search = native.kernel("beam_search")
        return search(graph, arrays, scale, penalty, *limits, partial, self.look_ahead)

    def stream(
        self, scale: float, penalty: float, beam: float, max_active: int, lattice_beam: float
    ) -> "BeamStream":
        limits = beam, max_active, lattice_beam
        return BeamStream(self._native, scale, penalty, *limits, self.look_ahead)

    def state_path(
        self,
        emissions: Emissions,
        transitions: Tensor | None,
        scale: float,
        phones: Sequence[tuple[int, int]],
    ) -> tuple[Tensor, Tensor]:
        """For units and their end frames: their states' labels, and each frame's place in those."""
        graph, _kept = self._native
        found = native.kernel("state_path")(graph, _scores(emissions, transitions), scale, phones)
        labels, places = (_from_bytes(x, np.int32) for x in found)
        return labels.view(len(phones), -1), places

    def expand(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Arcs [A, 5] (source, target, label, unit finished, stays), weights, start and end."""
        graph, _kept = self._native
        arcs, *rest = native.kernel("expand")(graph)
        weights, start, end = (_from_bytes(x, np.float32) for x in rest)
        return _from_bytes(arcs, np.int32).view(-1, 5), weights, start, end


class BeamStream:
    """A search that takes its frames a few at a time. One thread at a time may use it."""

    def __init__(self, graph: tuple[Any, Any], *options: Any) -> None:
        self._graph = graph  # the search points into it
        self._search = native.kernel("beam_stream")(graph[0], *options)

    def advance(self, emissions: Emissions, transitions: Tensor | None, last: bool) -> None:
        native.kernel("stream_advance")(self._search, _scores(emissions, transitions), last)

    def words(self, since: int, ended: bool) -> tuple[list[tuple[int, list[Phone]]], list[Span]]:
        """The whole words that end after a frame: the best path's, each with its first frame, and
        those of all paths. If the speech has `ended`, paths in final states go before others."""
        return native.kernel("stream_words")(self._search, since, ended)


def _scores(emissions: Emissions, transitions: Tensor | None) -> dict[str, Any]:
    arrays = {} if transitions is None else floats(transitions=transitions)
    if isinstance(emissions, Tensor):
        return arrays | floats(emissions=emissions)
    return arrays | floats(frames=emissions.frames, **emissions.mixtures._asdict())


def _from_bytes(data: bytearray, dtype: type) -> Tensor:
    return torch.from_numpy(np.frombuffer(data, dtype))
