"""Gaussians that have not learnt from the speakers whom they decode.

A first pass makes far fewer errors on its own training set than on new speech, so a second pass
would find little there to correct. EM's statistics are sums over frames. So those of one fold of
speakers can be taken out of the total, and one M step gives the Gaussians of all the others.
"""

import copy
from collections.abc import Generator, Mapping, Sequence
from typing import Any

from torch import Tensor

from ssvm_torch import ranks
from ssvm_torch.adaptation import ConstrainedMllr
from ssvm_torch.errors import InputError
from ssvm_torch.ops.mixtures import OnDemand
from ssvm_torch.scorers.moments import native_mixtures
from ssvm_torch.solvers import MixtureEstimator
from ssvm_torch.threads import in_parallel
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.settings import Em


class Folds:
    """`parts` lists each fold's utterances. Every process must make this, and counts a share."""

    def __init__(
        self, model: Any, examples: Examples, conditions: Mapping[int, Tensor], em: Em
    ) -> None:
        moves_frames = model.adaptation is None or isinstance(model.adaptation, ConstrainedMllr)
        if not (model.units == "words" and native_mixtures(model.scorer) and moves_frames):
            raise InputError(
                "em.folds needs a word model of diagonal Gaussians, with adaptation=none or cmllr"
            )
        self.model, self.smoothing = model, em.smoothing
        self.parts = _by_speaker(examples, em.folds)

        def align(i: int) -> tuple[Tensor, Tensor] | None:
            emissions = model.searcher.emissions(
                model.acoustic, examples.features[i], conditions.get(i)
            )
            words = model.language.entries(examples.utterances[i].text)
            path = model.searcher.state_path(emissions, words, em.beam)
            assert isinstance(emissions, OnDemand)
            return path and (emissions.frames, path.frame_labels(len(emissions), model.tying.size))

        self._sums = []
        for part in progress.bar(self.parts, "Counting each fold"):
            estimator = self._estimator(copy.deepcopy(model.scorer))
            for frames, states in filter(None, in_parallel(align, ranks.own(part))):
                estimator.add(frames, states)
            self._sums.append(ranks.add_up(estimator.sums))

    def in_turn(self, indices: Sequence[int]) -> Generator[list[int], None, None]:
        """Those of each fold. Until the next, the model holds the Gaussians of the other folds."""
        wanted = set(indices)
        own, scorer = (
            copy.deepcopy(self.model.scorer.state_dict()),
            copy.deepcopy(self.model.scorer),
        )
        estimator = self._estimator(scorer)
        try:
            for k, part in enumerate(self.parts):
                for others in self._sums[:k] + self._sums[k + 1 :]:
                    estimator.sums += others
                estimator.update()
                self.model.scorer.load_state_dict(scorer.state_dict())
                yield [i for i in part if i in wanted]
        finally:
            self.model.scorer.load_state_dict(own)

    def _estimator(self, scorer: Any) -> MixtureEstimator:
        return MixtureEstimator.adapting(scorer, 0, self.model.tying.size, self.smoothing)


def _by_speaker(examples: Examples, count: int) -> list[list[int]]:
    voices = {
        i: examples.utterances[i].speaker or examples.utterances[i].name for i in examples.used
    }
    places = {x: i % count for i, x in enumerate(sorted(set(voices.values())))}
    parts = [[i for i in voices if places[voices[i]] == k] for k in set(places.values())]
    if len(parts) < 2:
        raise InputError("em.folds must be 0, or at least 2 on a corpus of several speakers")
    return parts
