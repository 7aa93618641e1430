"""Chains and segments by their textbook recursions, in float64 logarithms, with autograd."""

import contextlib
import math

import torch

NEVER = -1e30  # stands for -inf, whose gradient would be NaN


def finite(x):
    return x.double().clamp_min(NEVER)


def chain_total(emissions, transitions, start, end, reduce=torch.logsumexp):
    """log Z of one sequence [T, C], or with `torch.amax` its best score."""
    emissions, transitions = finite(emissions), finite(transitions)
    reach = finite(start) + emissions[0]
    for frame in emissions[1:]:
        reach = reduce(reach[:, None] + transitions, 0) + frame
    return reduce(reach + finite(end), 0)


def chain_totals(scores, lengths, reduce=torch.logsumexp):
    rows = zip(scores[0], lengths, strict=True)
    return torch.stack([chain_total(x[:n], *scores[1:], reduce) for x, n in rows])


def segment_total(emissions, durations, transitions):
    emissions, durations, transitions = map(finite, (emissions, durations, transitions))
    entered = [torch.zeros_like(emissions[0])]
    for end in range(1, len(emissions) + 1):
        firsts = range(max(end - len(durations), 0), end)
        terms = [entered[t] + emissions[t:end].sum(0) + durations[end - t - 1] for t in firsts]
        left = torch.stack(terms).logsumexp(0)
        entered.append((left[:, None] + transitions).logsumexp(0))
    return left.logsumexp(0)


def bio(labels, forbidden=-math.inf, dtype=torch.float32):
    """Random transitions, where each even label but 0 follows only itself and the one before."""
    before, after = torch.arange(labels)[:, None], torch.arange(labels)
    wrong = (after % 2 == 0) & (after > 0) & (before != after) & (before != after - 1)
    return torch.randn(labels, labels, dtype=dtype).masked_fill(wrong, forbidden)


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
