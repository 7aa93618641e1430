"""How a word model starts, from transcripts alone.

Gaussians grow from a flat start, or from an earlier model. They align the corpus for any other
scorer.
"""

import copy
import dataclasses
import logging
from typing import cast

from ssvm_torch.aligning.guessing import Guesser
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.settings import WordSettings
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.training.data.examples import Examples
from ssvm_torch.training.data.rivals import has_few_words, uses_phones
from ssvm_torch.training.job import Job, Start
from ssvm_torch.training.stages import english, growing
from ssvm_torch.training.stages.adaptation import speaker_prior
from ssvm_torch.training.stages.alignments import ForcedAligner
from ssvm_torch.training.stages.gaussians import aligner_parts, is_gaussian
from ssvm_torch.training.stages.hmms import HmmStages, model_stage
from ssvm_torch.training.stages.language import (
    Vocabulary,
    choose_language_model,
    choose_vocabulary,
    continued_vocabulary,
    with_guesses,
    with_ranked_homophones,
)

log = logging.getLogger(__name__)


def start(job: Job, train: Examples) -> Start:
    settings, corpus = job.settings, job.data.corpus
    if job.old is not None:
        old = cast(WordRecognizer, job.old)
        return from_model(old, continued_vocabulary(old, settings.data, corpus), job, train)
    borrows = settings.em.from_english and is_gaussian(settings.model)
    if borrows and (found := english.english_start(settings, corpus)):
        return from_model(*found, job, train)
    return from_scratch(job, train)


def from_scratch(job: Job, train: Examples) -> Start:
    """The baseline is the Gaussian system, which may be the model itself."""
    settings, corpus = job.settings, job.data.corpus
    if settings.recipe.get("experiment") == "words_margin" and has_few_words(train):
        log.info("For so few words, try experiment=words_margin_small, which is also quicker")
    wanted = cast(WordSettings, settings.model)
    ends_gaussian = is_gaussian(wanted)
    gaussian = (
        wanted if ends_gaussian else dataclasses.replace(wanted, **aligner_parts(settings.em))
    )

    vocabulary = choose_vocabulary(settings.data, corpus)
    if settings.data.guess_pronunciations:
        vocabulary = with_guesses(vocabulary, Guesser(vocabulary.lexicon), corpus)
    aligner = ForcedAligner(vocabulary.lexicon, gaussian.states_per_label, train, settings.em.beam)
    ngrams = choose_language_model(settings.data, corpus, aligner)
    if settings.data.rank_homophones:
        vocabulary = with_ranked_homophones(vocabulary, ngrams, aligner)

    # Other speeds are worth their time only for Gaussians that are the end product.
    examples = train if ends_gaussian else train.unperturbed()
    hmms = HmmStages(job, gaussian, vocabulary, ngrams, aligner, examples)
    hmms.flat_start()
    if gaussian.context != "monophone":
        hmms.tie_states()
    if hmms.can_project():
        hmms.project_features()
    if (prior := speaker_prior(settings)) is not None and not hmms.model.scorer.full:
        hmms.adapt_to_speakers(prior)
    hmms.align_the_rest()

    baseline = hmms.model
    if not ends_gaussian:
        hmms.change_scorer(wanted)
    _add_rivals(job, aligner)
    return Start(hmms.model, baseline)


def from_model(old: WordRecognizer, vocabulary: Vocabulary, job: Job, train: Examples) -> Start:
    """The baseline is the old model, with the new language if it has the phones for that."""
    settings, corpus = job.settings, job.data.corpus
    same_lexicon = vocabulary.lexicon is old.lexicon
    guesser = old.language.guesser if same_lexicon else Guesser(vocabulary.lexicon)
    if settings.data.guess_pronunciations:
        vocabulary = with_guesses(vocabulary, guesser, corpus)
    tying = growing.tying_for(old, vocabulary)
    aligner = ForcedAligner(vocabulary.lexicon, tying.states, train, settings.em.beam)
    ngrams = old.ngrams
    given = settings.data.language_model or corpus.language_model
    if given or vocabulary.lexicon.words != old.lexicon.words:
        ngrams = choose_language_model(settings.data, corpus, aligner)
    if settings.data.rank_homophones:
        vocabulary = with_ranked_homophones(vocabulary, ngrams, aligner)

    model = growing.grown_word_model(old, tying, vocabulary, ngrams, guesser.given)
    baseline = old if tying.size > old.tying.size else copy.deepcopy(model)
    aligner.attach(model)
    prior = speaker_prior(settings) if isinstance(model.scorer, GaussianMixture) else None

    def realign() -> None:
        aligner.realign(train)
        if prior is not None:
            aligner.fit_speakers(train, prior)

    def align() -> None:
        realign()
        if aligner.transforms:  # the first alignment was made without them
            realign()

    def adapt() -> None:
        growing.adapt_scorer(old, model, settings, train, realign)

    model_stage("alignment", aligner, align)
    model_stage("adapting", aligner, adapt)
    _add_rivals(job, aligner)
    return Start(model, baseline)


def _add_rivals(job: Job, aligner: ForcedAligner) -> None:
    """Gives the model a graph of the training words, if it will be trained against that."""
    if job.trains and not job.settings.second_pass and not uses_phones(job.settings, aligner.train):
        aligner.add_word_rivals()
