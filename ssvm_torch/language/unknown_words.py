"""How likely the spelling of a word is that a language model lacks, by those that it has."""

from collections.abc import Collection, Iterable

import numpy as np

from ssvm_torch.ops.prefix_search import SpellingArrays
from ssvm_torch.spaces import TokenNgram

_ORDER = 5  # in bytes of UTF-8
_MOST_WORDS = 20_000


def spelling_model(words: Collection[str], tokens: Iterable[str]) -> SpellingArrays:
    """An n-gram of the words' bytes, less its mean: an ordinary spelling scores about 0."""
    alphabet = sorted(set("".join(tokens).encode()) - {ord(" ")})
    end = len(alphabet)
    columns = np.full(256, end, np.int32)
    columns[alphabet] = range(end)
    sample = sorted(words)[:: 1 + len(words) // _MOST_WORDS]
    spelt = [columns[list(x.encode())].tolist() for x in sample]
    scores, following, start = TokenNgram.estimate(spelt, end, _ORDER)._dense()
    steps = []
    for word in spelt:
        history = start
        for column in (*word, end):
            steps.append(scores[history, column])
            history = following[history, column]
    centred = (scores - np.mean(steps)).astype(np.float32)
    return SpellingArrays(columns, centred, following.astype(np.int32), start)
