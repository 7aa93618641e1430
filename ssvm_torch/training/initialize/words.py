"""The starting point of a word model, from transcripts alone.

Monophones grow from a flat start. Their alignment ties the states of triphones or whole words,
and those Gaussians align the corpus for any other scorer.
"""

import dataclasses
import functools
import logging
from pathlib import Path
from typing import Any

from ssvm_torch.corpora import Corpus
from ssvm_torch.formats.arpa import Ngrams, read_arpa
from ssvm_torch.formats.lexicon import read_lexicon
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.language.graphs import PhoneGraph
from ssvm_torch.language.lexicon import Lexicon
from ssvm_torch.language.ngrams import estimate
from ssvm_torch.language.tying import Tying
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.initialize.alignments import ForcedAligner
from ssvm_torch.training.initialize.gaussians import (
    aligner_parts,
    fit_gaussians,
    is_gaussian,
)
from ssvm_torch.training.initialize.statistics import fit_feature_maps
from ssvm_torch.training.settings import Data, Settings

log = logging.getLogger(__name__)

_SMALL_LEXICON = 5000  # up to this size, an estimated language model gets all of its words


def new_word_model(
    settings: Settings, corpus: Corpus, train: Examples
) -> tuple[WordRecognizer, WordRecognizer]:
    """The model to train, and the Gaussian system that it starts from, which may be the same."""
    spec, em = settings.model, settings.em
    lexicon, letters = choose_lexicon(settings.data, corpus)
    tying = Tying.monophones(lexicon.phones, spec["states_per_label"])
    aligner = ForcedAligner(lexicon, tying.states, train)
    ngrams = choose_language_model(settings.data, corpus, lexicon, aligner)
    gaussian = spec if is_gaussian(spec) else spec | aligner_parts(em)

    def make(
        tying: Tying, spec: dict[str, Any], ngrams: Ngrams, graph: PhoneGraph | None = None
    ) -> WordRecognizer:
        config = {"features": settings.features, "model": spec, "letters": letters}
        model = WordRecognizer(
            config | {"tying": dataclasses.asdict(tying)},
            lexicon,
            ngrams,
            trusted=True,
            graph=graph,
        )
        fit_feature_maps(model, train, settings.initialize.normalization)
        model.acoustic_scale.fill_(em.acoustic_scale if is_gaussian(spec) else 1)
        aligner.attach(model)
        return model

    def fit(
        name: str, model: WordRecognizer, examples: Examples, iterations: int, eager: bool = False
    ) -> None:
        def compute() -> tuple[Any, Any]:
            log.info("Training %d %s states", model.tying.size, name)
            realign = functools.partial(aligner.realign, examples)
            fit_gaussians(model, examples, iterations, em.smoothing, realign, eager, name)
            aligner.realign(train)
            return model.state_dict(), aligner.state_dict()

        weights, alignments = progress.stage(name, compute)
        model.load_state_dict(weights)
        aligner.load_state_dict(alignments)

    def graph(tying: Tying) -> PhoneGraph:
        def compute() -> dict[str, Any]:
            log.info("Compiling the graph of %d n-grams", len(ngrams))
            return Compiler(tying, spec["silence_probability"]).grammar(lexicon, ngrams)._asdict()

        return PhoneGraph(**progress.stage("graph", compute))

    tied = spec["context"] != "monophone"
    if tied:
        baseline = make(tying, gaussian, aligner.unigrams)
    else:
        baseline = make(tying, gaussian, ngrams, graph(tying))
    # Other speeds are worth their time only for Gaussians that are the end product.
    plain = train.unperturbed()
    final = train if is_gaussian(spec) else plain
    fit("monophone", baseline, plain if tied else final, em.flat_start_iterations, eager=True)
    if tied:
        tie = functools.partial(aligner.tie, spec["context"], spec["leaves"])
        tying = Tying(**progress.stage("tying", lambda: dataclasses.asdict(tie())))
        baseline = make(tying, gaussian, ngrams, graph(tying))
        fit(spec["context"], baseline, final, em.iterations)
    if is_gaussian(spec):
        return baseline, baseline
    return make(tying, spec, ngrams, baseline.decoder.graph), baseline


def choose_lexicon(data: Data, corpus: Corpus) -> tuple[Lexicon, bool]:
    if data.word_units and not data.lexicon:
        return Lexicon.from_words((u.text or "" for u in corpus["train"]), data.word_units), False
    if path := data.lexicon or corpus.lexicon:
        return Lexicon(read_lexicon(Path(path).expanduser())), False
    log.info("There is no data.lexicon, so letters are the units")
    return Lexicon.from_letters(u.text or "" for u in corpus["train"]), True


def choose_language_model(
    data: Data, corpus: Corpus, lexicon: Lexicon, aligner: ForcedAligner
) -> Ngrams:
    if path := data.language_model or corpus.language_model:
        return read_arpa(Path(path).expanduser())
    whole = data.ngram_order == 0 or len(lexicon.words) <= _SMALL_LEXICON
    texts = (aligner.texts[i] for i in aligner.train.unperturbed().used)
    return estimate(texts, data.ngram_order, lexicon.words[:-1] if whole else ())
