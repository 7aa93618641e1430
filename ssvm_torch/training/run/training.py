"""One run, from its settings to a folder with a model and its error rates."""

import contextlib
import dataclasses
import functools
import logging

import torch
from pytorch_lightning.loggers import TensorBoardLogger

from ssvm_torch import ranks
from ssvm_torch.corpora import Corpus
from ssvm_torch.corpora.cache import CachedFeatures, FreshFeatures
from ssvm_torch.corpora.contents import content_hashes
from ssvm_torch.errors import InputError
from ssvm_torch.features import FrontEnd
from ssvm_torch.recognizer import Recognizer, load
from ssvm_torch.recognizer.parts import build
from ssvm_torch.recognizer.settings import stored_model
from ssvm_torch.schema import Spec
from ssvm_torch.training import recipes
from ssvm_torch.training.data.augment import add_speeds
from ssvm_torch.training.data.corpus import (
    STORED,
    check_outside_corpus,
    chosen,
    takes_stored,
    training_corpus,
)
from ssvm_torch.training.data.examples import SpeechData
from ssvm_torch.training.job import Job
from ssvm_torch.training.run import folder as run_folder
from ssvm_torch.training.run.corpus_record import CorpusRecord
from ssvm_torch.training.run.fit import Fit
from ssvm_torch.training.run.launch import launch
from ssvm_torch.training.run.request import Request
from ssvm_torch.training.run.result import Run
from ssvm_torch.training.run.resuming import check_same_settings
from ssvm_torch.training.run.summary import write_summary
from ssvm_torch.training.settings import Settings
from ssvm_torch.training.stages.own_parts import check_own_parts

log = logging.getLogger(__name__)


def carry_out(request: Request) -> Run:
    ranks.join()
    settings = request.settings
    check_outside_corpus(settings)
    with contextlib.ExitStack() as stack:
        with ranks.first_goes_first():
            if ranks.rank() == 0:
                settings = stack.enter_context(run_folder.claimed(settings, request.any_folder))
        # The default names the time, on which the processes may differ.
        settings = dataclasses.replace(settings, run_dir=ranks.from_first(settings.run_dir))
        metrics = ranks.from_first(run_folder.finished_metrics(settings.folder))
        if metrics is None:
            metrics = _in_each_process(settings)
        else:
            advice = "To train its model further, use init_from"
            log.info("%s is finished already. %s", settings.folder, advice)
    return Run(settings.folder.absolute(), metrics)


def _in_each_process(settings: Settings) -> dict[str, float]:
    """Returns what it writes to `metrics.json`."""
    ranks.join()
    old = None
    if settings.init_from:
        old = load(settings.init_from, trusted=settings.trusted)
        settings = _agreeing_with(old, settings)
    recipes.check(settings)
    fit = Fit(settings)
    if fit.trainer.world_size > ranks.count():
        return launch(_in_each_process, settings, fit.trainer.world_size)
    if old is None and settings.ctc_start.epochs:
        log.info("There is no init_from, so plain CTC comes first")
        start = carry_out(Request(settings.of_ctc_start())).folder
        old = load(ranks.from_first(start), trusted=True)  # once the first process has saved it
        fit.settings = settings = _with_model_of(old, settings)
    with ranks.first_goes_first():
        corpus = training_corpus(settings)
        if old is None:
            fit.settings = settings = _with_front_end_for(corpus, settings)
            check_own_parts(settings, corpus)
        check_same_settings(settings.folder, settings)
    content_hashes([u.audio for u in corpus.utterances], together=True)  # for record and cache
    with ranks.first_goes_first():
        record = None if ranks.rank() else CorpusRecord.of(corpus, settings)
        if record and settings.resume:
            record.check_against(settings.folder)
        torch.manual_seed(settings.seed)
        first, second = (chosen(corpus, settings, part) for part in ("first", "second"))
        corpus = add_speeds(corpus, settings.augment.speeds, first | second)
        front_end = old.front_end if old else build("features", settings.features, trusted=True)
    data = _speech_data(corpus, front_end, settings, fit.device)

    def begin() -> None:
        if record:  # which only the first process has
            run_folder.begin(settings, record)

    curves = any(isinstance(x, TensorBoardLogger) for x in fit.trainer.loggers)
    with run_folder.keeping_stages(settings, record, curves):
        outcome = recipes.follow(Job(settings, data, old, first, second, fit, begin))
    errors = {f"baseline/{split}": x for split, x in outcome.baseline.items()} | outcome.errors
    metrics = {f"{key}/{name}": x for key in errors for name, x in errors[key].rates().items()}
    metrics |= outcome.results
    if ranks.rank() == 0:
        if curves:
            write_summary(settings, metrics, errors.get("dev"), data.dev.utterances)
        run_folder.finish(settings, outcome.model, metrics, errors)
    return metrics


def _agreeing_with(old: Recognizer, settings: Settings) -> Settings:
    """Gives the model the run's decoding settings, and the run the rest of the model's."""
    if settings.model.kind == old.kind:
        for key in settings.model.decoding:
            old.config["model"][key] = getattr(settings.model, key)
            setattr(old, key, getattr(settings.model, key))
    return _with_model_of(old, settings)


def _with_model_of(old: Recognizer, settings: Settings) -> Settings:
    features, model = Spec(old.config["features"]), stored_model(old.config["model"])
    return dataclasses.replace(settings, features=features, model=model)


def _with_front_end_for(corpus: Corpus, settings: Settings) -> Settings:
    """A corpus of stored features says what the front end must be."""
    first = corpus["train"][0]
    if first.width is None:
        return settings
    log.info("The corpus holds stored features, %d a frame", first.width)
    own = settings.features if takes_stored(settings.features) else Spec({"_target_": STORED})
    sizes = {"size": first.width, "frame_shift": round(1 / first.rate, 7)}
    return dataclasses.replace(settings, features=own | sizes)


def _speech_data(
    corpus: Corpus, front_end: FrontEnd, settings: Settings, device: torch.device
) -> SpeechData:
    data = SpeechData(
        corpus,
        front_end,
        settings.features,
        settings.cache,
        settings.data.batch_size,
        settings.seed,
        settings.data.batch_seconds,
        functools.partial(CachedFeatures if settings.data.cache else FreshFeatures, device=device),
        settings.data.workers,
    )
    if not data.train.used:
        raise InputError(f"{corpus.root}: every training recording is empty")
    return data
