"""`TokenNgram`, and what the contract suite does not ask of a `Ctc` that has one."""

import collections
import itertools
import math
import pickle

import families
import numpy as np
import pytest
import torch
from enumeration import witten_bell
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close

import ssvm_torch as ssvm

TEXTS = [[1, 2, 1, 2, 1, 2, 3], [2, 2], [], [3, 1, 2]]


def transcript(rows):
    rows = [torch.tensor(x, dtype=torch.int64) for x in rows]
    return ssvm.Transcript(pad_sequence(rows, True, 99), torch.tensor(list(map(len, rows))))


def sequences(tokens, longest):
    return [x for n in range(longest + 1) for x in itertools.product(tokens, repeat=n)]


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_scores_are_those_of_witten_and_bell(order):
    rivals = ssvm.TokenNgram.estimate(TEXTS, 5, order, weight=0.5)
    rows = [*sequences(range(1, 5), 3), *TEXTS]
    wanted = [0.5 * witten_bell(TEXTS, 5, order, x) for x in rows]
    assert rivals.score(transcript(rows)).tolist() == pytest.approx(wanted)


@pytest.mark.parametrize(("histories", "kept"), [(0, []), (1, [(1, 2)])])
def test_pruning_keeps_the_commonest_histories(histories, kept):
    rivals = ssvm.TokenNgram.estimate(TEXTS, 4, 4, histories=histories)
    rows = sequences(range(1, 4), 4)
    wanted = [witten_bell(TEXTS, 4, 4, x, lambda h: len(h) < 2 or h in kept) for x in rows]
    assert rivals.score(transcript(rows)).tolist() == pytest.approx(wanted)


@pytest.mark.parametrize("histories", range(0, 14, 2))
def test_under_any_pruning_the_sequences_share_a_probability_of_one(histories):
    rivals = ssvm.TokenNgram.estimate(TEXTS, 4, 5, histories=histories)
    rows = sequences(range(1, 4), 5)
    logits = torch.randn(1, 5, 4, dtype=torch.float64).expand(len(rows), -1, -1)
    total = ssvm.Ctc(logits, rivals=rivals).log_prob(transcript(rows)).exp().sum()
    assert total.item() == pytest.approx(1, abs=1e-10)


def test_hundreds_of_subwords():
    texts = (499 * torch.rand(200, 40) ** 3).long()
    rivals = ssvm.TokenNgram.estimate(texts, 500)
    assert repr(rivals) == "TokenNgram(num_labels=500, order=3, histories=200)"
    said = ssvm.Transcript(torch.cat([texts[:1], texts[1:2].flip(1)]))
    frames = torch.stack([said.labels, torch.full_like(said.labels, 499)], 2).flatten(1)
    space = ssvm.Ctc(60 * torch.eye(500)[frames], blank=-1, rivals=rivals)
    assert space.collapse(space.viterbi()) == said.labels.tolist()
    assert ssvm.cml_loss(space, said) < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_best_sequences_and_edit_costs_count_the_ngram(seed):
    case = families.CtcsWithRivals([5], labels=3, seed=seed)
    sums = collections.Counter()
    for path in case.paths(0):
        sums[path.spelling] += path.score.exp().item()
    best, space = sums.most_common(3), case.space()
    found = space.best_sequences(3)
    assert [tuple(x[x >= 0].tolist()) for x in found.labels[0]] == [x for x, _ in best]
    assert found.score[0].exp().tolist() == pytest.approx([x / sums.total() for _, x in best])
    loss = ssvm.hinge_loss(space, transcript([best[2][0]]), margin=0, cost=ssvm.EditCost(2))
    assert loss.item() == pytest.approx(math.log(best[0][1] / best[2][1]))


