"""The scores of all the texts that a tiny CTC output can spell, by listing every path."""

import itertools
import math
import random

import numpy as np

from ssvm_torch.language.ngrams import estimate


def path_sums(logits, blank, read):
    """The log probability of each value that `read` gives for a collapsed path of [T, C]."""
    log_probs = logits.double().log_softmax(1).tolist()
    sums = {}
    for path in itertools.product(range(logits.shape[1]), repeat=len(logits)):
        key = read([x for x, _ in itertools.groupby(path) if x != blank])
        score = sum(frame[x] for frame, x in zip(log_probs, path, strict=True))
        sums[key] = np.logaddexp(sums.get(key, -math.inf), score)
    return {key: x for key, x in sums.items() if x > -math.inf}


def spelt(tokens, labels):
    text = "".join(tokens[x] for x in labels)
    return " ".join(text.replace("|", " ").replace("▁", " ").split())


def text_sums(logits, tokens, blank=0):
    return path_sums(logits, blank, lambda labels: spelt(tokens, labels))


def random_ngrams(words, order, seed):
    """A model that has lost some of its n-grams, prefixes of longer ones among them."""
    draw = random.Random(seed)
    sentences = [draw.choices(words, k=draw.randint(1, 4)) for _ in range(25)]
    ngrams = estimate(sentences, order, words)
    return {key: x for key, x in ngrams.items() if len(key) == 1 or draw.random() < 0.8}
