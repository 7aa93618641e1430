"""Beam search over a compiled graph, to word lattices and to alignments."""

import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ssvm_torch import forking
from ssvm_torch.formats.slf import Link, PhoneMark
from ssvm_torch.language.graphs import BETWEEN, INSIDE, PhoneGraph, StateGraph
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.language.live_decoder import LiveDecoder
from ssvm_torch.language.tying import Tying
from ssvm_torch.ops import beam as native
from ssvm_torch.ops.beam import Emissions

log = logging.getLogger(__name__)

Spoken = tuple[str | None, tuple[str, ...]]  # a word, or None for a silence, and its phones


class StatePath(NamedTuple):
    """The best path of a search, down to its HMM states."""

    words: list[Spoken]
    labels: Tensor  # [N, K], of each state of each phone
    slots: Tensor  # [T], each frame's place among those N * K

    def frame_labels(self, frames: int, garbage: int) -> Tensor:
        """[frames], with -1 for the label `garbage`, and after the end of a partial path."""
        labels = torch.full((frames,), -1)
        labels[: len(self.slots)] = self.labels.flatten()[self.slots]
        return labels.where(labels < garbage, -1)


class Decoder:
    """Searches one graph. `words` and `phones` are the names behind its units' numbers.

    The units' own labels are used, unless there is a `tying` whose contexts cross words. Then
    `look_ahead` makes pruning weigh the frames to come, which pays in a large graph.
    """

    def __init__(
        self,
        graph: PhoneGraph,
        words: Sequence[str],
        phones: Sequence[str],
        frame_shift: float = 0.01,
        tying: Tying | None = None,
        look_ahead: bool = False,
    ) -> None:
        self.graph = graph
        self.frame_shift = frame_shift
        units = graph.unit_columns
        self._names = [
            (phones[x], words[y] if y >= 0 else None)
            for x, y in zip(units.phones.tolist(), units.words.tolist(), strict=True)
        ]
        endings = torch.where(units.words == BETWEEN, native.SILENCE, native.WORD)
        endings[units.words == INSIDE] = native.PHONE
        self._cross_word = tying is not None and tying.cross_word
        if tying is not None and tying.cross_word:
            contexts, neighbours = tying.contexts
            kinds = units.phones.long()
            neighbours = neighbours[units.phones]
        else:
            contexts = native.Contexts(units.labels[:, None, None])
            kinds = torch.arange(len(endings))
            neighbours = torch.zeros_like(endings)
        table = torch.stack([kinds, neighbours, endings], 1)
        self._native = native.BeamGraph(contexts, *graph.by_source()[:-1], table, look_ahead)

    @forking.cached_property
    def states(self) -> StateGraph:
        """The whole graph of HMM states, for an exact search. A beam search does not need it."""
        if not self._cross_word:
            return self.graph.expand()
        arcs, weights, start, end = self._native.expand()
        return self.graph.state_graph(arcs[:, :4].long(), weights, start, end, arcs[:, 4] > 0)

    def __call__(
        self,
        emissions: Emissions,
        scale: float = 1.0,
        penalty: float = 0.0,
        beam: float = 16.0,
        max_active: int = 7000,
        lattice_beam: float = 0.0,
        transitions: Tensor | None = None,
        partial: bool = False,
    ) -> WordLattice | None:
        """The paths within `lattice_beam` of the best, for emissions [T, C].

        `transitions` [C, 2] are the acoustic scores of staying in a state and of leaving it.
        If no path reaches a final state, a `partial` lattice ends with the best one's last whole
        word. Otherwise the search is repeated with a wider beam, and at last with `max_active` as
        its only limit. None means that this found no path either.
        """
        options = scale, penalty, beam, max_active, lattice_beam, partial
        frames, links = self._search(emissions, transitions, *options)
        if not links:
            return None
        times = tuple(round(frame * self.frame_shift, 6) for frame in frames)
        made = tuple(self._link(link, frames, scale, penalty) for link in links)
        return WordLattice(times, made, acoustic_scale=scale, word_score=0.0 - penalty)

    def stream(self, *options: Any) -> "LiveDecoder":
        """For a scale, a penalty, a beam, a most of active states and a lattice beam."""
        return LiveDecoder(self._native.stream(*options), self._names, self.frame_shift)

    def state_path(
        self,
        emissions: Emissions,
        scale: float = 1.0,
        penalty: float = 0.0,
        beam: float = 16.0,
        max_active: int = 7000,
        transitions: Tensor | None = None,
        partial: bool = False,
    ) -> StatePath | None:
        """The best path of the same search. A `partial` one may stop short, in place of a retry."""
        options = scale, penalty, beam, max_active, 0.0, partial
        _, links = self._search(emissions, transitions, *options)
        if not links:
            return None
        words = [
            (self._names[phones[-1][0]][1], tuple(self._names[x[0]][0] for x in phones))
            for *_, phones in links
        ]
        ends = [(unit, end) for *_, phones in links for unit, end, _ in phones]
        return StatePath(words, *self._native.state_path(emissions, transitions, scale, ends))

    def _search(
        self,
        emissions: Emissions,
        transitions: Tensor | None,
        scale: float,
        penalty: float,
        beam: float,
        max_active: int,
        lattice_beam: float,
        partial: bool = False,
    ) -> tuple[list[int], list[native.Link]]:
        for widening in (1, 4, 16, math.inf):
            limits = beam * widening, max_active * int(min(widening, 4))
            frames, links, pruned = self._native.search(
                emissions, transitions, scale, penalty, *limits, lattice_beam, partial
            )
            if links or not pruned:
                break
            log.debug("A beam of %g lost every final state", limits[0])
        return frames, links

    def _link(self, link: native.Link, frames: list[int], scale: float, penalty: float) -> Link:
        source, target, total, found = link
        phones = []
        frame = frames[source]
        for unit, end, acoustic in found:
            name, word = self._names[unit]
            phones.append(PhoneMark(name, round((end - frame) * self.frame_shift, 6), acoustic))
            frame = end
        acoustic = sum(phone.acoustic for phone in phones)
        language = total - scale * acoustic
        if word is not None:
            language += penalty
        return Link(source, target, word, acoustic, language, tuple(phones))
