"""Maximum-likelihood training of a recogniser's Gaussians: EM, splitting and realignment."""

import math
from collections.abc import Callable
from typing import Any

import torch

from ssvm_torch import ranks
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.parts import names_subclass
from ssvm_torch.recognizer.settings import ModelSettings
from ssvm_torch.schema import Spec
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.solvers import MixtureEstimator
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.settings import Em

_GAUSSIANS = "ssvm_torch.scorers.GaussianMixture"
_BLOCK = 200_000  # frames gathered for one E step, so that each label's share is worth a call


def is_gaussian(model: ModelSettings) -> bool:
    """Whether a model's settings ask for the scorer that EM can fit."""
    return names_subclass("model.scorer", model.scorer, GaussianMixture)


def aligner_parts(em: Em) -> dict[str, Any]:
    """The encoder and scorer of the system that aligns a corpus for another kind of scorer."""
    scorer = {"_target_": _GAUSSIANS, "components": em.components, "covariance": "diagonal"}
    return {"encoder": None, "scorer": Spec(scorer), **em.aligner}


def adapt_gaussians(
    model: Recognizer, train: Examples, em: Em, known: int, realign: Callable[[], None] | None
) -> None:
    """EM from the present Gaussians, of which those of the first `known` labels are the prior."""
    estimator = MixtureEstimator.adapting(model.scorer, em.prior_frames, known, em.smoothing)
    with model.evaluating():
        for step in progress.bar(range(1, em.iterations + 1), "EM, adapting"):
            progress.draw("em/adapting", _iterate(estimator, model, train))
            if realign and step % 3 == 0:
                realign()


def fit_gaussians(
    model: Recognizer,
    train: Examples,
    iterations: int,
    smoothing: float,
    realign: Callable[[], None] | None = None,
    eager: bool = False,
    name: str = "gaussians",
    transform: Callable[[MixtureEstimator], None] | None = None,
) -> None:
    """Fits `model.scorer` to the targets' frames, which `realign` may revise between iterations.

    The components grow geometrically over the first three quarters of the iterations. Realignment
    comes at every third, and if `eager`, as a flat start must be, at each of the first third too.
    `transform` may move the frames, after each iteration before the one that realigns.
    `name` is that of the curve of the log-likelihood per frame.
    """
    estimator = MixtureEstimator(model.scorer, smoothing)
    most = model.scorer.active.shape[1]
    if most == 1 and realign is None:
        iterations = 1  # the closed-form answer
    with model.evaluating():
        for step in (steps := progress.bar(range(1, iterations + 1), f"EM, {name}")):
            steps.set_postfix(log_likelihood=(likelihood := _iterate(estimator, model, train)))
            progress.draw(f"em/{name}", likelihood)
            if step < iterations:
                if realign and (step % 3 == 0 or (eager and 3 * step <= iterations)):
                    realign()
                if transform and step % 3 == 2:
                    transform(estimator)
                estimator.split(math.floor(most ** min(1, step / (0.75 * iterations)) + 0.5))


def fix_components(model: Recognizer, train: Examples) -> None:
    """Gives each frame of the targets its likeliest component under the present Gaussians."""
    if not isinstance(model.scorer, GaussianMixture):
        raise InputError("em.fixed_components needs a GaussianMixture for model.scorer")
    if any(target.transcript is not None for target in train.targets.values()):
        raise InputError("em.fixed_components needs phones with times, and data.reference=frames")
    with model.evaluating():
        for i in train.used:
            x = model.acoustic.encode(train.features[i][None])
            components = model.scorer.best_components(x, train.targets[i].frames[None])[0]
            train.targets.change(i, components=components)


def _iterate(estimator: MixtureEstimator, model: Recognizer, train: Examples) -> float:
    frames, labels = [], []
    for batch in train:
        states = batch.labels
        frames.append(batch.encoded(model)[states >= 0])
        labels.append(states[states >= 0])
        if sum(map(len, labels)) >= _BLOCK:
            estimator.add(torch.cat(frames), torch.cat(labels))
            frames, labels = [], []
    if frames:
        estimator.add(torch.cat(frames), torch.cat(labels))
    ranks.add_up(estimator.sums)
    ranks.add_up(estimator.log_likelihood)
    return estimator.update()
