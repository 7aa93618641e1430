"""One run, from a config to a folder with a model and its error rates."""

import contextlib
import copy
import logging
import math
from pathlib import Path

import torch
from omegaconf import DictConfig

from ssvm_torch import limits, ranks
from ssvm_torch.corpora import BUILT_IN, SPLITS, Corpus, Reading, default_cache, read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.recognizer import PhoneRecognizer, Recognizer, WordRecognizer, load
from ssvm_torch.recognizer.evaluation import reference_text
from ssvm_torch.recognizer.parts import build
from ssvm_torch.training import finetune, run_folder
from ssvm_torch.training.augment import add_speeds
from ssvm_torch.training.data import SpeechData
from ssvm_torch.training.fit import Fit
from ssvm_torch.training.gaussians import is_gaussian
from ssvm_torch.training.launch import launch
from ssvm_torch.training.phones import new_phone_model
from ssvm_torch.training.scoring import error_rates, tune
from ssvm_torch.training.settings import Settings, check_settings
from ssvm_torch.training.words import new_word_model

log = logging.getLogger(__name__)

_STORED = "ssvm_torch.features.StoredFeatures"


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
        corpus = _read_corpus(settings, run_dir, cache)
        if model is None and _fit_front_end(config, corpus):
            settings = check_settings(config)
        run_folder.check_same_settings(run_dir, config)
        torch.manual_seed(settings.seed)
        front_end = (
            model.front_end if model else build("features", dict(settings.features), trusted=True)
        )
        corpus = add_speeds(corpus, settings.augment.speeds)
        data = SpeechData(
            corpus, front_end, settings.features, cache, settings.data.batch_size, settings.seed
        )
    if not data.train.used:
        raise InputError(f"{corpus.root}: every training recording is empty")
    model, baseline = start(model, settings, data)
    module = fit.prepare(model, data) if settings.trainer["max_epochs"] else None
    with contextlib.nullcontext() if ranks.own() else run_folder.occupied(run_dir, config):
        rates = {} if baseline is None else _measure(copy.deepcopy(baseline), settings, data)
        if (key := f"dev/{model.metric}") in rates:
            log.info("Baseline: %s %.2f", key, rates[key])
        metrics = {f"baseline/{name}": rate for name, rate in rates.items()}
        if module is not None:
            fit(module, data)
        rates = _measure(model, settings, data)
        if module is None and baseline is None:  # the model is its own baseline
            metrics = {f"baseline/{name}": rate for name, rate in rates.items()}
        metrics |= rates | (module.results() if module else {})
        if ranks.own() == 0:
            model.config["recipe"] = settings.recipe
            run_folder.finish(run_dir, model, metrics)
    return metrics


def start(
    old: Recognizer | None, settings: Settings, data: SpeechData
) -> tuple[Recognizer, Recognizer | None]:
    """The model to train, with the targets set, and any baseline that is to be measured apart."""
    parts = settings, data.corpus, data.train
    baseline: Recognizer | None
    if isinstance(old, PhoneRecognizer):
        model, baseline = finetune.continued_phone_model(old, *parts)
    elif isinstance(old, WordRecognizer):
        model, baseline = finetune.continued_word_model(old, *parts)
    elif settings.model["kind"] == "words":
        model, baseline = new_word_model(*parts)
    else:
        model = new_phone_model(*parts)
        baseline = model if is_gaussian(settings.model) else None
    finetune.freeze(model, settings.freeze)
    return model, None if baseline is model and not settings.trainer["max_epochs"] else baseline


def _read_corpus(settings: Settings, run_dir: Path, cache: Path) -> Corpus:
    data, stored = settings.data, settings.features.get("_target_") == _STORED
    root = Path(data.root) if data.root else BUILT_IN
    for key, folder in (("run_dir", run_dir), ("data.cache_dir", cache)):
        if folder.resolve().is_relative_to(root.resolve()):
            raise InputError(f"{key}: {folder} lies inside the corpus, which is never written to")
    wanted = stored if stored or settings.init_from else None
    corpus = read_corpus(root, Reading(None, wanted, cache if data.allow_pipes else None))
    if not corpus["train"]:
        raise InputError(f"{corpus.root}: holds no training utterances")
    for utterance in corpus.utterances:
        reference_text(utterance, settings.model["kind"] == "phones")
        length, advice = math.ceil(utterance.duration / 60), " for training; cut it into segments"
        limits.check(utterance.source, length, limits.TRAINING_MINUTES, "minutes", advice)
    corpus = corpus.cut("test", data.test_share, data.test_speakers)
    corpus = corpus.cut("dev", data.dev_share, data.dev_speakers)
    minutes = {split: sum(u.duration for u in corpus[split]) / 60 for split in SPLITS}
    sizes = (f"{split} {len(corpus[split])} ({minutes[split]:.1f} min)" for split in SPLITS)
    log.info("Utterances: %s", ", ".join(sizes))
    return corpus


def _fit_front_end(config: DictConfig, corpus: Corpus) -> bool:
    """A corpus of stored features says what the front end must be."""
    first = corpus["train"][0]
    if first.width is None:
        return False
    own = config.features if config.features._target_ == _STORED else {"_target_": _STORED}
    config.features = {**own, "size": first.width, "frame_shift": round(1 / first.rate, 7)}
    log.info("The corpus holds stored features, %d a frame", first.width)
    return True


def _measure(model: Recognizer, settings: Settings, data: SpeechData) -> dict[str, float]:
    splits = {name: x for name, x in (("dev", data.dev), ("test", data.test)) if x.used}
    if "dev" in splits:
        tune(model, data.dev, settings.tuning)
    return {
        f"{x}/{name}": rate for x in splits for name, rate in error_rates(model, splits[x]).items()
    }
