"""Chooses the lexicon and the language model of a run."""

import logging
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from ssvm_torch.aligning.guessing import Guesser
from ssvm_torch.corpora import Corpus
from ssvm_torch.formats.arpa import Ngrams, read_arpa
from ssvm_torch.formats.lexicon import read_lexicon
from ssvm_torch.language.compiler import match_words
from ssvm_torch.language.lexicon import Lexicon
from ssvm_torch.language.ngrams import estimate
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.training.settings import Data
from ssvm_torch.training.stages.alignments import ForcedAligner

log = logging.getLogger(__name__)

_RARER = 0.95  # the weight of a rarer homophone: more than rounding, and less than any evidence
_SMALL_LEXICON = 5000  # up to this size, an estimated language model gets all of its words


class Vocabulary(NamedTuple):
    lexicon: Lexicon
    letters: bool = False  # whether its units are letters, so that any word can be spelt


def is_chosen(data: Data, corpus: Corpus) -> bool:
    """Whether the settings or the corpus say how words are pronounced."""
    return bool(data.lexicon or corpus.lexicon or data.word_units)


def choose_vocabulary(data: Data, corpus: Corpus) -> Vocabulary:
    texts = (u.text or "" for u in corpus["train"])
    if data.word_units and not data.lexicon:
        return Vocabulary(Lexicon.from_words(texts, data.word_units))
    if path := data.lexicon or corpus.lexicon:
        return Vocabulary(Lexicon(read_lexicon(Path(path).expanduser())).with_marks_joined())
    log.info("There is no data.lexicon, so letters are the units")
    return Vocabulary(Lexicon.from_letters(texts), letters=True)


def continued_vocabulary(old: WordRecognizer, data: Data, corpus: Corpus) -> Vocabulary:
    """The model's own, unless another is chosen. A model of letters gains the corpus's words."""
    if is_chosen(data, corpus):
        return choose_vocabulary(data, corpus)
    if not old.language.letters:
        return Vocabulary(old.lexicon)
    spelt = choose_vocabulary(data, corpus).lexicon
    return Vocabulary(Lexicon(old.lexicon.entries | spelt.entries), letters=True)


def with_guesses(vocabulary: Vocabulary, guesser: Guesser, corpus: Corpus) -> Vocabulary:
    """With the other words of the training set, unless those can be spelt."""
    lexicon = vocabulary.lexicon
    if vocabulary.letters:
        return vocabulary
    words = (x for u in corpus["train"] for x in lexicon.split(u.text or ""))
    unknown = dict.fromkeys(x.written for x in words if x.entry is None)
    if not (guessed := {x: y for x in unknown if (y := guesser(x))}):
        return vocabulary
    shown = ", ".join(list(guessed)[:20])
    log.warning("%d words are guessed, and end the model's lexicon.txt: %s", len(guessed), shown)
    return Vocabulary(Lexicon(lexicon.entries | guessed))


def choose_language_model(data: Data, corpus: Corpus, aligner: ForcedAligner) -> Ngrams:
    """The given one, or else one that is estimated from the aligner's transcripts."""
    if path := data.language_model or corpus.language_model:
        return read_arpa(Path(path).expanduser())
    lexicon = aligner.lexicon
    whole = data.ngram_order == 0 or len(lexicon.words) <= _SMALL_LEXICON
    texts = (aligner.texts[i] for i in aligner.train.unperturbed().used)
    return estimate(texts, data.ngram_order, lexicon.words[:-1] if whole else ())


def with_ranked_homophones(
    vocabulary: Vocabulary, ngrams: Ngrams, aligner: ForcedAligner
) -> Vocabulary:
    """Of words that sound alike and are equally likely, all but the commonest weigh a little less.

    Under a flat language model O and OH tie exactly, and rounding would choose between them.
    """
    lexicon = vocabulary.lexicon
    counts = Counter(x for i in aligner.train.unperturbed().used for x in aligner.texts[i])
    tied: dict[tuple, list[str]] = {}
    for spelling, number in match_words(lexicon, ngrams).items():
        word = lexicon.words[number]
        for variant in lexicon.entries[word].items():
            tied.setdefault((variant, ngrams[spelling,][0]), []).append(word)
    entries = dict(lexicon.entries)
    for ((phones, weight), _), words in tied.items():
        most = max(counts[x] for x in words)
        for word in (x for x in words if counts[x] < most):
            entries[word] = entries[word] | {phones: weight * _RARER}
    return vocabulary._replace(lexicon=Lexicon(entries))
