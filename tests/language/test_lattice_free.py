"""The phone n-gram and its search space, against enumeration."""

import dataclasses
import math
from collections import Counter

import pytest
import torch

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.language.lattice_free import PhoneNgramSpace, TimedStates
from ssvm_torch.language.phone_ngram import PhoneNgram

LOSSES = [ssvm.hinge_loss, ssvm.softmax_margin_loss, ssvm.cml_loss]


def aligned(count, length, phones, states):
    """Each state has two labels, between which the phone before it chooses."""
    for _ in range(count):
        spoken = torch.randint(phones, (length,))
        left = torch.cat([spoken[:1] * 0, spoken[:-1]]) % 2
        yield spoken, (spoken[:, None] * states + torch.arange(states)) * 2 + left[:, None]


def random_space(ngram, lengths, dtype=torch.float64, spread=1.0):
    labels = len(ngram.groups) + 1
    emissions = (
        spread * torch.randn(len(lengths), max(lengths), labels, dtype=dtype)
    ).requires_grad_()
    transitions = torch.randn(labels, 2).log_softmax(1)
    return PhoneNgramSpace(ngram, emissions, torch.tensor(lengths), 0.7, transitions)


def reference_for(ngram, lengths, frames_a_phone=3, tolerance=1):
    rows = []
    for route, length in zip(ngram.routes, lengths, strict=False):
        first = torch.arange(-(-max(length, 1) // frames_a_phone)) * frames_a_phone
        spans = first - tolerance, first + frames_a_phone + tolerance
        rows.append(TimedStates.along(ngram, route[1 : 1 + len(first)], *spans))
    return TimedStates.stack(rows)


def all_paths(space, row):
    """Each path's HMM states, whether each frame enters its state, and its score."""
    graph, x = space.ngram.graph, space.emissions[row] * space.scale
    stay, leave = (space.transitions.double() * space.scale).unbind(1)
    count = graph.labels.shape[1]

    def extend(states, entered, score):
        h, k = states[-1]
        label = graph.labels[h, k]
        score = score + x[len(states) - 1, label] + (leave if entered[-1] else stay)[label]
        if len(states) == space.lengths[row]:
            yield states, entered, score
            return
        yield from extend([*states, (h, k)], [*entered, False], score)
        if k + 1 < count:
            yield from extend([*states, (h, k + 1)], [*entered, True], score)
            return
        for (source, hmm), weight in zip(graph.arcs.tolist(), graph.weights, strict=True):
            if source == graph.targets[h]:
                yield from extend([*states, (hmm, 0)], [*entered, True], score + weight)

    for h, start in enumerate(graph.start.double()):
        for k in range(count):
            yield from extend([(h, k)], [True], start)


def slope(total, space):
    return torch.autograd.grad(total.sum(), space.emissions)[0]


@pytest.mark.parametrize(("states", "sharpness"), [(1, 1), (2, 1), (2, 1.5)])
@pytest.mark.parametrize("looks_right", [False, True])
def test_losses_equal_those_of_a_list_of_all_paths(states, sharpness, looks_right, instruction_set):
    utterances = list(aligned(2, 5, 3, states))
    ngram, lengths = PhoneNgram(utterances, 3, looks_right=looks_right), [5, 1]
    space, reference = random_space(ngram, lengths), reference_for(ngram, lengths)
    space = dataclasses.replace(space, sharpness=sharpness)
    wanted = []
    for row, length in enumerate(lengths):
        hmms = ngram.graph.arcs[ngram.routes[row][1:], 1].tolist()[: -(-length // 3)]
        slots = [(h, k) for h in hmms for k in range(states)]
        near = [[i for i in range(len(hmms)) if 3 * i - 1 <= t < 3 * i + 4] for t in range(length)]
        rivals, costs, own = [], [], []
        for path, entered, score in all_paths(space, row):
            phones = [{int(utterances[row][0][1 + i]) for i in x} for x in near]
            costs.append(
                sum(int(ngram.phones[h]) not in x for (h, _), x in zip(path, phones, strict=True))
            )
            rivals.append(score)
            for first in range(len(slots)):
                places = (first + torch.tensor(entered).cumsum(0) - 1).tolist()
                steps = zip(places, path, near, strict=True)
                if all(i // states in x and slots[i] == state for i, state, x in steps):
                    own.append(score)
        rivals, own = sharpness * torch.stack(rivals), sharpness * torch.stack(own)
        costly = rivals + torch.tensor(costs)
        total = own.logsumexp(0)
        gaps = costly.max() - own.max(), costly.logsumexp(0) - total, rivals.logsumexp(0) - total
        wanted.append(torch.stack(gaps))
    for loss, expected in zip(LOSSES, torch.stack(wanted, 1), strict=True):
        found = loss(space, reference, reduction="none")
        torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)
        gradient = torch.autograd.grad(expected.sum(), space.emissions, retain_graph=True)[0]
        torch.testing.assert_close(slope(found, space), gradient, atol=1e-6, rtol=0)


@pytest.mark.parametrize("loss", LOSSES)
def test_nan_and_forbidden_scores_stay_in_their_own_sequence(loss):
    ngram, lengths = PhoneNgram(list(aligned(3, 8, 3, 1)), 3), [9] * 3
    space, reference = random_space(ngram, lengths), reference_for(ngram, lengths)
    before = loss(space, reference, reduction="none")
    with torch.no_grad():
        space.emissions[0, 4], space.emissions[1, 4] = math.nan, -math.inf
    after = loss(space, reference, reduction="none")
    assert after[0].isnan() and after[1] == math.inf and after[2] == before[2]


def test_learned_transitions_get_their_gradient():
    ngram, lengths = PhoneNgram(list(aligned(2, 8, 3, 2)), 3), [7, 5]
    space, reference = random_space(ngram, lengths), reference_for(ngram, lengths)

    def loss(transitions):
        return ssvm.cml_loss(dataclasses.replace(space, transitions=transitions), reference)

    assert torch.autograd.gradcheck(
        loss, space.transitions.double().requires_grad_(), fast_mode=True
    )


def test_weights_are_relative_frequencies():
    utterances = list(aligned(6, 30, 3, 1))
    ngram = PhoneNgram(utterances, 3, looks_right=False)
    texts = [[None, None, *phones.tolist()] for phones, _ in utterances]
    triples = [[tuple(x[i : i + 3]) for i in range(30)] for x in texts]
    counts, histories = (Counter(x[:n] for row in triples for x in row) for n in (3, 2))
    for route, row in zip(ngram.routes, triples, strict=True):
        wanted = torch.tensor([counts[x] / histories[x[:2]] for x in row])
        torch.testing.assert_close(ngram.graph.weights[route].exp(), wanted)


@pytest.mark.parametrize("looks_right", [False, True])
@pytest.mark.parametrize("order", [1, 2, 4, 6])
def test_each_utterance_is_a_path_of_a_graph_of_bounded_size(order, looks_right):
    utterances = list(aligned(40, 50, 5, 2))
    ngram = PhoneNgram(utterances, order, 30, looks_right)
    graph = ngram.graph
    assert graph.junctions <= 7**2 + 30
    for route, (_, labels) in zip(ngram.routes, utterances, strict=True):
        sources, hmms = graph.arcs[route].unbind(1)
        assert torch.equal(graph.labels[hmms], labels)
        assert torch.equal(graph.targets[hmms][:-1], sources[1:])


def test_fits_says_whether_a_reference_has_a_path():
    ngram, answers = PhoneNgram(list(aligned(1, 8, 3, 2)), 2), set()
    for _ in range(200):
        bounds, tolerance = torch.randint(0, 4, (7,)).cumsum(0), int(torch.randint(2, ()))
        length = int(bounds[-1] - bounds[0])
        if length:
            first, end = bounds[:-1] - bounds[0] - tolerance, bounds[1:] - bounds[0] + tolerance
            states = TimedStates.along(ngram, ngram.routes[0][:6], first, end)
            total = random_space(ngram, [length]).restrict(TimedStates.stack([states]))
            assert states.fits(length) == bool(total.log_partition().isfinite())
            answers.add(states.fits(length))
    assert answers == {False, True}


def test_another_cost_or_reference_is_refused():
    ngram = PhoneNgram(list(aligned(1, 8, 3, 1)), 2)
    space, reference = random_space(ngram, [6]), reference_for(ngram, [6])
    with pytest.raises(InputError, match=r"rivals\.graph=words"):
        ssvm.hinge_loss(space, reference, cost=torch.ones(7, 7))
    with pytest.raises(InputError, match=r"rivals\.graph=words"):
        ssvm.cml_loss(space, torch.zeros(1, 6, dtype=torch.int64))
