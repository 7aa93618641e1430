"""What a run does, from its corpus to a trained model and its errors. Each recipe is a file."""

from ssvm_torch.training.job import Job, Outcome
from ssvm_torch.training.recipes import first_pass, hmm_words, phones, second_pass
from ssvm_torch.training.stages.adaptation import with_settled_adaptation

_STARTS = {"phones": phones.start, "words": hmm_words.start}  # by `model.kind`


def follow(job: Job) -> Outcome:
    """Runs the recipe that the job's settings call for."""
    job = with_settled_adaptation(job)
    finish = second_pass if job.settings.second_pass else first_pass
    return finish.train(job, _STARTS[job.settings.model.kind])
