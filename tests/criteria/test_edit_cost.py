"""The losses under `EditCost`, against a list of all paths."""

import functools
import math

import pytest
import torch
from ctc_texts import path_sums
from torch.testing import assert_close

import ssvm_torch as ssvm
from ssvm_torch.language.ngrams import estimate, sentence_score

LOSSES = {
    "hinge": functools.partial(ssvm.hinge_loss, margin=0.7),
    "softmax": functools.partial(ssvm.softmax_margin_loss, margin=0.7),
    "others": functools.partial(ssvm.softmax_margin_loss, margin=0.7, exclude_reference=True),
    "risk": ssvm.mbr_loss,
}
each_loss = pytest.mark.parametrize("name", LOSSES)


def distance(a, b):
    if not a or not b:
        return len(a) + len(b)
    return min(
        distance(a[1:], b[1:]) + (a[0] != b[0]), 1 + distance(a[1:], b), 1 + distance(a, b[1:])
    )


def words(labels, separator):
    text = "".join(map(str, labels))
    return text if separator is None else text.replace(str(separator), " ").split()


def by_definition(name, scores, said, separator):
    """`scores` has the transcript and its rivals."""
    s = torch.tensor(list(scores.values()), dtype=torch.float64) - scores[said]
    costs = torch.tensor([distance(words(x, separator), words(said, separator)) for x in scores])
    raised = s + 0.7 * costs.double()
    others = raised[torch.tensor([x != said for x in scores])]
    return {
        "hinge": raised.max(),
        "softmax": raised.logsumexp(0),
        "others": others.logsumexp(0).clamp_min(0),
        "risk": (s.softmax(0) * costs).sum(),
    }[name]


def transcript(rows):
    labels = torch.tensor([[*x, *[-1] * (3 - len(x))] for x in rows])
    return ssvm.Transcript(labels, torch.tensor([len(x) for x in rows]))


@each_loss
@pytest.mark.parametrize("separator", [None, 1])
@pytest.mark.parametrize("nbest", [1, 4, 200])
def test_a_loss_equals_its_definition_over_the_best_sequences(name, separator, nbest):
    logits, lengths = 2 * torch.randn(5, 4, 4, dtype=torch.float64), [4, 4, 3, 1, 0]
    rows = [(2, 1, 0), (2, 2), (), (0,), ()]
    cost = ssvm.EditCost(nbest, separator)
    space = ssvm.Ctc(logits, torch.tensor(lengths), blank=-1)
    found = LOSSES[name](space, transcript(rows), reduction="none", cost=cost)
    for loss, x, length, said in zip(found, logits, lengths, rows, strict=True):
        sums = path_sums(x[:length], 3, tuple)
        listed = {y: sums[y] for y in [said, *sorted(sums, key=sums.get, reverse=True)[:nbest]]}
        assert_close(loss, by_definition(name, listed, said, separator))


@each_loss
def test_a_decoders_rivals_have_their_language_models_scores(name):
    ngrams = estimate([["a", "b"], ["b"], ["b", "b", "a"]], 2)
    decoder = ssvm.CtcDecoder(["-", "▁a", "▁b"], ngrams, lm_weight=0.8, word_bonus=-0.3)
    logits, said = torch.randn(1, 4, 3, dtype=torch.float64), (1, 1)
    scores = {
        x: y + 0.8 * sentence_score(ngrams, ["-ab"[i] for i in x]) - 0.3 * len(x)
        for x, y in path_sums(logits[0], 0, tuple).items()
    }
    listed = {x: scores[x] for x in [said, *sorted(scores, key=scores.get, reverse=True)[:3]]}
    cost = ssvm.EditCost(3, decoder=decoder)
    found = LOSSES[name](ssvm.Ctc(logits), transcript([said]), cost=cost)
    assert_close(found, by_definition(name, listed, said, None), atol=1e-5, rtol=1e-5)


def test_a_transcript_outside_the_decoders_lexicon_is_still_learnt():
    cost = ssvm.EditCost(3, decoder=ssvm.CtcDecoder(["-", "▁a", "▁b"], lexicon=["a"]))
    logits = torch.zeros(1, 2, 3, requires_grad=True)
    ssvm.softmax_margin_loss(ssvm.Ctc(logits), transcript([(2,)]), cost=cost).backward()
    assert (logits.grad[..., 2] < 0).all()


