"""A CTC model's tokens, the spelling of its transcripts, and its language model."""

import dataclasses
import logging
from itertools import pairwise

import torch

from ssvm_torch.errors import InputError
from ssvm_torch.features.strides import strided
from ssvm_torch.formats.ngram_table import Ngrams, unigrams
from ssvm_torch.language import ctc_spelling
from ssvm_torch.language.ctc_spelling import spoken_words
from ssvm_torch.language.kneser_ney import kneser_ney
from ssvm_torch.language.ngrams import estimate
from ssvm_torch.language.texts import to_sentences
from ssvm_torch.recognizer import CtcRecognizer
from ssvm_torch.recognizer.ctc_language import CtcLanguage
from ssvm_torch.schema import plain
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.data.targets import Target
from ssvm_torch.training.job import Job
from ssvm_torch.training.settings import Settings
from ssvm_torch.training.stages import growing
from ssvm_torch.training.stages.statistics import fit_feature_maps

log = logging.getLogger(__name__)

Sentences = dict[int, list[str]]  # the words of each utterance


def sentences(examples: Examples) -> Sentences:
    return {i: spoken_words(examples.utterances[i].text or "") for i in examples.used}


def new_model(job: Job, train: Examples, said: Sentences) -> CtcRecognizer:
    settings = job.settings
    texts = [said[i] for i in train.unperturbed().used]
    if not any(texts):
        raise InputError(f"{job.data.corpus.root}: the training transcripts hold no words")
    if settings.data.subwords:
        labels = ctc_spelling.subwords(texts, settings.data.subwords)
    else:
        labels = ctc_spelling.characters(texts)
    log.info("Tokens: %d %s", len(labels), "subwords" if settings.data.subwords else "characters")
    config = {
        "features": plain(settings.features),
        "model": settings.model.to_dict(),
        "labels": labels,
        "blank": 0,
    }
    model = CtcRecognizer(config, trusted=True)
    model.front_end.load_state_dict(job.data.front_end.state_dict())
    fit_feature_maps(model, train, settings.initialize.normalization)
    return model


def grown_model(old: CtcRecognizer, said: Sentences, settings: Settings) -> CtcRecognizer:
    """The old one itself, or a copy with the characters that it lacks."""
    if settings.data.subwords:
        log.warning("data.subwords has no effect, since init_from brings its own tokens")
    lacking = old.language.speller.lacking(x for words in said.values() for x in words)
    if not (added := growing.report_new(set(lacking), "characters")):
        return old
    model = CtcRecognizer(old.config | {"labels": old.labels + added}, trusted=True)
    growing.carry_over(old, model, len(old.labels), len(model.labels))
    return model


def set_targets(model: CtcRecognizer, train: Examples, said: Sentences) -> None:
    """Leaves out an utterance that has fewer frames than its tokens need, and says so."""
    speller = model.language.speller
    spellings = {x: speller.word(x) for x in {x for words in said.values() for x in words}}
    stride = model.stride
    for i in list(train.used):
        if unspelt := [x for x in said[i] if spellings[x] is None]:
            train.leave_out(i, f"the model's tokens cannot spell {unspelt[0]!r}")
            continue
        tokens = speller.joined(spellings[x] or [] for x in said[i])
        needed = len(tokens) + sum(x == y for x, y in pairwise(tokens))  # a blank parts repeats
        frames = strided(train.features.lengths[i], stride)
        if needed > frames:
            train.leave_out(i, f"its transcript needs {needed} frames, and its audio has {frames}")
            continue
        unknown = torch.tensor(-1).expand(frames)
        transcript = torch.tensor(tokens, dtype=torch.int64)
        train.targets[i] = Target(
            unknown, torch.tensor(False).expand(frames), transcript, None, stride
        )


def choose_language(
    model: CtcRecognizer, old: CtcRecognizer | None, job: Job, train: Examples, said: Sentences
) -> CtcLanguage:
    """The given language model, or else one of the transcripts.

    That of `init_from` stays if it knows more of dev's words than the transcripts do.
    """
    data = job.settings.data
    language = CtcLanguage(tuple(model.labels), model.blank)
    path = data.language_model or job.data.corpus.language_model
    if not path:
        texts = [said[i] for i in train.unperturbed().used if said[i]]
        ngrams = _estimated(texts, data.ngram_order)
        earlier = old and old.language.ngrams
        dev = [x for words in sentences(job.data.dev).values() for x in words]
        if earlier and _known(dev, earlier) > _known(dev, ngrams):
            log.info("Keeping the language model of init_from, which knows more of dev's words")
            ngrams = earlier
        language = dataclasses.replace(language, ngrams=ngrams)
    return language.with_files(data.lexicon, path)


def _estimated(texts: list[list[str]], order: int) -> Ngrams:
    if not order or not texts:
        return estimate(texts, 0)
    return kneser_ney(to_sentences(map(" ".join, texts)), order).ngrams


def _known(words: list[str], ngrams: Ngrams) -> int:
    vocabulary = {x.lower() for x in unigrams(ngrams)}
    return sum(x in vocabulary for x in words)
