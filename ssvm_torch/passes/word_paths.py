"""Results for the second passes that choose words and their times, but not their phones'."""

from collections.abc import Sequence

import torch

from ssvm_torch.formats.slf import Link, PhoneMark
from ssvm_torch.language.lattices import WordLattice
from ssvm_torch.recognizer import WordRecognizer


def even_phones(model: WordRecognizer, word: str | None, frames: int) -> tuple[PhoneMark, ...]:
    """A word's usual phones, which share its frames evenly."""
    shift = model.frame_shift
    phones = model.language.usual_phones(word)
    sizes = (torch.arange(len(phones) + 1) * frames // len(phones)).diff().tolist()
    return tuple(PhoneMark(x, round(n * shift, 6)) for x, n in zip(phones, sizes, strict=True) if n)


def single_path(
    model: WordRecognizer, words: Sequence[tuple[str | None, int]], score: float = 0.0
) -> WordLattice:
    """From words or silences, and the frames at which they end. The last has the whole `score`."""
    frames = [0, *(end for _, end in words)]
    links = tuple(
        Link(
            i, i + 1, x, score * (i + 1 == len(words)), 0.0, even_phones(model, x, end - frames[i])
        )
        for i, (x, end) in enumerate(words)
    )
    return WordLattice(tuple(round(x * model.frame_shift, 6) for x in frames), links)
