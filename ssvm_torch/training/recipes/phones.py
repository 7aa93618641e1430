"""How a phone model starts: its labels, targets, transitions and any Gaussians."""

from typing import cast

from ssvm_torch.recognizer import PhoneRecognizer
from ssvm_torch.schema import plain
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.job import Job, Start
from ssvm_torch.training.stages import growing
from ssvm_torch.training.stages.gaussians import is_gaussian
from ssvm_torch.training.stages.phone_targets import (
    count_transitions,
    fit_phone_gaussians,
    label_tables,
    phone_labels,
    set_phone_targets,
)
from ssvm_torch.training.stages.statistics import fit_feature_maps


def start(job: Job, train: Examples) -> Start:
    if job.old is None:
        return from_scratch(job, train)
    return from_model(cast(PhoneRecognizer, job.old), job, train)


def from_scratch(job: Job, train: Examples) -> Start:
    """Gaussians are their own baseline, and any other scorer has none."""
    settings = job.settings
    rename, fold = label_tables(settings.data, job.data.corpus)
    config = {
        "features": plain(settings.features),
        "model": settings.model.to_dict(),
        "labels": phone_labels(train.utterances, rename),
        "rename": rename,
        "fold": fold,
    }
    model = PhoneRecognizer(config, trusted=True)
    model.front_end.load_state_dict(job.data.front_end.state_dict())

    fit_feature_maps(model, train, settings.initialize.normalization)
    set_phone_targets(model, settings, train)
    if settings.initialize.transitions:
        count_transitions(model, train)
    if not is_gaussian(settings.model):
        return Start(model, None)
    fit_phone_gaussians(model, settings.em, train)
    return Start(model, model)


def from_model(old: PhoneRecognizer, job: Job, train: Examples) -> Start:
    """The baseline is the old model, as the new corpus is scored."""
    settings = job.settings
    growing.rename_labels(old, *label_tables(settings.data, job.data.corpus))
    met = phone_labels(train.utterances, old.config["rename"])
    added = growing.report_new(set(met) - set(old.labels), "labels")
    model = PhoneRecognizer(old.config | {"labels": old.labels + added}, trusted=True)

    set_phone_targets(model, settings, train)
    count_transitions(model, train)
    growing.carry_over(old, model, old.topology.size, model.topology.size)

    def adapted() -> dict:
        growing.adapt_scorer(old, model, settings, train, None)
        return model.state_dict()

    if isinstance(model.scorer, GaussianMixture):
        model.load_state_dict(progress.stage("adapting", adapted))
    return Start(model, old)
