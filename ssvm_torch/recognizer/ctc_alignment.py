"""Forced alignment under a CTC network.

A token lasts until the next one of its word begins. A network marks each token with a spike of a
frame or two, so the blanks between two words are shared between them, unless they make a pause.
The constants are medians of wav2vec2-base-960h against the word times of eight TIMIT speakers.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from ssvm_torch.language.lexicon import GARBAGE, SILENCE, Word, is_tag
from ssvm_torch.ops.word_selection import StateChain
from ssvm_torch.recognizer.ctc_language import CtcLanguage
from ssvm_torch.recognizer.search import AlignedWords, ForcedPath
from ssvm_torch.spaces import Ctc, Transcript

_PAUSE = 0.25  # seconds between two words' tokens, from which there is a silence
_LEAD, _TAIL = 0.02, 0.08  # seconds that a word reaches into a silence, before and after it
_EARLIER = 0.4  # the share of a shorter gap that goes to the word before it
_GARBAGE_COST = 1.0  # for each frame, against the frame's best token

Span = tuple[int, int, int]  # a token, its first frame, and the frame after its last


def spelling(word: Word, language: CtcLanguage) -> list[int] | None:
    return None if is_tag(word.written) else language.speller.nearest(word.written.lower())


def chain(tokens: list[int], blank: int) -> StateChain:
    """A blank follows each token, and may be left out between two different ones."""
    optional = frozenset(2 * i + 1 for i, (a, b) in enumerate(pairwise(tokens)) if a != b)
    return StateChain(tuple(y for x in tokens for y in (x, blank)), 0.0, optional)


def forced_path(
    emissions: Tensor, language: CtcLanguage, words: Sequence[Word], shift: float
) -> ForcedPath | None:
    """A word that the tokens cannot spell is garbage, which fits anything."""
    speller = language.speller
    garbage = len(language.tokens)
    spellings = [spelling(x, language) or [garbage] for x in words]
    space = Ctc(emissions[None], blank=language.blank)
    path = space.restrict(Transcript(torch.tensor([speller.joined(spellings)]))).viterbi()
    if not len(emissions) or not path.score.isfinite().all():
        return None
    spans = iter(x for x in space.token_spans(path)[0] if x[0] != speller.separator)
    spoken = [[next(spans) for _ in x] for x in spellings]

    names = [*(x.strip() or x for x in speller.alphabet.texts), GARBAGE]
    units: list[tuple[str, int, int]] = []  # the name, the label and the first frame of each
    counts: list[tuple[str | None, int]] = []
    frames = path.labels[0].clone()
    end = 0
    for word, tokens, (start, next_end) in zip(
        words, spoken, _extents(spoken, len(emissions), shift), strict=True
    ):
        if start > end:
            units.append((SILENCE, language.blank, end))
            counts.append((None, 1))
        shown = [x for x in tokens if names[x[0]].strip()]  # a bare word start has no name
        firsts = [start, *(x[1] for x in shown[1:])]
        units += [(names[x[0]], x[0], first) for x, first in zip(shown, firsts, strict=True)]
        counts.append((word.written, len(shown)))
        end = next_end
        if tokens[0][0] == garbage:
            frames[start:end] = -1
    if end < len(emissions):
        units.append((SILENCE, language.blank, end))
        counts.append((None, 1))

    labels = torch.tensor([[x[1]] for x in units])
    aligned = AlignedWords(
        words=counts,
        emissions=emissions,
        frame_labels=frames,
        phone_labels=labels.where(labels != garbage, -1),
    )
    return ForcedPath([x[0] for x in units], [x[2] for x in units], aligned)


def with_garbage(logits: Tensor, language: CtcLanguage) -> Tensor:
    """[T, C + 1], with garbage last. A blank may stand for a word's end, as after the last word."""
    scores = logits.float().log_softmax(1)
    if (separator := language.speller.separator) is not None:
        scores[:, language.blank] = scores[:, language.blank].logaddexp(scores[:, separator])
    return torch.cat([scores, scores.amax(1, keepdim=True) - _GARBAGE_COST], 1)


def _extents(words: list[list[Span]], frames: int, shift: float) -> list[tuple[int, int]]:
    """The first frame of each word, and the frame after its last."""
    lead, tail, pause = (round(x / shift) for x in (_LEAD, _TAIL, _PAUSE))
    starts = [max(words[0][0][1] - lead, 0)]
    ends = []
    for before, after in pairwise(words):
        end, start = before[-1][2], after[0][1]
        if start - end > max(pause, lead + tail):
            ends.append(end + tail)
            starts.append(start - lead)
        else:
            boundary = end + round((start - end) * _EARLIER)
            ends.append(boundary)
            starts.append(boundary)
    ends.append(min(words[-1][-1][2] + tail, frames))
    return list(zip(starts, ends, strict=True))
