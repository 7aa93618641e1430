"""Sets of labels as a reference, reductions, impossible sequences, and margins that vary."""

import itertools
import math

import pytest
import torch
from contract import LOSSES
from pytorch_lightning import Trainer
from torch.testing import assert_close
from torch.utils.data import DataLoader

import ssvm_torch as ssvm
from ssvm_torch.lightning import CmlModule, collate
from ssvm_torch.spaces.traces import path_cost

EVERY_LOSS = pytest.mark.parametrize("loss", [*LOSSES.values(), ssvm.frame_margin_loss])
MARGIN_LOSSES = [ssvm.hinge_loss, ssvm.softmax_margin_loss, ssvm.frame_margin_loss]
LABELS = torch.tensor([[0, 2, 1], [1, -1, 99], [2, 2, 0]])


@pytest.fixture
def scores():
    return [torch.randn(*x, dtype=torch.float64, requires_grad=True) for x in [(3, 3, 3), (3, 3)]]


def chain(scores):
    return ssvm.Chain(*scores, [3, 2, 3])


@EVERY_LOSS
def test_sets_of_one_label_or_all_are_frame_labels(loss, scores):
    sets = (LABELS[..., None] == torch.arange(3)) | (LABELS[..., None] < 0)
    got, want = (loss(chain(scores), x, reduction="none") for x in (sets, LABELS))
    assert_close(got, want)
    assert_close(*(torch.autograd.grad(x.sum(), scores[0]) for x in (got, want)))


@pytest.mark.parametrize("confusion", [None, 1 - torch.eye(3) + torch.ones(3, 3).triu(1)])
def test_sets_of_labels_against_enumeration(scores, confusion):
    sets = torch.tensor([[1, 1, 0], [0, 0, 1], [1, 0, 1]]).bool()
    table = 1 - torch.eye(3) if confusion is None else confusion
    paths = torch.tensor(list(itertools.product(range(3), repeat=3)))
    plain = scores[0][0, range(3), paths].sum(1) + scores[1][paths[:, :-1], paths[:, 1:]].sum(1)
    costs = torch.tensor([sum(table[sets[t], c].min() for t, c in enumerate(x)) for x in paths])
    own, rivals = plain[sets[range(3), paths].all(1)], plain + 2 * costs
    space, options = ssvm.Chain(scores[0][:1], scores[1]), {"margin": 2, "cost": confusion}
    assert len(own) == 4
    assert_close(ssvm.hinge_loss(space, sets[None], **options), rivals.max() - own.max())
    soft = ssvm.softmax_margin_loss(space, sets[None], **options)
    assert_close(soft, rivals.logsumexp(0) - own.logsumexp(0))
    assert_close(
        ssvm.mbr_loss(space, sets[None], cost=confusion), plain.softmax(0) @ costs.double()
    )
    assert_close(space.log_prob(sets[None])[0], own.logsumexp(0) - plain.logsumexp(0))
    assert ssvm.cml_loss(space, torch.zeros_like(sets)[None]) == math.inf
    with pytest.raises(ValueError, match="reference must have shape"):
        ssvm.cml_loss(space, sets[None, :, :2])


@EVERY_LOSS
def test_token_mean_and_zero_infinity(loss, scores):
    each = loss(chain(scores), LABELS, reduction="none")
    assert_close(loss(chain(scores), LABELS, reduction="token_mean"), each.sum() / 8)
    barrier = torch.zeros(3, 3, 3)
    barrier[2, 0, 2] = -math.inf
    space = chain([scores[0] + barrier, scores[1]])
    assert loss(space, LABELS) == math.inf
    got, want = loss(space, LABELS, zero_infinity=True), each[:2].sum() / 3
    assert_close(got, want)
    assert_close(*(torch.autograd.grad(x, scores[0]) for x in (got, want)))
    assert loss(chain([scores[0] * math.nan, scores[1]]), LABELS, zero_infinity=True).isnan()


@pytest.mark.parametrize("loss", MARGIN_LOSSES)
@pytest.mark.parametrize("reference", [LABELS, ssvm.Transcript(torch.tensor([[0, 1]] * 3))])
def test_a_margin_may_be_a_tensor(loss, reference, scores):
    def each(margin):
        return loss(chain(scores), reference, margin, reduction="none")

    margins = torch.tensor([0.5, 0.25, 2.0], dtype=torch.float64, requires_grad=True)
    assert_close(each(torch.tensor(0.5)), each(0.5))
    assert_close(each(margins), torch.stack([each(x.item())[b] for b, x in enumerate(margins)]))
    assert torch.autograd.gradcheck(each, margins)
    for bad in (torch.tensor(-1.0), torch.ones(2), torch.ones(3, 1)):
        with pytest.raises(ValueError, match="margin"):
            each(bad)


@pytest.mark.parametrize("loss", MARGIN_LOSSES)
@pytest.mark.parametrize("kind, most", [(float, 2), (torch.tensor, 1)])
def test_a_margin_schedule_does_not_recompile(loss, kind, most, scores):
    def function(scores, margin):
        return loss(chain(scores), LABELS, margin)

    torch.compiler.reset()
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    with torch._dynamo.config.patch(recompile_limit=most):
        for step in range(1, 6):
            assert_close(compiled(scores, kind(step / 4)), function(scores, step / 4))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_results_may_be_changed_in_place(scores, dtype):
    space = chain([x.to(dtype) for x in scores])
    questions = [
        space.log_partition,
        space.marginals,
        space.entropy,
        lambda: space.log_prob(LABELS),
    ]
    questions += [lambda: space.viterbi().score, lambda: space.nbest(2).score]
    questions += [lambda f=f: f(space, LABELS, reduction="none") for f in LOSSES.values()]
    for question in questions:
        changed, plain = question(), question()
        changed[0] = 0
        changed /= 2
        sums = changed.sin().sum(), (plain[1:] / 2).sin().sum()
        assert_close(*(torch.autograd.grad(x, scores, retain_graph=True) for x in sums))
    path = space.viterbi()
    path.labels.clamp_(min=0), path.starts.fill_(True)
    assert torch.autograd.grad(path.score.sum(), scores)[0].sum() == 8


def test_any_label_of_its_set_counts_as_right():
    sets, frames = torch.tensor([[1, 1, 0], [0, 0, 1], [1, 1, 1]]).bool(), torch.eye(3)[[1, 0, 2]]
    module = CmlModule(torch.nn.Identity(), ssvm.ChainLayer(3))
    loader = DataLoader([(frames, sets)], collate_fn=collate)
    trainer = Trainer(logger=False, enable_progress_bar=False)
    assert trainer.validate(module, loader, verbose=False)[0]["val/error"] == 50
    space = module(frames[None])
    other = ssvm.Chain(torch.eye(3)[None, [0, 2, 1]], torch.zeros(3, 3)).viterbi()
    assert path_cost(space, sets[None], other, space.viterbi()) == 1


def test_a_frame_margin_on_a_transcript_that_does_not_fit_is_infinite(scores):
    transcript = ssvm.Transcript(torch.tensor([[0, 1, 2]] * 3))
    losses = ssvm.frame_margin_loss(chain(scores), transcript, reduction="none")
    assert losses.isinf().tolist() == [False, True, False]
