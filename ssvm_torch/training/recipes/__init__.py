"""What a run does, from its corpus to a trained model and its errors. Each recipe is a file."""

from typing import cast

from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.training.job import Job, Outcome
from ssvm_torch.training.recipes import ctc, first_pass, hmm_words, phones, second_pass
from ssvm_torch.training.settings import Settings
from ssvm_torch.training.stages import aligning_network, confidences
from ssvm_torch.training.stages.adaptation import with_settled_adaptation

_STARTS = {"phones": phones.start, "words": hmm_words.start}  # by `model.kind`


def check(settings: Settings) -> None:
    """Refuses the settings that their recipe cannot use, before any long work."""
    aligning_network.check(settings)
    if settings.model.kind == "ctc":
        ctc.check(settings)
    elif settings.ctc_start.epochs:
        raise InputError("ctc_start.epochs: is for a CTC model, and this is none")


def follow(job: Job) -> Outcome:
    """Runs the recipe that the job's settings call for."""
    outcome = ctc.train(job) if job.settings.model.kind == "ctc" else _train_hmms(job)
    if outcome.model.units == "words":
        confidences.calibrate(outcome.model, job.data.corpus)
    return outcome


def _train_hmms(job: Job) -> Outcome:
    job = with_settled_adaptation(job)
    finish = second_pass if job.settings.second_pass else first_pass
    outcome = finish.train(job, _STARTS[job.settings.model.kind])
    if job.settings.aligning_network.epochs:
        aligning_network.add_network(cast(WordRecognizer, outcome.model), job)
    return outcome
