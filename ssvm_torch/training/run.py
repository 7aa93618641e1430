"""One run, from a config to a folder with a model and its error rates."""

import copy
import json
import logging
from pathlib import Path

import torch
from omegaconf import DictConfig, OmegaConf

from ssvm_torch.corpora import BUILT_IN, SPLITS, Corpus, read_corpus
from ssvm_torch.corpora.cache import default_cache
from ssvm_torch.errors import InputError
from ssvm_torch.files import write_text
from ssvm_torch.recognizer import PhoneRecognizer, Recognizer, WordRecognizer, load
from ssvm_torch.recognizer.evaluation import reference_text
from ssvm_torch.training import ranks
from ssvm_torch.training.augment import add_speeds
from ssvm_torch.training.data import SpeechData
from ssvm_torch.training.fit import Fit
from ssvm_torch.training.gaussians import is_gaussian
from ssvm_torch.training.launch import launch
from ssvm_torch.training.phones import new_phone_model, set_phone_targets
from ssvm_torch.training.scoring import error_rates, tune
from ssvm_torch.training.settings import Data, Settings, check_settings
from ssvm_torch.training.words import new_word_model, set_word_targets

log = logging.getLogger(__name__)

_PRODUCTS = ("config.yaml", "model", "metrics.json", "checkpoints", "tensorboard")


def train(config: DictConfig) -> dict[str, float]:
    """Returns what it writes to `metrics.json`."""
    ranks.join()
    config.run_dir = ranks.from_first(check_settings(config).run_dir)  # the default names the time
    settings = check_settings(config)
    run_dir = Path(settings.run_dir).expanduser()
    cache = Path(settings.data.cache_dir or default_cache()).expanduser()
    if any((run_dir / name).exists() for name in _PRODUCTS):
        raise InputError(f"run_dir: {run_dir} holds an earlier run; choose another folder")
    model = load(settings.init_from, trusted=settings.trusted) if settings.init_from else None
    if model is not None:
        config.features, config.model = model.config["features"], model.config["model"]
        settings = check_settings(config)
    phones = settings.model["kind"] == "phones"
    fit = Fit(settings, run_dir, "per" if phones else "wer")
    if fit.trainer.world_size > ranks.count():
        return launch(train, config, fit.trainer.world_size)
    corpus = _read_corpus(settings.data, phones)
    for key, folder in (("run_dir", run_dir), ("data.cache_dir", cache)):
        if folder.resolve().is_relative_to(corpus.root.resolve()):
            raise InputError(f"{key}: {folder} lies inside the corpus, which is never written to")

    torch.manual_seed(settings.seed)
    corpus = add_speeds(corpus, settings.augment.speeds)
    with ranks.first_goes_first():
        data = SpeechData(corpus, settings.features, cache, settings.data.batch_size, settings.seed)
    if not data.train.used:
        raise InputError(f"{corpus.root}: every training recording is empty")
    model, metrics = _start(model, settings, data)
    if ranks.own() == 0:
        write_text(run_dir / "config.yaml", OmegaConf.to_yaml(config, resolve=True))
    if settings.trainer["max_epochs"]:
        fit(model, data)
    rates = _measure(model, settings, data)
    if not settings.trainer["max_epochs"] and not metrics:  # the model is its own baseline
        metrics = {f"baseline/{name}": rate for name, rate in rates.items()}
    metrics |= rates
    if ranks.own() == 0:
        model.save(run_dir / "model")
        write_text(run_dir / "metrics.json", json.dumps(metrics, indent=2) + "\n")
    return metrics


def _read_corpus(data: Data, phones: bool) -> Corpus:
    corpus = read_corpus(Path(data.root).expanduser() if data.root else BUILT_IN)
    if not corpus["train"]:
        raise InputError(f"{corpus.root}: holds no training utterances")
    for utterance in corpus.utterances:
        reference_text(utterance, phones)
    corpus = corpus.cut("test", data.test_share, data.test_speakers)
    corpus = corpus.cut("dev", data.dev_share, data.dev_speakers)
    minutes = {split: sum(u.duration for u in corpus[split]) / 60 for split in SPLITS}
    sizes = (f"{split} {len(corpus[split])} ({minutes[split]:.1f} min)" for split in SPLITS)
    log.info("Utterances: %s", ", ".join(sizes))
    return corpus


def _start(
    model: Recognizer | None, settings: Settings, data: SpeechData
) -> tuple[Recognizer, dict[str, float]]:
    """The model to train, with the targets set, and the error rates of its baseline if any."""
    baseline = model
    if isinstance(model, PhoneRecognizer):
        set_phone_targets(model, settings, data.train)
    elif isinstance(model, WordRecognizer):
        set_word_targets(model, settings, data.corpus, data.train)
    elif settings.model["kind"] == "words":
        model, baseline = new_word_model(settings, data.corpus, data.train)
    else:
        model = new_phone_model(settings, data.train)
        baseline = model if is_gaussian(settings.model) else None
    if baseline is None or (baseline is model and not settings.trainer["max_epochs"]):
        return model, {}
    rates = _measure(copy.deepcopy(baseline), settings, data)
    log.info("Baseline: dev/%s %.2f", model.metric, rates[f"dev/{model.metric}"])
    return model, {f"baseline/{name}": rate for name, rate in rates.items()}


def _measure(model: Recognizer, settings: Settings, data: SpeechData) -> dict[str, float]:
    tune(model, data.dev, settings.tuning)
    splits = {"dev": data.dev, "test": data.test}
    return {
        f"{x}/{name}": rate for x in splits for name, rate in error_rates(model, splits[x]).items()
    }
