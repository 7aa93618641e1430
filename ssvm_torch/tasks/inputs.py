"""The forms in which a task takes its model and its corpus."""

import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import cast

from ssvm_torch.corpora import Corpus, Reading, Utterance, default_cache, read_corpus
from ssvm_torch.corpora.annotations import spoken_text
from ssvm_torch.errors import InputError
from ssvm_torch.features import StoredFeatures
from ssvm_torch.recognizer import Recognizer, load
from ssvm_torch.recognizer.evaluation import reference_text

PathLike = str | os.PathLike[str]  # a run from `train` is one too
ModelLike = Recognizer | PathLike
OnError = Callable[[InputError], object]


def as_path(given: PathLike) -> Path:
    return Path(given).expanduser()


def as_model(given: ModelLike, trusted: bool) -> Recognizer:
    model = getattr(given, "model", given)  # a run's, with any changes that its caller has made
    if isinstance(model, (str, os.PathLike)):
        return load(model, trusted=trusted)
    if not hasattr(model, "transcribe"):
        kind = type(given).__name__
        raise TypeError(f"model must be a recogniser, its name or folder, or a run, not {kind}")
    return cast(Recognizer, model)


def as_corpus(
    given: Corpus | PathLike,
    model: Recognizer,
    allow_pipes: bool,
    faults: list[InputError] | None = None,
    loose_times: bool = False,
) -> Corpus:
    """Lists its audio or its stored features, whichever the model takes."""
    if isinstance(given, Corpus):
        return given
    pipes = default_cache() if allow_pipes else None
    return read_corpus(as_path(given), Reading(faults, takes_features(model), pipes, loose_times))


def written_text(utterance: Utterance) -> str:
    """Its words as its file has them, unless a program has since given it others."""
    text = " ".join(reference_text(utterance, phones=False))
    written = utterance.source_text
    return written if written is not None and spoken_text(written) == text else utterance.text or ""


def takes_features(model: Recognizer) -> bool:
    return isinstance(model.front_end, StoredFeatures)


def corpus_fold(model: Recognizer, corpus: Corpus) -> dict[str, str | None]:
    """A phone model with no tables of its own scores a corpus such as TIMIT by the corpus's."""
    if model.units != "phones" or model.config["rename"] or model.config["fold"]:
        return {}
    return corpus.fold | {old: corpus.fold.get(new, new) for old, new in corpus.rename.items()}


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
