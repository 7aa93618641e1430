"""One run, from a config to a folder with a model and its error rates."""

import contextlib
import copy
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from pytorch_lightning.loggers import TensorBoardLogger

from ssvm_torch import ranks
from ssvm_torch.corpora import Corpus, default_cache
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import Recognizer, load
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.recognizer.parts import build
from ssvm_torch.training.data.augment import add_speeds
from ssvm_torch.training.data.corpus import STORED, chosen, takes_stored, training_corpus
from ssvm_torch.training.data.examples import SpeechData
from ssvm_torch.training.initialize.own_parts import check_own_parts
from ssvm_torch.training.initialize.start import start
from ssvm_torch.training.modules.validation import RecognizerModule
from ssvm_torch.training.run import folder as run_folder
from ssvm_torch.training.run.alternation import alternate
from ssvm_torch.training.run.corpus_record import CorpusRecord
from ssvm_torch.training.run.fall_back import falls_back
from ssvm_torch.training.run.fit import Fit
from ssvm_torch.training.run.launch import launch
from ssvm_torch.training.scoring import measure
from ssvm_torch.training.settings import check_settings

log = logging.getLogger(__name__)


def train(config: DictConfig) -> dict[str, float]:
    """Returns what it writes to `metrics.json`."""
    ranks.join()
    config.run_dir = ranks.from_first(check_settings(config).run_dir)  # the default names the time
    run_folder.make_paths_absolute(config)
    settings = check_settings(config)
    run_dir, cache = (
        Path(settings.run_dir).expanduser(),
        Path(settings.data.cache_dir or default_cache()),
    )
    if (finished := run_folder.earlier_result(run_dir, settings.resume)) is not None:
        log.info("%s is finished already. To train its model further, use init_from", run_dir)
        return finished
    model = load(settings.init_from, trusted=settings.trusted) if settings.init_from else None
    if model is not None:
        config.features, config.model = model.config["features"], model.config["model"]
        settings = check_settings(config)
    fit = Fit(settings, run_dir)
    if fit.trainer.world_size > ranks.count():
        return launch(train, config, fit.trainer.world_size)
    with ranks.first_goes_first():
        corpus = training_corpus(settings, run_dir, cache)
        if model is None:
            _fit_front_end(config, corpus)
            check_own_parts(settings := check_settings(config), corpus)
        run_folder.check_same_settings(run_dir, config)
        record = None if ranks.rank() else CorpusRecord.of(corpus, settings)
        if record and settings.resume:
            record.check_against(run_dir)
        torch.manual_seed(settings.seed)
        front_end = (
            model.front_end if model else build("features", dict(settings.features), trusted=True)
        )
        first, second = (chosen(corpus, settings, part) for part in ("first", "second"))
        corpus = add_speeds(corpus, settings.augment.speeds, first | second)
        data = SpeechData(
            corpus, front_end, settings.features, cache, settings.data.batch_size, settings.seed
        )
    if not data.train.used:
        raise InputError(f"{corpus.root}: every training recording is empty")
    curves = any(isinstance(x, TensorBoardLogger) for x in fit.trainer.loggers)
    with run_folder.keeping_stages(run_dir, config, record, curves):
        model, measure_baseline = start(model, settings, data, first, second)
        scorer = copy.deepcopy(model.scorer.state_dict()) if model.second_pass else {}
        if settings.alternation.rounds:
            alternate(fit, model, data)
        module = fit.prepare(model, data) if settings.trainer["max_epochs"] else None
        with contextlib.nullcontext() if ranks.rank() else run_folder.occupied(run_dir, config):
            if record:
                record.write(run_dir)
            metrics, errors = _fit_and_measure(fit, module, model, data, measure_baseline, scorer)
            if ranks.rank() == 0:
                model.config["recipe"] = settings.recipe
                run_folder.finish(run_dir, model, metrics, errors)
    return metrics


def _fit_and_measure(
    fit: Fit,
    module: RecognizerModule | None,
    model: Recognizer,
    data: SpeechData,
    measure_baseline: Callable[[], dict[str, Errors]] | None,
    scorer: dict[str, Any],
) -> tuple[dict[str, float], dict[str, Errors]]:
    """The metrics, and the errors behind them. `scorer` is the state of a first pass."""
    before = measure_baseline() if measure_baseline else {}
    if "dev" in before:
        log.info("Baseline: dev/%s %.2f", model.metric, before["dev"].rates()[model.metric])
    if module is not None:
        fit(module, data)
    after = measure(model, fit.settings, data, "trained")
    if module is None and measure_baseline is None:  # the model is its own baseline
        before = after
    checked = module and model.second_pass and "dev" in after and fit.settings.tuning.fall_back
    if checked and falls_back(model, data.dev, before["dev"], after["dev"], scorer):
        after = before
    errors = {f"baseline/{split}": x for split, x in before.items()} | after
    metrics = {f"{key}/{name}": x for key in errors for name, x in errors[key].rates().items()}
    return metrics | (module.results() if module else {}), errors


def _fit_front_end(config: DictConfig, corpus: Corpus) -> None:
    """A corpus of stored features says what the front end must be."""
    first = corpus["train"][0]
    if first.width is not None:
        own = config.features if takes_stored(config.features) else {"_target_": STORED}
        config.features = {**own, "size": first.width, "frame_shift": round(1 / first.rate, 7)}
        log.info("The corpus holds stored features, %d a frame", first.width)
