"""A training transcript as a word model spells and scores it."""

import math

from ssvm_torch.corpora import Utterance
from ssvm_torch.language.ngrams import sentence_score
from ssvm_torch.recognizer import WordRecognizer
from ssvm_torch.recognizer.second_pass import Unusable


def transcript_words(model: WordRecognizer, utterance: Utterance) -> tuple[list[str], float]:
    """The transcript as the lexicon spells it, and its score under the language model."""
    words = model.lexicon.split(utterance.text or "")
    spellings = model.language.grammar_words
    if missing := [x.written for x in words if x.entry not in spellings]:
        raise Unusable(f"the lexicon or the language model lacks {missing[0]!r}")
    entries = [x.entry or "" for x in words]
    score = sentence_score(model.ngrams, [spellings[x] for x in entries])
    if score == -math.inf:
        raise Unusable("the language model forbids its transcript")
    return entries, score
