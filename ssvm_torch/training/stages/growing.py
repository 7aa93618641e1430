"""Carries an earlier model over to a corpus that may have other labels."""

import dataclasses
import logging
from collections.abc import Callable, Iterable

import torch

from ssvm_torch.aligning.letter_to_sound import LetterToSound
from ssvm_torch.errors import InputError
from ssvm_torch.formats.ngram_table import Ngrams
from ssvm_torch.language.tying import Tying
from ssvm_torch.recognizer import PhoneRecognizer, Recognizer, WordRecognizer
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.settings import Settings
from ssvm_torch.training.stages import english
from ssvm_torch.training.stages.gaussians import adapt_gaussians
from ssvm_torch.training.stages.language import Vocabulary

log = logging.getLogger(__name__)


def rename_labels(
    model: PhoneRecognizer, rename: dict[str, str], fold: dict[str, str | None]
) -> None:
    """Adds a corpus's tables to the model's. A label takes its new name if that is still free."""
    labels = list(model.labels)
    for i, label in enumerate(labels):
        if rename.get(label, label) not in labels:
            labels[i] = rename[label]
    tables = {"rename": model.config["rename"] | rename, "fold": model.config["fold"] | fold}
    model.labels = labels
    model.config = model.config | tables | {"labels": labels}


def tying_for(old: WordRecognizer, vocabulary: Vocabulary) -> Tying:
    """The model's, with states of their own for the phones that it lacks."""
    tying = old.tying
    phones = set(vocabulary.lexicon.phones)
    if old.config.get("english") and not phones <= set(tying.trees):
        tying = english.borrowed(tying, vocabulary.lexicon) or tying
    added = report_new(phones - set(tying.trees), "letters" if vocabulary.letters else "phones")
    trees = {
        phone: list(range(tying.size + i * tying.states, tying.size + (i + 1) * tying.states))
        for i, phone in enumerate(added)
    }
    size = tying.size + len(added) * tying.states
    return dataclasses.replace(tying, size=size, trees=tying.trees | trees)


def grown_word_model(
    old: WordRecognizer,
    tying: Tying,
    vocabulary: Vocabulary,
    ngrams: Ngrams,
    letter_to_sound: LetterToSound | None,
) -> WordRecognizer:
    """A model with the old one's weights, under a tying that extends its own."""
    config = old.config | {"tying": dataclasses.asdict(tying), "letters": vocabulary.letters}
    if tying.trees.keys() != old.tying.trees.keys():
        config.pop("english", None)  # its phones are no longer those
    model = WordRecognizer(config, vocabulary.lexicon, ngrams, trusted=True)
    model.language = dataclasses.replace(model.language, letter_to_sound=letter_to_sound)
    model.language.compiled()  # so that a fault in the language shows before any training
    carry_over(old, model, old.tying.size, tying.size)
    return model


def freeze(model: Recognizer, prefixes: Iterable[str]) -> None:
    named = dict(model.named_parameters())
    for prefix in prefixes:
        if not (chosen := [x for name, x in named.items() if _within(name, prefix)]):
            parts = ", ".join(dict.fromkeys(".".join(name.split(".")[:2]) for name in named))
            raise InputError(f"freeze: the model has no weights under {prefix!r}; it has {parts}")
        for x in chosen:
            x.requires_grad_(False)


def _within(name: str, prefix: str) -> bool:
    return f"{name}.".startswith(f"{prefix}.")


def report_new(new: set[str], kind: str) -> list[str]:
    if new:
        log.info("Adding %d new %s to the model: %s", len(new), kind, " ".join(sorted(new)))
    return sorted(new)


def carry_over(old: Recognizer, new: Recognizer, before: int, after: int) -> None:
    """Copies the old weights. An axis that has grown holds one or more blocks of all labels."""
    state = new.state_dict()
    for name, x in old.state_dict().items():
        places, shape = [], []
        for size, grown in zip(x.shape, state[name].shape, strict=True):
            steps = torch.arange(size)
            labelled = size * after == grown * before
            places.append(steps // before * after + steps % before if labelled else steps)
            shape.append(grown if labelled else size)  # a kernel's support keeps its old size
        if list(x.shape) == shape:
            state[name] = x
        else:
            state[name] = (
                state[name].clone() if list(state[name].shape) == shape else x.new_zeros(shape)
            )
            state[name][torch.meshgrid(*places, indexing="ij")] = x
    new.load_state_dict(state)


def adapt_scorer(
    old: Recognizer,
    model: Recognizer,
    settings: Settings,
    train: Examples,
    realign: Callable[[], None] | None,
) -> None:
    """EM fits the Gaussians of new labels. If no margin training follows, it adapts them all."""
    if not isinstance(model.scorer, GaussianMixture):
        return
    frozen = any(_within("scorer.scale", x) for x in settings.freeze)
    known = len(old.scorer.active)
    keep = bool(settings.trainer.max_epochs) or frozen
    if known < len(model.scorer.active) or not keep:
        adapt_gaussians(model, train, settings.em, known, realign)
        if keep:
            model.scorer.restore(old.scorer)
