"""Trains a second pass's weights and the first pass's Gaussians in turn (Zhang 2014, appendix A).

A round solves for the weights, and then moves the Gaussians for one epoch by the same criterion.
The first pass decodes the corpus again with them, so the next round has fresh features.
"""

import copy
import functools
import logging
from typing import Any

import torch

from ssvm_torch import ranks
from ssvm_torch.errors import InputError
from ssvm_torch.passes import LatticeRescorer
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.training import progress
from ssvm_torch.training.data.evidence import run_first_pass
from ssvm_torch.training.data.examples import Buckets, SpeechData
from ssvm_torch.training.job import Job
from ssvm_torch.training.settings import GradientSolver

log = logging.getLogger(__name__)

_BATCH = 8  # utterances in a step on the Gaussians


def alternate(job: Job, model: Recognizer, data: SpeechData) -> None:
    """Leaves the weights as they were, for the run's own solve to come last."""
    settings, second = job.settings, model.second_pass
    diagonal = isinstance(model.scorer, GaussianMixture) and not model.scorer.full
    if not (isinstance(second, LatticeRescorer) and diagonal) or second.kernel or second.gaussians:
        raise InputError(
            "alternation needs diagonal Gaussians and second_pass=lattices, without kernel or joint"
        )
    if settings.alternation.weights and isinstance(settings.solver, GradientSolver):
        raise InputError("alternation needs a solver that converges, such as one_slack or lbfgs")
    if settings.em.folds:
        raise InputError("alternation needs em.folds=0, since the folds' Gaussians come from EM")
    for turn in range(1, settings.alternation.rounds + 1):
        compute = functools.partial(_round, job, model, second, data, turn)
        model.scorer.load_state_dict(progress.stage(f"alternation {turn}", compute))
        run_first_pass(model, data.train, training=True)
    for examples in data.held_out.values():
        run_first_pass(model, examples, training=False)


def _round(
    job: Job, model: Recognizer, second: LatticeRescorer, data: SpeechData, turn: int
) -> dict[str, Any]:
    """The Gaussians after it."""
    began = copy.deepcopy(second.state_dict())
    options = job.settings.alternation
    if options.weights:
        module = job.fit.prepare(model, data)
        report = module.solver.solve(module.steps_per_epoch * job.settings.trainer.max_epochs)
        log.info("Round %d: %s", turn, ", ".join(f"{k} {x:.6g}" for k, x in report.items()))
    second.gaussians = gaussians = copy.deepcopy(model.scorer).requires_grad_()
    optimizer = torch.optim.Adam(gaussians.parameters(), options.lr)
    total = 0.0
    train = data.train.view(data.train.used)
    train.batch_size = _BATCH
    train.batch_seconds = None
    for batch in progress.bar(Buckets(train, data.seed + turn), "Training the Gaussians"):
        cases = second.collate(model, train.load(batch).cases)  # type: ignore[arg-type]
        losses = job.fit.criterion(*second.space_and_reference(model, cases), reduction="none")  # type: ignore[arg-type]
        optimizer.zero_grad()
        losses.sum().backward(inputs=list(gaussians.parameters()))
        optimizer.step()
        total += losses.sum().item()
    log.info("Round %d: the Gaussians' mean loss was %.4g", turn, total / len(train.used))
    second.gaussians = None
    second.load_state_dict(began)
    return ranks.from_first(gaussians.state_dict())
