"""The searches as a user would write them in numba, SciPy and plain PyTorch."""

import numba
import numpy as np
import scipy.sparse
from problems import Tagging
from timing import Call
from torch import Tensor

_NEVER = np.float32(-1e30)  # fastmath knows no -inf


@numba.njit(fastmath=True)
def _viterbi(
    emissions: np.ndarray, transitions: np.ndarray, bands: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Row i of the transitions is read from bands[i, 0] up to bands[i, 1]."""
    batch, frames, labels = emissions.shape
    paths = np.full((batch, frames), -1)
    rows = np.empty((frames, labels), np.float32)
    places = np.zeros(frames, np.int64)
    for b in range(batch):
        rows[0] = emissions[b, 0]
        last = 0
        for t in range(1, frames):
            if not kept[b, t]:
                continue
            last += 1
            places[last] = t
            row = rows[last]
            row[:] = _NEVER
            for i in range(labels):
                reach = rows[last - 1, i]
                steps, out = (
                    transitions[i, bands[i, 0] : bands[i, 1]],
                    row[bands[i, 0] : bands[i, 1]],
                )
                for j in range(len(steps)):
                    out[j] = max(out[j], reach + steps[j])
            for j in range(labels):
                row[j] += emissions[b, t, j]
        label = np.argmax(rows[last])
        paths[b, places[last]] = label
        for n in range(last - 1, -1, -1):
            top = np.float32(-3e38)
            best = 0
            for i in range(labels):
                score = rows[n, i] + transitions[i, label]
                if score > top:
                    top = score
                    best = i
            label = best
            paths[b, places[n]] = label
    return paths


def numba_viterbi(problem: Tagging) -> Call:
    allowed = problem.transitions.isfinite().numpy()
    bands = np.stack([allowed.argmax(1), len(allowed) - allowed[:, ::-1].argmax(1)], 1)
    transitions = np.maximum(problem.transitions.numpy(), _NEVER)
    arguments = problem.emissions.numpy(), transitions, bands, problem.kept.numpy()
    return lambda: _viterbi(*arguments)


@numba.njit(fastmath=True)
def numba_nbest(emissions: np.ndarray, into: np.ndarray, count: int) -> np.ndarray:
    """The paths [B, count, T], by merging sorted lists. `into` is indexed [to, from]."""
    batch, frames, labels = emissions.shape
    width = count + 1
    paths = np.empty((batch, count, frames), np.int64)
    sources = np.empty((frames, labels * width), np.int32)
    heads, taken = np.empty(labels, np.float32), np.empty(labels, np.int32)
    for b in range(batch):
        lists = np.full((labels, width), _NEVER)
        merged = lists.copy()
        lists[:, 0] = emissions[b, 0]
        for t in range(1, frames):
            for j in range(labels):
                for i in range(labels):
                    heads[i], taken[i] = lists[i, 0] + into[j, i], 0
                for rank in range(count):
                    top, best = heads[0], 0
                    for i in range(1, labels):
                        if heads[i] > top:
                            top, best = heads[i], i
                    merged[j, rank] = top + emissions[b, t, j]
                    sources[t, j * width + rank] = best * width + taken[best]
                    taken[best] += 1
                    heads[best] = lists[best, taken[best]] + into[j, best]
            lists, merged = merged, lists
        for rank, entry in enumerate(np.argsort(-lists.ravel())[:count]):
            for t in range(frames - 1, -1, -1):
                paths[b, rank, t] = entry // width
                entry = sources[t, entry]
    return paths


def torch_crf_loss(
    emissions: Tensor, transitions: Tensor, tags: Tensor, before: Tensor, kept: Tensor
) -> Tensor:
    odds = transitions.exp()
    reach, *frames = emissions.unbind(1)
    for scores, flags in zip(frames, kept[:, 1:, None].unbind(1), strict=True):
        top = reach.detach().amax(1, True)
        reach = (((reach - top).exp() @ odds + 1e-30).log() + top + scores).where(flags, reach)
    emitted = emissions.gather(2, tags[..., None])[..., 0] * kept
    steps = transitions[before, tags[:, 1:]].where(kept[:, 1:], 0)
    return reach.logsumexp(1).sum() - emitted.sum() - steps.sum()


def scipy_hmm(emissions: Tensor, arcs: Tensor, weights: Tensor, states: int) -> Call:
    """log Z and the marginals, with the batch in the columns. State s has the label s % C."""
    sources, targets, _ = arcs.numpy().T
    into = scipy.sparse.csr_matrix((weights.exp().numpy(), (targets, sources)), (states, states))
    out_of = into.T.tocsr()
    batch, _, labels = emissions.shape
    by_label, by_state = (-1, labels, batch), (states, batch)

    def call() -> tuple[float, np.ndarray]:
        odds = np.exp(emissions.numpy()).transpose(1, 2, 0).copy()
        reach, rows, masses = np.ones(by_state, np.float32), [], []
        for frame in odds:
            row = (into @ reach.reshape(by_state)).reshape(by_label) * frame
            masses.append(row.sum(0).sum(0))
            row /= masses[-1]
            rows.append(reach := row)
        rest, marginals = np.ones_like(reach), np.empty_like(odds)
        for t in reversed(range(len(odds))):
            marginals[t] = (rows[t] * rest).sum(0)
            rest = (out_of @ (rest * (odds[t] / masses[t])).reshape(by_state)).reshape(by_label)
        return np.log(masses).sum(), marginals.transpose(2, 0, 1)

    return call
