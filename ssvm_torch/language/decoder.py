"""Beam search over a compiled graph, to word lattices."""

import logging
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ssvm_torch.formats.slf import Link, PhoneMark
from ssvm_torch.language.graphs import BETWEEN, INSIDE, PhoneGraph
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.ops import beam as native

log = logging.getLogger(__name__)


class Decoder:
    """Searches one graph. `words` and `phones` are the names behind its units' numbers."""

    def __init__(
        self,
        graph: PhoneGraph,
        words: Sequence[str],
        phones: Sequence[str],
        frame_shift: float = 0.01,
    ) -> None:
        self.graph, self.states, self.frame_shift = graph, graph.expand(), frame_shift
        units, states = graph.unit_columns, self.states
        self._names = [
            (phones[x], words[y] if y >= 0 else None)
            for x, y in zip(units.phones.tolist(), units.words.tolist(), strict=True)
        ]
        endings = torch.where(units.words == BETWEEN, native.SILENCE, native.WORD)
        endings[units.words == INSIDE] = native.PHONE
        self._native = native.BeamGraph(
            states.arcs, states.weights, states.start, states.end, endings
        )

    def __call__(
        self,
        emissions: Tensor,
        scale: float = 1.0,
        penalty: float = 0.0,
        beam: float = 16.0,
        max_active: int = 7000,
        lattice_beam: float = 0.0,
    ) -> WordLattice | None:
        """The paths within `lattice_beam` of the best, for emissions [T, C].

        If no path reaches a final state, the search is repeated with a wider beam, and at last
        with `max_active` as its only limit. None means that this found no path either.
        """
        for widening in (1, 4, 16, math.inf):
            limits = beam * widening, max_active * int(min(widening, 4))
            frames, links, pruned = self._native.search(
                emissions, scale, penalty, *limits, lattice_beam
            )
            if links or not pruned:
                break
            log.debug("A beam of %g lost every final state", limits[0])
        if not links:
            return None
        times = tuple(round(frame * self.frame_shift, 6) for frame in frames)
        made = tuple(self._link(link, frames, scale, penalty) for link in links)
        return WordLattice(times, made, acoustic_scale=scale, word_score=0.0 - penalty)

    def _link(self, link: native.Link, frames: list[int], scale: float, penalty: float) -> Link:
        source, target, total, found = link
        phones, frame = [], frames[source]
        for unit, end, acoustic in found:
            name, word = self._names[unit]
            phones.append(PhoneMark(name, round((end - frame) * self.frame_shift, 6), acoustic))
            frame = end
        acoustic = sum(phone.acoustic for phone in phones)
        language = total - scale * acoustic + penalty * (word is not None)
        return Link(source, target, word, acoustic, language, tuple(phones))
