"""The starting point of a run that goes on from a model, on a corpus that may have other labels."""

import copy
import dataclasses
import logging
from collections.abc import Callable, Iterable

import torch

from ssvm_torch.aligning.guessing import Guesser
from ssvm_torch.corpora import Corpus
from ssvm_torch.errors import InputError
from ssvm_torch.language.lexicon import Lexicon
from ssvm_torch.recognizer import PhoneRecognizer, Recognizer, WordRecognizer
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.initialize import english, phones, words
from ssvm_torch.training.initialize.alignments import ForcedAligner
from ssvm_torch.training.initialize.gaussians import adapt_gaussians
from ssvm_torch.training.initialize.hmms import model_stage, speaker_prior
from ssvm_torch.training.settings import Settings

log = logging.getLogger(__name__)


def continued_phone_model(
    old: PhoneRecognizer, settings: Settings, corpus: Corpus, train: Examples
) -> tuple[Recognizer, Recognizer]:
    """The model to train, and the old one as the new corpus is scored."""
    rename, fold = phones.label_tables(settings.data, corpus)
    tables = {"rename": old.config["rename"] | rename, "fold": old.config["fold"] | fold}
    labels = list(old.labels)
    for i, label in enumerate(labels):
        if rename.get(label, label) not in labels:
            labels[i] = rename[label]
    old.labels, old.config = labels, old.config | tables | {"labels": labels}
    met = {old.rename(x) for u in train.utterances for x in u.labels or ()}
    added = _report(met - set(labels), "labels")
    model = PhoneRecognizer(old.config | {"labels": labels + added}, trusted=True)
    phones.set_phone_targets(model, settings, train)
    phones.count_transitions(model, train)
    _carry_over(old, model, old.topology.size, model.topology.size)

    def adapted() -> dict[str, torch.Tensor]:
        _adapt(old, model, settings, train, None)
        return model.state_dict()

    if isinstance(model.scorer, GaussianMixture):
        model.load_state_dict(progress.stage("adapting", adapted))
    return model, old


def continued_word_model(
    old: WordRecognizer,
    settings: Settings,
    corpus: Corpus,
    train: Examples,
    chosen: tuple[Lexicon, bool] | None = None,
) -> tuple[Recognizer, Recognizer]:
    """The model to train, and the old one with the new language if it has the phones for that.

    `chosen` replaces the lexicon, and says whether its units are letters.
    """
    data, lexicon, tying = settings.data, old.lexicon, old.tying
    letters = old.config["letters"] and not (data.lexicon or corpus.lexicon or data.word_units)
    if chosen is not None:
        lexicon, letters = chosen
    elif letters or data.lexicon or corpus.lexicon or data.word_units:
        found = words.choose_lexicon(data, corpus)[0]
        lexicon = Lexicon(lexicon.entries | found.entries) if letters else found
    guesser = old.language.guesser if lexicon is old.lexicon else Guesser(lexicon)
    if data.guess_pronunciations and not letters:
        lexicon = words.with_guesses(guesser, corpus)
    if old.config.get("english") and not set(lexicon.phones) <= set(tying.trees):
        tying = english.borrowed(tying, lexicon) or tying
    added = _report(set(lexicon.phones) - set(tying.trees), "letters" if letters else "phones")
    trees = {
        phone: list(range(tying.size + i * tying.states, tying.size + (i + 1) * tying.states))
        for i, phone in enumerate(added)
    }
    tying = dataclasses.replace(
        tying, size=tying.size + len(added) * tying.states, trees=tying.trees | trees
    )
    aligner, ngrams = ForcedAligner(lexicon, tying.states, train, settings.em.beam), old.ngrams
    if data.language_model or corpus.language_model or lexicon.words != old.lexicon.words:
        ngrams = words.choose_language_model(data, corpus, lexicon, aligner)
    config = old.config | {"tying": dataclasses.asdict(tying), "letters": letters}
    if tying.trees.keys() != old.tying.trees.keys():
        config.pop("english", None)  # its phones are no longer those
    model = WordRecognizer(config, lexicon, ngrams, trusted=True)
    model.language = dataclasses.replace(model.language, letter_to_sound=guesser.given)
    _carry_over(old, model, old.tying.size, tying.size)
    baseline = old if added else copy.deepcopy(model)
    aligner.attach(model)

    def realign() -> None:
        aligner.realign(train)
        if (
            isinstance(model.scorer, GaussianMixture)
            and (prior := speaker_prior(settings)) is not None
        ):
            aligner.fit_speakers(train, prior)

    def align() -> None:
        realign()
        if aligner.transforms:  # the first alignment was made without them
            realign()

    model_stage("alignment", model, aligner, align)
    model_stage("adapting", model, aligner, lambda: _adapt(old, model, settings, train, realign))
    words.add_rivals(settings, aligner)
    return model, baseline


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


def _report(new: set[str], kind: str) -> list[str]:
    if new:
        log.info("Adding %d new %s to the model: %s", len(new), kind, " ".join(sorted(new)))
    return sorted(new)


def _carry_over(old: Recognizer, new: Recognizer, before: int, after: int) -> None:
    """Copies the old weights. An axis that has grown holds one or more blocks of all labels."""
    state = new.state_dict()
    for name, x in old.state_dict().items():
        places, shape = [], []
        for size, grown in zip(x.shape, state[name].shape, strict=True):
            steps, labelled = torch.arange(size), size * after == grown * before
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


def _adapt(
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
    known, keep = len(old.scorer.active), bool(settings.trainer.max_epochs) or frozen
    if known < len(model.scorer.active) or not keep:
        adapt_gaussians(model, train, settings.em, known, realign)
        if keep:
            model.scorer.restore(old.scorer)