def test_the_beam_follows_the_ngram():
    rivals = ssvm.TokenNgram.estimate([[3, 1, 4, 2, 5]] * 50, 9, weight=3)
    found = ssvm.Ctc(torch.zeros(1, 8, 9), rivals=rivals).best_sequences(1, beam=8)
    assert found.labels.tolist() == [[[3, 1, 4, 2, 5]]]


def test_a_decoders_language_model_takes_the_ngrams_place():
    logits, said = torch.randn(1, 5, 4), transcript([[1, 2]])
    cost = ssvm.EditCost(decoder=ssvm.CtcDecoder(["-", "a", "b", "c"]))
    spaces = ssvm.Ctc(logits), ssvm.Ctc(logits, rivals=ssvm.TokenNgram.estimate(TEXTS, 4))
    assert_close(*(ssvm.mbr_loss(x, said, cost=cost) for x in spaces))


def test_divergences_of_a_restricted_space():
    teacher, student = (families.CtcsWithRivals([4, 1], labels=3, seed=1) for _ in range(2))
    student.scores = {"emissions": torch.randn(2, 4, 3, dtype=torch.float64)}
    p, q = (torch.stack([x.score for x in case.paths(0)]) for case in (teacher, student))
    own = torch.tensor([x.spelling == (0, 1) for x in teacher.paths(0)])
    p, q = p[own].log_softmax(0), q.log_softmax(0)[own]
    restricted = teacher.space().restrict(transcript([[0, 1]] * 2))
    assert restricted.kl(student.space()).tolist() == pytest.approx([(p.exp() @ (p - q)).item(), 0])
    assert_close(restricted.cross_entropy(student.space())[0], -p.exp() @ q)


def test_a_layer_trains_and_decodes_under_it_after_pickling():
    rivals = ssvm.TokenNgram.estimate([np.array(x) for x in TEXTS], 4)
    logits, said = torch.randn(1, 6, 4, requires_grad=True), transcript([[3, 3]])
    with torch.inference_mode():
        space = ssvm.Ctc(logits, rivals=rivals)
        wanted = space.collapse(space.viterbi())
    ssvm.Ctc(logits, rivals=rivals).entropy().backward()
    layer = pickle.loads(pickle.dumps(ssvm.CtcLayer(rivals=rivals)))
    assert layer(logits, said) == ssvm.cml_loss(ssvm.Ctc(logits, rivals=rivals), said)
    assert layer.transcribe(logits) == wanted and not layer.state_dict()


def test_bad_arguments_are_named():
    estimate, logits = ssvm.TokenNgram.estimate, torch.zeros(1, 2, 4)
    space = ssvm.Ctc(logits, rivals=estimate(TEXTS, 4))
    for call, message in [
        (lambda: estimate([], 4), "sequences is empty"),
        (lambda: estimate([[1], [4]], 4), r"sequences\[1\] holds 4"),
        (lambda: estimate([[1, -1]], 4), r"sequences\[0\] holds -1"),
        (lambda: estimate([[1.0]], 4), r"sequences\[0\] holds 1.0"),
        (lambda: estimate([1, 2], 4), r"sequences\[0\] must be a list"),
        (lambda: estimate(["ab"], 4), r"sequences\[0\] must be a list"),
        (lambda: estimate(TEXTS, 4, 0), "order"),
        (lambda: estimate(TEXTS, 4, histories=-1), "histories"),
        (lambda: estimate(TEXTS, 4, weight=math.nan), "weight"),
        (lambda: ssvm.Ctc(logits, rivals=TEXTS), "rivals must be a TokenNgram"),
        (lambda: ssvm.CtcLayer(rivals=TEXTS), "rivals must be a TokenNgram"),
        (lambda: ssvm.Ctc(logits, rivals=estimate(TEXTS, 5)), "rivals has 5 labels"),
        (lambda: ssvm.Ctc(logits, blank=-1, rivals=estimate(TEXTS, 4)), "hold the blank, 3"),
        (lambda: space.kl(ssvm.Ctc(logits)), "only one of the two has rivals"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
