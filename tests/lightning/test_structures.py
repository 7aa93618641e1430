"""Trees, alignments and transducers train through the Lightning modules."""

import pytest
import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.utils.data import DataLoader

import ssvm_torch as ssvm
from ssvm_torch.lightning import CmlModule, HingeModule, SoftmaxMarginModule, SolverModule, collate
from ssvm_torch.solvers import FrankWolfe, Perceptron

SIZES = [5, 3, 1, 4]


class Table(nn.Module):
    """Each example is its number, at each of its positions, and has scores of its own."""

    def __init__(self, shape, growing=1):
        """So many leading axes grow with the positions."""
        super().__init__()
        self.growing = growing
        self.scores = nn.Parameter(0.1 * torch.randn(len(SIZES), *shape))

    def forward(self, numbers):
        kept = slice(self.scores.shape[1] - max(SIZES) + numbers.shape[1])
        return self.scores[numbers[:, 0], *[kept] * self.growing]


class TableWithTargets(Table):
    def forward(self, numbers, lengths):
        return super().forward(numbers), lengths, lengths.clamp_max(3)


def dependencies(**options):
    layer = ssvm.DependencyTreeLayer(**options)
    return Table((6, 6), 2), layer, [layer.decode(torch.randn(1, n + 1, n + 1)) for n in SIZES]


def spans():
    layer = ssvm.SpanTreeLayer()
    return Table((5, 5, 2), 2), layer, [layer.decode(torch.randn(1, n, n, 2)) for n in SIZES]


def alignments(steps):
    layer = ssvm.AlignmentLayer(steps=steps)
    paths = [layer.decode(torch.randn(1, n, min(n, 3))) for n in SIZES]
    return TableWithTargets((5, 3)), layer, paths


KINDS = {
    "trees": dependencies,
    "projective": lambda: dependencies(projective=True, single_root=False),
    "spans": spans,
    "monotone": lambda: alignments("monotone"),
    "dtw": lambda: alignments("dtw"),
}


def errors(module, references, epochs):
    """Before and after training."""
    pairs = [
        (torch.full((n,), i), x) for i, (n, x) in enumerate(zip(SIZES, references, strict=True))
    ]
    loader = DataLoader(pairs, len(pairs), collate_fn=collate)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_epochs=epochs, accelerator="cpu", enable_model_summary=False, **quiet)
    before = trainer.test(module, loader, verbose=False)[0]["test/error"]
    trainer.fit(module, loader)
    return before, trainer.test(module, loader, verbose=False)[0]["test/error"]


def adam(weights):
    return torch.optim.Adam(weights, 0.2)


@pytest.mark.parametrize("make", [HingeModule, SoftmaxMarginModule, CmlModule])
@pytest.mark.parametrize("kind", KINDS)
def test_each_loss_learns_each_structure(kind, make):
    scorer, layer, paths = KINDS[kind]()
    before, after = errors(make(scorer, layer, optimizer=adam), [x.labels[0] for x in paths], 8)
    assert before > 0 == after


@pytest.mark.parametrize("solver", [FrankWolfe, Perceptron])
@pytest.mark.parametrize("kind", KINDS)
def test_a_solver_learns_each_structure(kind, solver):
    scorer, layer, paths = KINDS[kind]()
    before, after = errors(SolverModule(scorer, layer, solver), [x.labels[0] for x in paths], 8)
    assert before > 0 == after


@pytest.mark.parametrize("make", [HingeModule, SoftmaxMarginModule, CmlModule])
def test_each_loss_learns_a_transducer(make):
    predictor = nn.Sequential(nn.ZeroPad1d((1, 0)), nn.Embedding(4, 4))
    layer = ssvm.TransducerLayer(predictor, torch.add, max_tokens=4)
    options = {} if make is CmlModule else {"cost": ssvm.EditCost(4)}
    said = [ssvm.Transcript(torch.tensor(x)) for x in ([1, 2, 3], [2, 1], [], [3])]
    before, after = errors(make(Table((5, 4)), layer, optimizer=adam, **options), said, 40)
    assert before > 0 == after


def test_token_mean_divides_a_span_trees_loss_by_its_words():
    scores = torch.randn(2, 4, 4, 2)
    charts = ssvm.SpanTree(-scores, [4, 2]).viterbi()
    total, mean = (
        ssvm.SpanTreeLayer(reduction=x)(scores, charts, [4, 2]) for x in ("sum", "token_mean")
    )
    torch.testing.assert_close(mean, total / 6)
