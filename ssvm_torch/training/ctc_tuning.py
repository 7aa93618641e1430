"""Chooses a CTC model's language model weight and word bonus on dev, and counts its errors."""

import dataclasses
import functools
import logging
from typing import NamedTuple

from torch import Tensor

from ssvm_torch import ranks
from ssvm_torch.corpora import Utterance
from ssvm_torch.recognizer import CtcRecognizer
from ssvm_torch.recognizer.ctc_search import CtcSearch
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.threads import in_parallel
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples, SpeechData
from ssvm_torch.training.job import Job
from ssvm_torch.training.scoring import errors_of
from ssvm_torch.training.settings import Tuning
from ssvm_torch.training.tuning import Point, descend

log = logging.getLogger(__name__)


class _Scored(NamedTuple):
    """This process's share of a split."""

    utterances: list[Utterance]
    logits: list[Tensor]


def measure(
    model: CtcRecognizer, network: CtcRecognizer, data: SpeechData, job: Job, curve: str
) -> dict[str, Errors]:
    """Tunes on dev, then counts the errors on dev and test. `curve` names those that it draws.

    `network` is the model itself, or the part of it that takes the features of `data`.
    """
    found = {}
    with network.evaluating(), job.fit.holding(network):
        for split, examples in data.held_out.items():
            scored = _scores(network, examples, split)
            if split == "dev":
                _tune(model, scored, job.settings.tuning, curve)
            found[split] = _errors(model, model.searcher, scored)
    return found


def _scores(model: CtcRecognizer, examples: Examples, split: str) -> _Scored:
    """One utterance at a time, so that the errors are those of `ssvm eval`."""
    acoustic, search = model.acoustic, model.searcher
    share = examples.used[ranks.rank() :: ranks.count()]

    def score(i: int) -> Tensor:
        return search.first_pass(acoustic, acoustic.placed(examples.features[i])).emissions.cpu()

    logits = progress.bar(acoustic.map(score, share), f"Scoring {split}", len(share))
    return _Scored([examples.utterances[i] for i in share], list(logits))


def _errors(model: CtcRecognizer, search: CtcSearch, scored: _Scored) -> Errors:
    search = dataclasses.replace(search, scale=search.scale.cpu())
    results = in_parallel(
        lambda x: search.nbest(x[1], 1, x[0].duration)[0], zip(*scored, strict=True)
    )
    return errors_of(model, scored.utterances, results)


def _tune(model: CtcRecognizer, dev: _Scored, tuning: Tuning, curve: str) -> None:
    """By word and character errors together, since not every script has spaces."""
    if model.beam == 1 or not (tuning.lm_weights or tuning.word_bonuses):
        return

    @functools.cache
    def error(point: Point) -> float:
        search = dataclasses.replace(model.searcher, lm_weight=point[0], word_bonus=point[1])
        rates = _errors(model, search, dev).rates()
        progress.draw(f"tuning/{curve}", rates["wer"])
        return rates["wer"] + rates["cer"]

    start = model.lm_weight, model.word_bonus
    names = "Tuning the language model's weight", "Tuning the word bonus"
    best = descend(error, start, tuning.lm_weights, tuning.word_bonuses, names)
    model.lm_weight, model.word_bonus = best
    log.info("On dev, the best model.lm_weight is %g, and model.word_bonus %g", *best)
