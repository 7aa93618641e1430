"""The search over all segmentations and the rival with other words, against a list of all paths."""

import itertools
import math

import pytest
import torch
from second_passes import cases, equipped, hmm_score

import ssvm_torch as ssvm
from ssvm_torch.errors import InputError
from ssvm_torch.passes import word_graphs
from ssvm_torch.passes.word_graphs import Recording, Segmentations, WordGraph


def draw(frames=5, longest=3):
    """Silence and two words, under a bigram."""
    arcs = [(s, c or s, c) for s in range(3) for c in range(3)]
    edges = torch.eye(3)[0].log(), torch.randn(3)
    graph = WordGraph(*torch.tensor(arcs).T, torch.randn(9), torch.ones(9, dtype=bool), *edges)
    scores = torch.randn(frames, longest, 3, requires_grad=True)
    recording = Recording(lambda: scores, [0, 1], torch.tensor([3, 2, 1, 5, 4]))
    return graph, recording


def segmentations(frames, longest, first=0):
    if first == frames:
        yield ()
    for size, kind in itertools.product(range(1, min(longest, frames - first) + 1), range(3)):
        for rest in segmentations(frames, longest, first + size):
            yield ((first, size - 1, kind), *rest)


@pytest.mark.parametrize("seed", range(4))
def test_algorithm_3_matches_enumeration(seed):
    torch.manual_seed(seed)
    (graph, recording), weight = draw(), torch.tensor(0.7, requires_grad=True)
    paths, scores, costs, spelt = list(segmentations(5, 3)), [], [], []
    table = recording.costs()
    for path in paths:
        state, total = 0, 0
        for segment in path:
            total = (
                total + recording.scores[segment] + weight * graph.weights[3 * state + segment[2]]
            )
            state = segment[2] or state
        scores.append(total + weight * graph.end[state])
        costs.append(sum(table[x] for x in path))
        spelt.append([x[2] for x in path if x[2]] == [1, 2])
    scores, costs, spelt = torch.stack(scores), torch.stack(costs), torch.tensor(spelt)
    space = Segmentations([recording], graph, weight)
    found, best = space.viterbi(), paths[scores.argmax()]
    assert found.labels[0].tolist() == [2 * c + (i == 0) for _, d, c in best for i in range(d + 1)]
    own = space.restrict(None).viterbi()
    hinge = ((scores + 2 * costs)[~spelt].max() - scores[spelt].max()).relu()
    for ours, wanted in [
        (found.score, scores.max()),
        (own.score, scores[spelt].max()),
        (space.restrict(own.labels).log_partition(), scores[spelt].max()),
        (ssvm.cml_loss(space, None), scores.logsumexp(0) - scores[spelt].logsumexp(0)),
        (ssvm.hinge_loss(space, None, margin=2), hinge),
    ]:
        assert ours.item() == pytest.approx(wanted.item(), abs=1e-4)
        slopes = [
            torch.autograd.grad(x.sum(), [recording.scores, weight], retain_graph=True)
            for x in (ours, wanted)
        ]
        torch.testing.assert_close(*slopes, atol=1e-4, rtol=0)


@pytest.mark.parametrize("alignments", ["forward", "viterbi"])
def test_a_segments_score_weighs_its_floored_likelihoods(first_pass, utterances, alignments):
    model, second = equipped(first_pass, "SegmentationSearch", alignments=alignments, floor=1)
    second.weights.data.normal_()
    emissions = cases(model, utterances[:1])[0].evidence.emissions
    scores, part = second._scores(model, emissions)[7, 29], emissions[7:37]
    hmms = [list(model.word_states(x)) for x in second.names]
    raw = 0.01 * torch.tensor([hmm_score(part, x, alignments == "forward") for x in hmms])
    for own, row in enumerate(second.weights):
        features = raw.clamp_min(raw.max() - 1).where(torch.arange(6) != own, raw)
        assert scores[own].item() == pytest.approx((row @ features).item() - 0.5 * (own > 0), 1e-4)


def test_untrained_it_finds_the_hmms_best_paths(first_pass, utterances):
    model, second = equipped(first_pass, "SegmentationSearch", max_duration=400)
    for u, case in zip(utterances, cases(model, utterances), strict=True):
        output = model.first_pass(case.features)
        own, found = model.decode_first_pass(output, u.duration), model.rescore(case, u.duration)
        assert found.words == own.words
        forced = model.force_align(u.text.split(), output.emissions)
        labels = second.space_and_reference(model, [case])[0].restrict(None).viterbi().labels[0]
        assert (labels % 2).nonzero()[:, 0].tolist() == [round(100 * x) for x in forced.times[:-1]]


def test_what_is_too_large_is_refused(first_pass, utterances, monkeypatch):
    model = equipped(first_pass, "SegmentationSearch")[0]
    monkeypatch.setattr(word_graphs, "_MOST_SCORES", 1000)
    with pytest.raises(InputError, match="too long for a search over all"):
        model.transcribe(utterances[0].source)
    monkeypatch.setattr(word_graphs, "_MOST_ARCS", 3)
    with pytest.raises(InputError, match="use second_pass=lattices"):
        equipped(first_pass, "SegmentationSearch")


def lattice_paths(evidence, node):
    if evidence.times[node] == evidence.times.max():
        yield ()
    for link in (evidence.links.sources == node).nonzero()[:, 0].tolist():
        for rest in lattice_paths(evidence, evidence.links.targets[link]):
            yield (link, *rest)


@pytest.mark.parametrize("segmentation", ["fixed", "optimised"])
def test_a_lattices_rival_has_other_words(first_pass, utterances, segmentation):
    options = {"lattice_beam": 2.5, "segmentation": segmentation}
    model, second = equipped(first_pass, "LatticeRescorer", rivals="other_words", **options)
    plain, batch = equipped(first_pass, "LatticeRescorer", **options)[1], cases(model, utterances)
    plain.weights.data = second.weights.data = torch.eye(6) + 0.02 * torch.randn(6, 6)
    ours = second.space_and_reference(model, second.collate(model, batch))
    theirs = plain.space_and_reference(model, plain.collate(model, batch))
    losses, twins = ssvm.hinge_loss(*ours, margin=0.5, reduction="none"), 0
    for case, weights, loss in zip(batch, theirs[0]._scores["weights"], losses, strict=True):
        evidence, right, rival = case.evidence, [], -math.inf
        for start in (evidence.times == 0).nonzero()[:, 0]:
            for path in map(list, lattice_paths(evidence, start)):
                words, score = evidence.links.words[path], weights[path].sum().item()
                if words[words >= 0].tolist() != evidence.transcript.tolist():
                    rival = max(rival, score + 0.5 * evidence.costs[path].sum().item())
                elif segmentation == "optimised" or evidence.reference[path].all():
                    right.append(score)
                twins += not evidence.reference[path].all() and len(right) > 0
        assert loss.item() == pytest.approx(max(rival - max(right), 0), abs=1e-3)
    assert second.decode(model, batch[0]) == plain.decode(model, batch[0])
    assert twins and losses.max() > 0
    if segmentation == "optimised":  # every path occurs once
        torch.testing.assert_close(ours[0].log_partition(), theirs[0].log_partition())
