"""Ties a word model's HMM states, from the frames that an aligner has given each context."""

import dataclasses
import math

import numpy as np

from ssvm_torch import ranks
from ssvm_torch.features import GaussianStatistics
from ssvm_torch.language.decoder import Spoken
from ssvm_torch.language.lexicon import GARBAGE, UNKNOWN, Lexicon
from ssvm_torch.language.tree import Context, grow_trees
from ssvm_torch.language.tying import EDGE, Tying, as_neighbour, triphones, with_variants
from ssvm_torch.training import progress
from ssvm_torch.training.stages.alignments import ForcedAligner

ACROSS_WORDS = ("cross_word", "biphone")


def monophones(lexicon: Lexicon, states: int) -> Tying:
    """The stresses of a vowel share their states."""
    bases = lexicon.base_phones()
    return with_variants(Tying.monophones(list(dict.fromkeys(bases.values())), states), bases)


def leaves_for(frames: int, states: int) -> int:
    """With three states a phone, about 2,200 for five hours, and twice that for twenty."""
    return math.ceil(0.55 * states * math.sqrt(frames))


def tie(aligner: ForcedAligner, context: str, leaves: int | None) -> Tying:
    plain = aligner.train.unperturbed()
    states = aligner.states
    bases = aligner.lexicon.base_phones()
    if context in ("monophone", "word"):
        spoken = (x for i in plain.used for x in aligner.alignment(i).words if context == "word")
        words = ((x, phones) for x, phones in spoken if x and x != UNKNOWN)
        return monophones(aligner.lexicon, states).with_whole_words(words)
    own: dict[Context, np.ndarray] = {}
    for i in progress.bar(ranks.own(plain.used), "Tying"):
        spoken_words, slots, _ = aligner.alignment(i)
        with aligner.model.evaluating():
            x = aligner.encoded(i).double()
        rows = GaussianStatistics(x.shape[1], "diagonal")(x)
        bare = [(word, tuple(bases.get(y, y) for y in phones)) for word, phones in spoken_words]
        contexts = [(*y, k) for y in _neighbours(bare, context) for k in range(states)]
        totals = rows.new_zeros(len(contexts), rows.shape[1]).index_add(0, slots, rows).numpy()
        for key, total in zip(contexts, totals, strict=True):
            if key[1] != GARBAGE:
                own[key] = own.get(key, 0) + total
    sums: dict[Context, np.ndarray] = {}
    for part in ranks.each(own):
        sums |= {key: sums.get(key, 0) + total for key, total in part.items()}
    leaves = leaves or leaves_for(sum(plain.features.lengths[i] for i in plain.used), states)
    tying = grow_trees(sums, list(dict.fromkeys(bases.values())), states, leaves)
    return with_variants(dataclasses.replace(tying, cross_word=context in ACROSS_WORDS), bases)


def _neighbours(words: list[Spoken], context: str) -> list[tuple[str, str, str]]:
    """Each phone of an utterance, between what counts as its left and right neighbours."""
    if context not in ACROSS_WORDS:
        return [x for _, phones in words for x in triphones(phones)]
    return [
        (as_neighbour(left), phone, as_neighbour(right if context == "cross_word" else EDGE))
        for left, phone, right in triphones([x for _, phones in words for x in phones])
    ]
