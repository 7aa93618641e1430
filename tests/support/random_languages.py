"""Random lexicons and language models."""

import random

from ssvm_torch.language import ngrams as lm
from ssvm_torch.language.lexicon import Lexicon


def draw(seed):
    """A lexicon with homophones, and a pruned model that has words of its own."""
    rng, words = random.Random(seed), [f"w{i}" for i in range(8)]
    entries = {
        word: {
            tuple(rng.choices("abc", k=rng.randint(1, 4))): rng.uniform(0.1, 1)
            for _ in range(rng.randint(1, 3))
        }
        for word in words[:-1]
    }
    entries["w0"]["a",] = 1.0
    sentences = [rng.choices(words, k=rng.randint(0, 5)) for _ in range(25)]
    ngrams = {
        x: (score, backoff * (rng.random() < 0.8))
        for x, (score, backoff) in lm.estimate(sentences, seed % 5, words).items()
        if (len(x) == 1 or rng.random() < 0.7) and (seed % 7 or x[-1] != lm.END)
    }
    return Lexicon(entries), ngrams
