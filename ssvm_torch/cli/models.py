"""The model and the corpus that a command's arguments ask for."""

import contextlib
import functools
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path

from torch import Tensor

from ssvm_torch.corpora import Corpus, Reading, default_cache, read_corpus
from ssvm_torch.errors import InputError
from ssvm_torch.features import StoredFeatures
from ssvm_torch.formats.source import Source
from ssvm_torch.recognizer import PhoneRecognizer, Recognizer, WordRecognizer, load


def load_model(arguments: Namespace) -> Recognizer:
    model = load(arguments.model, trusted=arguments.trusted)
    language = arguments.lexicon, arguments.language_model
    if isinstance(model, WordRecognizer):
        model.beam = arguments.beam or model.beam
        if any(language):
            model.set_language(*language)
        if arguments.add_words:
            model.add_words(arguments.add_words)
        model.set_rescoring(arguments.rescore)
        if arguments.guess is not None:
            model.guess_pronunciations = arguments.guess
        if arguments.refine is not None:
            model.refine_boundaries = arguments.refine
    elif arguments.add_words or arguments.guess or arguments.refine:
        raise InputError(
            f"--add-words, --guess and --refine need a word model, which {arguments.model} is not"
        )
    elif any(language) or arguments.beam or arguments.rescore:
        raise InputError(
            f"{arguments.model} recognises phones, so it takes no lexicon, language model or beam"
        )
    return model


def adapter(
    model: Recognizer, recordings: Iterable[tuple[Hashable, Path | Source]]
) -> Callable[[Hashable], None]:
    """Gives a function that fits any speaker transform to the recordings with a given key."""
    groups: dict[Hashable, list[Path | Source]] = {}
    for key, source in recordings:
        groups.setdefault(key, []).append(source)

    def readable(key: Hashable) -> Iterator[Tensor]:
        for source in groups[key]:
            with contextlib.suppress(InputError):  # it is reported when its own turn comes
                yield model.front_end.read(source)[0]

    return functools.lru_cache(1)(lambda key: model.fit_speaker(readable(key)))


def load_corpus(
    arguments: Namespace, model: Recognizer, faults: list[InputError] | None = None
) -> Corpus:
    """A phone model with no tables of its own scores a corpus such as TIMIT by the corpus's."""
    pipes = default_cache() if arguments.allow_pipes else None
    corpus = read_corpus(
        arguments.corpus, Reading(faults, isinstance(model.front_end, StoredFeatures), pipes)
    )
    if isinstance(model, PhoneRecognizer) and not (model.config["rename"] or model.config["fold"]):
        model.config["fold"] = corpus.fold | {
            x: corpus.fold.get(y, y) for x, y in corpus.rename.items()
        }
    return corpus
