"""The starting point of a word model, from transcripts alone.

Gaussians grow from a flat start, and align the corpus for any other scorer.
"""

import dataclasses
import logging
from pathlib import Path
from typing import Any

from ssvm_torch.aligning.guessing import Guesser
from ssvm_torch.corpora import Corpus
from ssvm_torch.formats.arpa import Ngrams, read_arpa
from ssvm_torch.formats.lexicon import read_lexicon
from ssvm_torch.language.compiler import Compiler
from ssvm_torch.language.graphs import PhoneGraph
from ssvm_torch.language.lexicon import Lexicon
from ssvm_torch.language.ngrams import estimate
from ssvm_torch.language.tying import Tying
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.settings import WordSettings
from ssvm_torch.schema import plain
from ssvm_torch.training import progress
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.data.rivals import uses_phones
from ssvm_torch.training.initialize.alignments import ForcedAligner
from ssvm_torch.training.initialize.gaussians import (
    aligner_parts,
    is_gaussian,
)
from ssvm_torch.training.initialize.hmms import HmmStages
from ssvm_torch.training.initialize.statistics import fit_feature_maps
from ssvm_torch.training.initialize.trees import ACROSS_WORDS, monophones
from ssvm_torch.training.settings import Data, Settings

log = logging.getLogger(__name__)

_SMALL_LEXICON = 5000  # up to this size, an estimated language model gets all of its words


def new_word_model(
    settings: Settings, corpus: Corpus, train: Examples
) -> tuple[WordRecognizer, WordRecognizer]:
    """The model to train, and the Gaussian system that it starts from, which may be the same."""
    spec, em = settings.model, settings.em
    assert isinstance(spec, WordSettings)
    gaussian = spec if is_gaussian(spec) else dataclasses.replace(spec, **aligner_parts(em))
    lexicon, letters = choose_lexicon(settings.data, corpus)
    if settings.data.guess_pronunciations and not letters:
        lexicon = with_guesses(Guesser(lexicon), corpus)
    aligner = ForcedAligner(lexicon, gaussian.states_per_label, train, em.beam)
    ngrams = choose_language_model(settings.data, corpus, lexicon, aligner)
    graphs: dict[str, PhoneGraph] = {}

    def graph(tying: Tying, labelled: bool) -> PhoneGraph:
        """Without labels, one graph serves every tying."""

        def compute() -> dict[str, Any]:
            log.info("Compiling the graph of %d n-grams", len(ngrams))
            compiler = Compiler(tying, spec.silence_probability, labelled)
            return compiler.grammar(lexicon, ngrams)._asdict()

        if (key := repr(labelled and tying)) not in graphs:
            graphs[key] = PhoneGraph(**progress.stage("graph", compute, key))
        return graphs[key]

    def make(tying: Tying, spec: WordSettings) -> WordRecognizer:
        config = {"features": plain(settings.features), "model": spec.to_dict(), "letters": letters}
        # The monophones of a flat start only align, and so need no graph.
        starts = spec.context != "monophone" and not hasattr(aligner, "model")
        model = WordRecognizer(
            config | {"tying": dataclasses.asdict(tying)},
            lexicon,
            ngrams,
            trusted=True,
            graph=None if starts else graph(tying, not tying.cross_word),
        )
        fit_feature_maps(model, train, settings.initialize.normalization)
        model.acoustic_scale.fill_(em.acoustic_scale if is_gaussian(spec) else 1)
        aligner.attach(model)
        return model

    if gaussian.context in ACROSS_WORDS:  # a fault in the language model shows at once
        graph(monophones(lexicon, 1), labelled=False)
    # Other speeds are worth their time only for Gaussians that are the end product.
    stages = HmmStages(settings, aligner, make, train if is_gaussian(spec) else train.unperturbed())
    model = baseline = stages.train(gaussian)
    if not is_gaussian(spec):
        tying = baseline.tying
        if (spec.context, spec.states_per_label) != (gaussian.context, gaussian.states_per_label):
            aligner.use_states(spec.states_per_label)
            tying = stages.tying("scorer's tying", spec)
        model = make(tying, spec)
        aligner.count_transitions(train)
    add_rivals(settings, aligner)
    return model, baseline


def add_rivals(settings: Settings, aligner: ForcedAligner) -> None:
    """Gives the model a graph of the training words, if it will be trained against that."""
    trains = settings.trainer.max_epochs and not settings.second_pass
    if trains and not uses_phones(settings, aligner.train):
        aligner.add_word_rivals()


def choose_lexicon(data: Data, corpus: Corpus) -> tuple[Lexicon, bool]:
    if data.word_units and not data.lexicon:
        return Lexicon.from_words((u.text or "" for u in corpus["train"]), data.word_units), False
    if path := data.lexicon or corpus.lexicon:
        return Lexicon(read_lexicon(Path(path).expanduser())).with_marks_joined(), False
    log.info("There is no data.lexicon, so letters are the units")
    return Lexicon.from_letters(u.text or "" for u in corpus["train"]), True


def with_guesses(guesser: Guesser, corpus: Corpus) -> Lexicon:
    """The guesser's lexicon, with the other words of the training set."""
    lexicon = guesser.lexicon
    words = (x for u in corpus["train"] for x in lexicon.split(u.text or ""))
    unknown = dict.fromkeys(x.written for x in words if x.entry is None)
    if not (guessed := {x: y for x in unknown if (y := guesser(x))}):
        return lexicon
    shown = ", ".join(list(guessed)[:20])
    log.warning("%d words are guessed, and end the model's lexicon.txt: %s", len(guessed), shown)
    return Lexicon(lexicon.entries | guessed)


def choose_language_model(
    data: Data, corpus: Corpus, lexicon: Lexicon, aligner: ForcedAligner
) -> Ngrams:
    if path := data.language_model or corpus.language_model:
        return read_arpa(Path(path).expanduser())
    whole = data.ngram_order == 0 or len(lexicon.words) <= _SMALL_LEXICON
    texts = (aligner.texts[i] for i in aligner.train.unperturbed().used)
    return estimate(texts, data.ngram_order, lexicon.words[:-1] if whole else ())
