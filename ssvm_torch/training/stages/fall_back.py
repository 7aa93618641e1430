"""Keeps what a run has started from, where its training does not help on dev."""

import logging
from typing import Any

from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import Recognizer
from ssvm_torch.recognizer.evaluation import Errors, boundary_distances
from ssvm_torch.training.data.examples import Examples

log = logging.getLogger(__name__)


def gains_on_dev(before: dict[str, Errors], after: dict[str, Errors]) -> bool:
    """For a CTC model. Where the word errors are equal, the characters decide."""
    if "dev" not in before:
        return True
    old, new = ((x["dev"].rates()["wer"], x["dev"].rates()["cer"]) for x in (before, after))
    if new >= old:
        log.warning(
            "The trained model is no better on dev (wer %.2f, against %.2f), so the run keeps its "
            "start. tuning.fall_back=false would keep the trained one",
            *(new[0], old[0]),
        )
    return new < old


def falls_back(
    model: Recognizer, dev: Examples, before: Errors, after: Errors, scorer: dict[str, Any]
) -> bool:
    """If so, removes the second pass, and gives the first its `scorer`'s earlier weights."""
    second = model.second_pass
    assert second is not None
    if second.selects:
        measure = model.metric
        (old, new) = (x.rates()[model.metric] for x in (before, after))
    else:  # it has learnt to align
        measure = "mean boundary error in ms"
        new = _misplaced(model, dev)
        model.second_pass = None
        old = _misplaced(model, dev)
        model.second_pass = second
    if new <= old:
        return False
    log.warning(
        "The second pass is worse on dev (%s %.2f, against %.2f), so the model keeps the first "
        "pass alone. tuning.fall_back=false would keep both",
        *(measure, new, old),
    )
    model.set_second_pass(None)
    model.scorer.load_state_dict(scorer)
    return True


def _misplaced(model: Recognizer, dev: Examples) -> float:
    distances: list[float] = []
    for utterance in (dev.utterances[i] for i in dev.used):
        try:
            distances += boundary_distances(model, utterance) if utterance.intervals else []
        except InputError as error:
            log.warning("%s is left out of the boundary error: %s", utterance.source, error)
    return sum(distances) / max(len(distances), 1)