@each_loss
def test_gradients(name):
    logits = torch.randn(2, 4, 3, dtype=torch.float64, requires_grad=True)
    said, cost = transcript([(1, 2), (2,)]), ssvm.EditCost(3)

    def loss(x):
        return LOSSES[name](ssvm.Ctc(x, torch.tensor([4, 1])), said, cost=cost)

    assert torch.autograd.gradcheck(loss, logits)


@each_loss
def test_timing_costs_nothing_and_one_wrong_token_costs_one(name):
    labels = torch.arange(20) % 5 + 1
    paths = torch.stack([labels, labels, 0 * labels], 1).flatten()
    right = 30 * torch.eye(6)[None, paths]
    wrong = right.clone()
    right[0, 1::3, 0] = 30  # each token may end a frame sooner
    wrong[0, :2, 1], wrong[0, :2, 3] = 25, 30
    said = ssvm.Transcript(labels[None])
    losses = [LOSSES[name](ssvm.Ctc(x), said, cost=ssvm.EditCost()) for x in (right, wrong)]
    assert losses[0].dtype == torch.float32 and 0 <= losses[0] < 1e-4
    assert losses[1].item() == pytest.approx(1 if name == "risk" else 10.7, abs=0.04)


@each_loss
@pytest.mark.parametrize(
    "decoder", [None, ssvm.CtcDecoder(["-", "a", "b"])], ids=["plain", "decoder"]
)
def test_impossible_transcripts_nan_and_reductions(name, decoder):
    logits = torch.randn(3, 2, 3)
    logits[2, 1] = math.nan
    logits.requires_grad_()
    loss = functools.partial(LOSSES[name], cost=ssvm.EditCost(decoder=decoder))
    each = loss(ssvm.Ctc(logits), transcript([(1,), (1, 1), (2,)]), reduction="none")
    assert each[0].isfinite() and each[1] == math.inf and each[2].isnan()
    said = transcript([(1,), (1, 1)])
    mean = loss(ssvm.Ctc(logits[:2]), said, reduction="token_mean", zero_infinity=True)
    assert_close(mean, each[0] / 4)
    mean.backward()
    assert logits.grad.isfinite().all() and not logits.grad[1].any()


def test_a_layer_takes_it():
    logits, said, cost = torch.randn(1, 5, 3), transcript([(1, 2)]), ssvm.EditCost(4)
    layer = ssvm.CtcLayer(criterion="mbr", cost=cost)
    assert layer(logits, said) == ssvm.mbr_loss(ssvm.Ctc(logits), said, cost=cost)


def test_a_run_takes_it(train, ctc_run):
    cost = "++criterion.cost={_target_:ssvm_torch.EditCost,nbest:3,separator:1}"
    steps = "solver.lr=1e-4", "trainer.max_epochs=1", "trainer.log_every_n_steps=1"
    assert train(f"init_from={ctc_run}", "criterion=mbr", cost, *steps)["test/wer"] < 15


def test_what_it_cannot_do():
    space, said, cost = ssvm.Ctc(torch.zeros(1, 2, 3)), transcript([(1,)]), ssvm.EditCost()
    chain = ssvm.Chain(torch.zeros(1, 2, 3), torch.zeros(3, 3))
    for call, message in [
        (
            lambda: ssvm.mbr_loss(chain, said, cost=cost),
            "needs a Ctc or a TransducerSearch, not Chain",
        ),
        (lambda: ssvm.mbr_loss(space, torch.tensor([[1, 1]]), cost=cost), "needs a Transcript"),
        (lambda: space.augment(said, cost=cost), "no search can add"),
        (lambda: ssvm.mbr_loss(space, said, cost=ssvm.EditCost(2, 0)), "separator is 0"),
        (lambda: ssvm.mbr_loss(space, said, cost=ssvm.EditCost(2, 3)), "separator is 3"),
        (lambda: ssvm.EditCost(0), "nbest"),
        (lambda: ssvm.EditCost(separator="|"), "separator must be a label"),
        (lambda: ssvm.EditCost(decoder="lm.arpa"), "decoder must be a CtcDecoder"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
