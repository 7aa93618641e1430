"""The recipe of a model without a second pass: start, adapt, train, tune and measure."""

import copy

from ssvm_torch.errors import InputError
from ssvm_torch.training.job import Job, Outcome, Start, StartRecipe
from ssvm_torch.training.scoring import report_baseline
from ssvm_torch.training.stages.adaptation import add_adaptation, moves_input, set_adaptation
from ssvm_torch.training.stages.gaussians import fix_components
from ssvm_torch.training.stages.growing import freeze
from ssvm_torch.training.stages.moved_inputs import moving_inputs
from ssvm_torch.training.tuning import measure


def train(job: Job, start: StartRecipe) -> Outcome:
    settings = job.settings
    if settings.alternation.rounds:
        raise InputError("alternation needs diagonal Gaussians and second_pass=lattices")
    data = job.data.training_on(job.first_names)
    adds_adaptation = bool(settings.adaptation) and not job.adapts_anyway

    earlier = None if job.old is None else job.old.adaptation
    if job.old is not None:
        job.old.set_second_pass(None)
        job.old.set_adaptation(None)
    if job.old is not None and adds_adaptation and not (job.trains or moves_input(settings)):
        model, baseline = Start(job.old, job.old)  # the adaptation is all that is asked for
    else:
        model, baseline = start(job, data.train)
    if settings.em.fixed_components and job.trains:
        fix_components(model, data.train)

    if baseline is model:
        baseline = copy.deepcopy(model) if job.trains or adds_adaptation else None
    if baseline is not None and job.adapts_anyway:
        set_adaptation(baseline, settings, earlier)
    add_adaptation(model, settings, job.data.train.unperturbed(), earlier)

    freeze(model, settings.freeze)
    module = job.prepare(model, data)
    before = {} if baseline is None else measure(baseline, settings, data)
    report_baseline(before)
    with moving_inputs(model, data.train):
        if module is not None:
            job.fit(module, data)
    after = measure(model, settings, data, "trained")

    if module is not None:
        return Outcome(model, before, after, module.results())
    return Outcome(model, after if baseline is None else before, after, {})
