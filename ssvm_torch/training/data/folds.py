"""Gaussians that have not learnt from the speakers whom they decode.

A first pass makes far fewer errors on its own training set than on new speech, so a second pass
would find little there to correct. EM's statistics are sums over frames. So those of one fold of
speakers can be taken out of the total, and one M step gives the Gaussians of all the others.
"""

import copy
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from ssvm_torch.adaptation import ConstrainedMllr
from ssvm_torch.errors import InputError
from ssvm_torch.ops.mixtures import OnDemand
from ssvm_torch.scorers.moments import native_mixtures
from ssvm_torch.solvers import MixtureEstimator
from ssvm_torch.threads import in_parallel
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.settings import Em


def folds(
    model: Any, examples: Examples, conditions: dict[int, Tensor], em: Em
) -> Iterator[list[int]]:
    """Each fold's utterances. Until the next, the model holds the Gaussians of the other folds."""
    moves_frames = model.adaptation is None or isinstance(model.adaptation, ConstrainedMllr)
    if not (model.units == "words" and native_mixtures(model.scorer) and moves_frames):
        raise InputError(
            "em.folds needs a word model of diagonal Gaussians, with adaptation=none or cmllr"
        )
    voices = {
        i: examples.utterances[i].speaker or examples.utterances[i].name for i in examples.used
    }
    places = {x: i % em.folds for i, x in enumerate(sorted(set(voices.values())))}
    parts = [[i for i in voices if places[voices[i]] == k] for k in set(places.values())]
    if len(parts) < 2:
        raise InputError("em.folds must be 0, or at least 2 on a corpus of several speakers")

    def align(i: int) -> tuple[Tensor, Tensor] | None:
        emissions = model.searcher.emissions(
            model.acoustic, examples.features[i], conditions.get(i)
        )
        words = model.language.entries(examples.utterances[i].text)
        path = model.searcher.state_path(emissions, words, em.beam)
        assert isinstance(emissions, OnDemand)
        return path and (emissions.frames, path.frame_labels(len(emissions), model.tying.size))

    own, scorer = copy.deepcopy(model.scorer.state_dict()), copy.deepcopy(model.scorer)
    estimator = MixtureEstimator.adapting(scorer, 0, model.tying.size, em.smoothing)
    sums = []
    for part in progress.bar(parts, "Counting each fold"):
        for frames, states in filter(None, in_parallel(align, part)):
            estimator.add(frames, states)
        sums.append(estimator.sums.clone())
        estimator.sums.zero_()
    try:
        for k, part in enumerate(parts):
            for others in sums[:k] + sums[k + 1 :]:
                estimator.sums += others
            estimator.update()
            model.scorer.load_state_dict(scorer.state_dict())
            yield part
    finally:
        model.scorer.load_state_dict(own)
