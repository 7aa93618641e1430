"""The corpus of a run: read, checked, split, mixed, and cut down to what is trained on."""

import dataclasses
import fnmatch
import logging
import math
from pathlib import Path

from ssvm_torch import limits
from ssvm_torch.corpora import BUILT_IN, SPLITS, Corpus, Reading, Utterance, read_corpus
from ssvm_torch.corpora.mixing import add_noise, join_strings
from ssvm_torch.errors import InputError
from ssvm_torch.features import StoredFeatures
from ssvm_torch.recognizer.evaluation import reference_text
from ssvm_torch.recognizer.parts import names_subclass
from ssvm_torch.schema import Spec
from ssvm_torch.training.settings import Settings

log = logging.getLogger(__name__)

STORED = "ssvm_torch.features.StoredFeatures"


def takes_stored(features: Spec) -> bool:
    """Whether a front end's settings name one that reads stored features."""
    return names_subclass("features", features, StoredFeatures)


def _root(settings: Settings) -> Path:
    return Path(settings.data.root) if settings.data.root else BUILT_IN


def check_outside_corpus(settings: Settings) -> None:
    for key, folder in (("run_dir", settings.folder), ("data.cache_dir", settings.cache)):
        if folder.resolve().is_relative_to(_root(settings).resolve()):
            raise InputError(f"{key}: {folder} lies inside the corpus, which is never written to")


def training_corpus(settings: Settings) -> Corpus:
    data = settings.data
    cache = settings.cache
    stored = takes_stored(settings.features)
    wanted = stored if stored or settings.init_from else None
    corpus = read_corpus(
        _root(settings), Reading(None, wanted, cache if data.allow_pipes else None)
    )
    if not data.hold_out:
        everything = (dataclasses.replace(x, split="train") for x in corpus.utterances)
        corpus = dataclasses.replace(corpus, utterances=tuple(everything))
    if not corpus["train"]:
        raise InputError(f"{corpus.root}: holds no training utterances")
    for utterance in corpus.utterances:
        reference_text(utterance, settings.model.kind == "phones")
        length = math.ceil(utterance.duration / 60)
        advice = " for training; cut it into segments"
        limits.check(utterance.source, length, limits.TRAINING_MINUTES, "minutes", advice)
    corpus = corpus.cut("test", data.test_share * data.hold_out, data.test_speakers)
    corpus = corpus.cut("dev", data.dev_share * data.hold_out, data.dev_speakers)
    if data.trim:
        corpus = _trimmed(corpus, data.trim)
    if data.strings:
        corpus = join_strings(corpus, data.strings, data.mixing_seed, cache)
    if data.noise:
        corpus = add_noise(
            corpus, Path(data.noise), data.snrs, data.noisy_copies, data.mixing_seed, cache
        )
    minutes = {split: sum(u.duration for u in corpus[split]) / 60 for split in SPLITS}
    sizes = (f"{split} {len(corpus[split])} ({minutes[split]:.1f} min)" for split in SPLITS)
    log.info("Utterances: %s", ", ".join(sizes))
    return corpus


def _trimmed(corpus: Corpus, labels: tuple[str, ...]) -> Corpus:
    def trimmed(u: Utterance) -> Utterance:
        if u.intervals is None or u.width is not None:
            raise InputError(f"{u.source}: data.trim needs audio whose labels have times")
        if not (kept := [i for i, x in enumerate(u.intervals) if x.label not in labels]):
            raise InputError(f"{u.source}: data.trim would leave nothing of it")
        tier = u.intervals[kept[0] : kept[-1] + 1]
        offset = u.source.span[0] if u.source.span else 0
        start = tier[0].start
        end = min(tier[-1].end, u.duration)
        return dataclasses.replace(
            u,
            source=u.source._replace(span=(offset + start, offset + end)),
            duration=end - start,
            labels=tuple(x.label for x in tier),
            intervals=tuple(x._replace(start=x.start - start, end=x.end - start) for x in tier),
        )

    found = {x for u in corpus.utterances for x in u.labels or ()}
    if unknown := [x for x in labels if x not in found]:
        raise InputError(f"data.trim: the corpus has no label {unknown[0]!r}")
    return dataclasses.replace(corpus, utterances=tuple(map(trimmed, corpus.utterances)))


def chosen(corpus: Corpus, settings: Settings, part: str) -> set[str]:
    """The names of the utterances from which the "first" or the "second" pass learns."""
    if part == "second" and not settings.second_pass:
        return set()
    patterns = getattr(settings.data, key := f"{part}_pass_utterances")
    names = {u.name for u in corpus["train"]}
    found = {x for x in names if any(fnmatch.fnmatch(x.lower(), y.lower()) for y in patterns)}
    if patterns and not found:
        log.info("data.%s matches no training utterance, so all are taken", key)
    return found or names
