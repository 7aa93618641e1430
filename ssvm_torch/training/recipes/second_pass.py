"""The recipe of a second pass: fix a first pass, decode the corpus with it, and learn from that."""

import copy
import logging

from ssvm_torch.errors import InputError
from ssvm_torch.recognizer.second_pass import as_first_released
from ssvm_torch.schema import plain
from ssvm_torch.training.data.evidence import gather_evidence
from ssvm_torch.training.data.targets import Targets
from ssvm_torch.training.job import Job, Outcome, StartRecipe
from ssvm_torch.training.scoring import report_baseline
from ssvm_torch.training.stages.adaptation import add_adaptation
from ssvm_torch.training.stages.alternation import alternate
from ssvm_torch.training.stages.fall_back import falls_back
from ssvm_torch.training.stages.gaussians import is_gaussian
from ssvm_torch.training.stages.growing import freeze
from ssvm_torch.training.tuning import measure, tune

log = logging.getLogger(__name__)


def train(job: Job, start: StartRecipe) -> Outcome:
    settings, old = job.settings, job.old
    if old is None and not is_gaussian(settings.model):
        raise InputError(
            "second_pass: train this model without one first, and give it as init_from"
        )
    if not job.trains:
        log.info("trainer.max_epochs is 0, so the second pass is not trained")

    model = old or start(job, job.data.train.named(job.first_names)).model
    is_tuned = old is not None and old.config["adaptation"] == (settings.adaptation or None)
    add_adaptation(model, settings, job.data.train.unperturbed())

    earlier = model.second_pass
    model.requires_grad_(False)
    model.set_second_pass(as_first_released(plain(settings.second_pass)), trusted=True)
    second = model.second_pass
    assert second is not None
    if not is_tuned or settings.em.adaptive_iterations:
        model.second_pass = None
        tune(model, job.data.dev, settings.tuning)
        model.second_pass = second

    data = job.data.training_on(job.second_names)
    data.train.targets = Targets()
    before = gather_evidence(model, data, settings.em)
    second.prepare(model, (data.train.evidence[i] for i in data.train.used))
    if earlier is not None:
        second.take_over(earlier)

    freeze(model, settings.freeze)
    first_scorer = copy.deepcopy(model.scorer.state_dict())
    if settings.alternation.rounds:
        alternate(job, model, data)
    module = job.prepare(model, data)
    report_baseline(before)
    if module is None:
        return Outcome(model, before, measure(model, settings, data, "trained"), {})
    job.fit(module, data)
    after = measure(model, settings, data, "trained")

    checks = settings.tuning.fall_back and "dev" in after
    if checks and falls_back(model, data.dev, before["dev"], after["dev"], first_scorer):
        after = before
    return Outcome(model, before, after, module.results())
