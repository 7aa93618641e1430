"""One run, from a config to a folder with a model and its error rates."""

import contextlib
import copy
import functools
import logging
from collections.abc import Callable
from pathlib import Path

import torch
from omegaconf import DictConfig

from ssvm_torch import ranks
from ssvm_torch.corpora import Corpus, default_cache
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import PhoneRecognizer, Recognizer, WordRecognizer, load
from ssvm_torch.recognizer.evaluation import Errors
from ssvm_torch.recognizer.parts import build
from ssvm_torch.training import finetune, run_folder
from ssvm_torch.training.augment import add_speeds
from ssvm_torch.training.corpus import STORED, chosen, training_corpus
from ssvm_torch.training.data import SpeechData
from ssvm_torch.training.fit import Fit
from ssvm_torch.training.gaussians import fix_components, is_gaussian
from ssvm_torch.training.launch import launch
from ssvm_torch.training.passes import add_adaptation, add_second_pass
from ssvm_torch.training.phones import new_phone_model
from ssvm_torch.training.scoring import count_errors, tune
from ssvm_torch.training.settings import Settings, check_settings
from ssvm_torch.training.words import new_word_model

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
        if model is None and _fit_front_end(config, corpus):
            settings = check_settings(config)
        run_folder.check_same_settings(run_dir, config)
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
    model, measure_baseline = start(model, settings, data, first, second)
    module = fit.prepare(model, data) if settings.trainer["max_epochs"] else None
    with contextlib.nullcontext() if ranks.own() else run_folder.occupied(run_dir, config):
        before = measure_baseline() if measure_baseline else {}
        if "dev" in before:
            log.info("Baseline: dev/%s %.2f", model.metric, before["dev"].rates()[model.metric])
        if module is not None:
            fit(module, data)
        after = _measure(model, settings, data)
        if module is None and measure_baseline is None:  # the model is its own baseline
            before = after
        errors = {f"baseline/{split}": x for split, x in before.items()} | after
        metrics = {f"{key}/{name}": x for key in errors for name, x in errors[key].rates().items()}
        metrics |= module.results() if module else {}
        if ranks.own() == 0:
            model.config["recipe"] = settings.recipe
            run_folder.finish(run_dir, model, metrics, errors)
    return metrics


def start(
    old: Recognizer | None, settings: Settings, data: SpeechData, first: set[str], second: set[str]
) -> tuple[Recognizer, Callable[[], dict[str, Errors]] | None]:
    """The model to train, with `data.train` ready for it, and what measures any other baseline.

    `first` and `second` name the utterances from which the two passes learn.
    """
    everything, trains = data.train, bool(settings.trainer["max_epochs"])
    data.train, baseline = data.train.named(first), None
    if old is not None and (settings.second_pass or (settings.adaptation and not trains)):
        model = old
    else:
        model, baseline = _first_pass(old, settings, data)
    changed = old is None or model.config["adaptation"] != (settings.adaptation or None)
    if not settings.second_pass:
        model.set_second_pass(None)
        model.set_adaptation(None)
        if baseline is model or (baseline is None and settings.adaptation):
            baseline = copy.deepcopy(model) if trains or settings.adaptation else None
    add_adaptation(model, settings, everything.unperturbed())
    if not settings.second_pass:
        finetune.freeze(model, settings.freeze)
        return model, baseline and functools.partial(_measure, baseline, settings, data)
    if not trains:
        log.info("trainer.max_epochs is 0, so the second pass is not trained")
    data.train = everything.named(second)
    data.train.targets = {}
    errors = add_second_pass(model, settings, data, changed or settings.em.adaptive_iterations > 0)
    finetune.freeze(model, settings.freeze)
    return model, lambda: errors


def _first_pass(
    old: Recognizer | None, settings: Settings, data: SpeechData
) -> tuple[Recognizer, Recognizer | None]:
    """With the targets set. The second is the baseline, which may be the same model."""
    parts = settings, data.corpus, data.train
    baseline: Recognizer | None
    if old is not None:
        old.set_second_pass(None)
        old.set_adaptation(None)
    elif settings.second_pass and not is_gaussian(settings.model):
        raise InputError(
            "second_pass: train this model without one first, and give it as init_from"
        )
    if isinstance(old, PhoneRecognizer):
        model, baseline = finetune.continued_phone_model(old, *parts)
    elif isinstance(old, WordRecognizer):
        model, baseline = finetune.continued_word_model(old, *parts)
    elif settings.model["kind"] == "words":
        model, baseline = new_word_model(*parts)
    else:
        model = new_phone_model(*parts)
        baseline = model if is_gaussian(settings.model) else None
    if settings.em.fixed_components and settings.trainer["max_epochs"] and not settings.second_pass:
        fix_components(model, data.train)
    return model, baseline


def _fit_front_end(config: DictConfig, corpus: Corpus) -> bool:
    """A corpus of stored features says what the front end must be."""
    first = corpus["train"][0]
    if first.width is None:
        return False
    own = config.features if config.features._target_ == STORED else {"_target_": STORED}
    config.features = {**own, "size": first.width, "frame_shift": round(1 / first.rate, 7)}
    log.info("The corpus holds stored features, %d a frame", first.width)
    return True


def _measure(model: Recognizer, settings: Settings, data: SpeechData) -> dict[str, Errors]:
    if data.dev.used:
        tune(model, data.dev, settings.tuning)
    return {split: count_errors(model, examples) for split, examples in data.held_out.items()}
