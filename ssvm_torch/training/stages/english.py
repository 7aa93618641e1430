"""A start from the English model, for a corpus in any language whose phones resemble its own."""

import logging
from typing import cast

from ssvm_torch.corpora import Corpus
from ssvm_torch.language.ipa import nearest_english
from ssvm_torch.language.lexicon import SILENCE, Lexicon
from ssvm_torch.language.tying import Tying, with_variants
from ssvm_torch.recognizer import WordRecognizer, load
from ssvm_torch.recognizer.storage import ENGLISH
from ssvm_torch.training.settings import Settings
from ssvm_torch.training.stages.language import Vocabulary, choose_vocabulary, is_chosen

log = logging.getLogger(__name__)

_MAPPED = 0.9  # the least share of a lexicon's phones, as often as they occur, with a neighbour
_KNOWN = 0.8  # the least share of a corpus's words that make it English
_NEUTRAL = "AH"  # for the rest


def english_start(settings: Settings, corpus: Corpus) -> tuple[WordRecognizer, Vocabulary] | None:
    """The model, and the words of the run. None if the run must begin with a flat start."""
    model = cast(WordRecognizer, load(ENGLISH))
    data = settings.data
    if settings.features != model.config["features"]:
        log.info("A flat start is made, since the features are not the English model's")
        return None
    if not is_chosen(data, corpus):
        words = [x for u in corpus["train"] for x in model.lexicon.split(u.text or "")]
        if sum(x.entry is not None for x in words) >= _KNOWN * len(words):
            log.info("There is no data.lexicon, and the transcripts are English")
            return model, Vocabulary(model.lexicon)
    chosen = choose_vocabulary(data, corpus)
    if data.word_units or _neighbours(chosen.lexicon) is None:
        log.info("A flat start is made, since the lexicon's phones are not IPA, X-SAMPA or ARPAbet")
        return None
    return model, chosen


def borrowed(tying: Tying, lexicon: Lexicon) -> Tying | None:
    """The English model's tying, in which each phone has the states of its nearest English one."""
    if (nearest := _neighbours(lexicon)) is None:
        return None
    nearest = {x: nearest.get(x, _NEUTRAL) for x in lexicon.phones} | {SILENCE: SILENCE}
    pairs = " ".join(f"{x}={y}" for x, y in nearest.items() if x != SILENCE)
    log.info("Each phone starts as an English one: %s", pairs)
    return with_variants(tying, nearest)


def _neighbours(lexicon: Lexicon) -> dict[str, str] | None:
    nearest = nearest_english(lexicon.phones[1:])
    used = [x for word in lexicon.words[:-1] for phones in lexicon.entries[word] for x in phones]
    return nearest if sum(x in nearest for x in used) >= _MAPPED * len(used) else None
