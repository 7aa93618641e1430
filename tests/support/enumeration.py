"""An oracle that lists every path of a tiny space, with no dynamic programming."""

import itertools
import math
from dataclasses import dataclass

import torch

import ssvm_torch as ssvm


@dataclass
class Listed:
    labels: tuple  # of each frame
    segments: tuple  # (first frame, end frame, label)
    score: torch.Tensor
    spelling: tuple | None = None  # what a transcript must equal; None for runs of labels

    @property
    def starts(self):
        firsts = {first for first, _, _ in self.segments}
        return tuple(t in firsts for t in range(len(self.labels)))


def runs(labels):
    segments, first = [], 0
    for label, group in itertools.groupby(labels):
        segments.append((first, first + len(list(group)), label))
        first = segments[-1][1]
    return tuple(segments)


def segmentations(first, length, longest, num_labels):
    if first == length:
        yield ()
    for end in range(first + 1, min(first + longest, length) + 1):
        for label in range(num_labels):
            for rest in segmentations(end, length, longest, num_labels):
                yield ((first, end, label), *rest)


def frame_labels(segments):
    return tuple(label for first, end, label in segments for _ in range(first, end))


def stretches_to(transcript, sequence):
    """Whether repeating the transcript's labels, each at least once, can give the sequence."""
    short, long = runs(transcript), runs([c for c in sequence if c >= 0])
    return len(short) == len(long) and all(
        a[2] == b[2] and a[1] - a[0] <= b[1] - b[0] for a, b in zip(short, long, strict=True)
    )


def allowed(paths):
    return [path for path in paths if path.score > -math.inf]


def reduce(scores, how):
    if not scores:
        return torch.tensor(-math.inf, dtype=torch.float64)
    return torch.stack(scores).max() if how == "max" else torch.stack(scores).logsumexp(0)


def hamming(path, labels):
    return sum(want >= 0 and got != want for got, want in zip(path.labels, labels, strict=False))


def log_sum(x, dim):
    """logsumexp whose gradient is 0, not NaN, where everything is forbidden."""
    dead = (x == -math.inf).all(dim, keepdim=True)
    return torch.where(dead.squeeze(dim), -math.inf, x.masked_fill(dead, 0).logsumexp(dim))


def segmentation(segments):
    firsts = [first for first, _, _ in segments]
    labels = torch.tensor([frame_labels(segments)])
    return ssvm.Segmentation(
        labels, torch.isin(torch.arange(labels.shape[1]), torch.tensor(firsts))[None]
    )


def overlap_price(segments, reference, silence=(0,)):
    price = 0
    for first, end, label in segments:
        shares = [(c, max(0, min(end, b) - max(first, a)) / (b - a)) for a, b, c in reference]
        total = sum(share for c, share in shares if c not in silence)
        correct = max([share for c, share in shares if c == label], default=0)
        price += total if label in silence else 1 - correct + max(total - 1, 0)
    return price


def witten_bell(texts, labels, order, sequence, keeps=lambda history: True):
    """A sequence's log probability, with its end. `labels` also stands for either edge."""
    texts = [(labels, *x, labels) for x in texts]

    def probability(history, label):
        lower = probability(history[1:], label) if history else 1 / (labels + 1)
        size = len(history)
        after = [
            x[i] for x in texts for i in range(max(size, 1), len(x)) if x[i - size : i] == history
        ]
        if not after or not keeps(history):
            return lower
        return (after.count(label) + len(set(after)) * lower) / (len(after) + len(set(after)))

    text = (labels, *sequence, labels)
    steps = [(text[max(i - order + 1, 0) : i], text[i]) for i in range(1, len(text))]
    return sum(math.log(probability(*step)) for step in steps)
