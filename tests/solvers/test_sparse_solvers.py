"""Sparse features equal dense ones, and cost what they touch. A group keeps its examples apart."""

import copy
import warnings
from functools import partial

import pytest
import torch
from problems import Tiny
from pytorch_lightning import Trainer
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

import ssvm_torch as ssvm
from ssvm_torch.lightning import HingeModule, collate
from ssvm_torch.ops import qp
from ssvm_torch.scorers import GaussianMixture
from ssvm_torch.solvers import (
    ConfidenceWeighted,
    FrankWolfe,
    LazyAdam,
    NSlack,
    OneSlack,
    PassiveAggressive,
    Pegasos,
    Perceptron,
    Problem,
    Semidefinite,
    joint_features,
)
from ssvm_torch.solvers.groups import Groups

SIZE, FRAMES, LABELS, USED = 6, 4, 3, 15
CERTIFIED = [OneSlack, partial(OneSlack, cache_size=2), NSlack, partial(FrankWolfe, cache_size=1)]
ONLINE = [Perceptron, PassiveAggressive, ConfidenceWeighted]


class Doubling(torch.autograd.Function):
    """Goes through numpy, so that its backward pass cannot be batched."""

    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    def backward(ctx, incoming):
        return torch.from_numpy(2 * incoming.numpy())


SCORERS = {
    "embedding": lambda table, ids: table(ids).sum(2),
    "bag": lambda table, ids: table(ids.flatten(0, 1)).unflatten(0, ids.shape[:2]),
    "twice": lambda table, ids: table(ids[..., 0]) + 0.3 * table(ids[..., 1]),
    "shared": lambda table, ids: table(torch.arange(USED))[ids].sum(2),  # one look-up for all
    "numpy": lambda table, ids: Doubling.apply(table(ids).sum(2)),
}


class Tagger(nn.Module):
    def __init__(self, sparse, kind="bag", rows=USED, dtype=torch.float64):
        super().__init__()
        random = torch.Generator().manual_seed(0)
        self.ids = torch.randint(USED, (SIZE, FRAMES, 2), generator=random)
        self.labels = torch.randint(LABELS, (SIZE, FRAMES), generator=random)
        self.lengths = torch.tensor([4, 2, 3, 4, 1, 4])
        table = partial(nn.EmbeddingBag, mode="sum") if kind == "bag" else nn.Embedding
        self.kind, self.layer = kind, ssvm.ChainLayer(LABELS)
        self.table = table(rows, LABELS, sparse=sparse, _weight=torch.zeros(rows, LABELS))
        for x in self.parameters():  # so that no two paths tie
            x.data[:USED] = 0.1 * torch.randn(x[:USED].shape, generator=random)
        self.to(dtype)

    def score(self, indices):
        scores = SCORERS[self.kind](self.table, self.ids[indices])
        return self.layer.space(scores, self.lengths[indices]), self.labels[indices]

    def problem(self):
        return Problem(self, self.score, SIZE, prior="start")


@pytest.mark.parametrize("kind", ["embedding", "bag"])
@pytest.mark.parametrize("make", CERTIFIED + ONLINE)
def test_sparse_gradients_give_the_same_model(make, kind):
    models, options = [Tagger(x, kind) for x in (False, True)], {"C": 0.05}
    steps = 3 if make in ONLINE else 1000
    options |= {} if make in ONLINE else {"tolerance": 1e-7}
    dense, sparse = (make(x.problem(), **options).solve(steps) for x in models)
    assert sparse == pytest.approx(dense, abs=1e-6)
    assert_close(*(x.state_dict() for x in models), atol=1e-3, rtol=0)
    assert (models[1].table.weight - Tagger(True).table.weight).abs().max() > 0.01


def test_semidefinite_takes_a_sparse_table_beside_its_mixture():
    found = []
    for sparse in (False, True):
        model, frames = Tagger(sparse, "embedding"), torch.linspace(-1, 1, 24).view(6, 4, 1)
        torch.manual_seed(0)
        model.mixture = GaussianMixture(1, LABELS).double()

        def score(i, model=model, frames=frames):
            scores = model.mixture(frames[i].double()) + model.table(model.ids[i]).sum(2)
            return model.layer.space(scores), model.labels[i]

        Semidefinite(Problem(model, score, SIZE), root_steps=2, projected_steps=0).solve()
        found.append(model.table.weight)
    assert_close(*found)


def assert_each_has_its_own_features(problem):
    groups = Groups(problem)
    assert groups.all == [list(range(problem.size))]
    losses, (owners, columns, values) = groups.search(groups.all[0])
    rows = values.new_zeros(problem.size, problem.weights.size)
    rows.index_put_((owners, columns), values, accumulate=True)
    for i in range(problem.size):
        loss, row = problem.violation([[i]])
        assert losses[i].item() == pytest.approx(loss, abs=1e-5)
        assert_close(rows[i], row, atol=1e-6, rtol=0)


@pytest.fixture
def loops(monkeypatch):
    """Has an item for each time that the examples were taken one by one."""
    calls, loop = [], joint_features._one_by_one
    monkeypatch.setattr(joint_features, "_one_by_one", lambda x: calls.append(x) or loop(x))
    return calls


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("kind", SCORERS)
def test_a_group_gives_each_example_its_own_features(kind, sparse, dtype, loops):
    assert_each_has_its_own_features(Tagger(sparse, kind, dtype=dtype).problem())
    if (kind, sparse) != ("twice", True):  # where torch may add up two look-ups of one row
        assert bool(loops) == ((kind, sparse) in [("shared", True), ("numpy", False)])


@pytest.mark.parametrize("reference", ["timed", "unknown", "transcript"])
@pytest.mark.parametrize("kind", ["chain", "segments", "graph", "lattice"])
def test_groups_in_every_space(kind, reference, loops):
    model = Tiny(kind)
    for x in model.parameters():
        nn.init.normal_(x)
    references = {
        "timed": None,
        "unknown": lambda i: model.labels[i].masked_fill(torch.arange(4) == 1, -1),
        "transcript": lambda i: ssvm.Transcript(torch.tensor([[0, 1]] * len(i)), split=True),
    }
    problem = model.problem(references[reference], cost=torch.tensor([[0, 0.4], [2.5, 0]]))
    problem.anchor()
    nn.init.normal_(model.scorer.weight)  # so that the fixed paths are no longer the best
    assert_each_has_its_own_features(problem)
    assert not loops


@pytest.mark.parametrize("form", ["mask", "sets", "transitions", "ctc"])
def test_groups_on_other_forms_of_chain(form, loops):
    model, random = Tagger(True), torch.Generator().manual_seed(0)
    mask = torch.rand(SIZE, FRAMES, generator=random) < 0.7
    scales = torch.rand(SIZE, FRAMES - 1, 1, 1, generator=random).double()
    sets = nn.functional.one_hot(model.labels, LABELS).bool() | (torch.arange(LABELS) == 0)

    def score(i):
        emissions, moves = SCORERS["bag"](model.table, model.ids[i]), model.layer.transitions
        if form == "mask":
            return ssvm.Chain(emissions, moves, mask=mask[i]), model.labels[i]
        if form == "ctc":
            return ssvm.Ctc(emissions), ssvm.Transcript(1 + model.labels[i, :2] % 2)
        if form == "sets":
            return ssvm.Chain(emissions, moves), sets[i]
        return ssvm.Chain(emissions, moves * scales[i]), model.labels[i]

    problem = Problem(model, score, SIZE)
    problem.anchor()
    assert_each_has_its_own_features(problem)
    assert not loops


def test_many_scores_make_small_groups():
    model, labels = nn.Linear(1, 1), torch.zeros(8, 1000, dtype=torch.int64)

    def score(i):
        return ssvm.SemiMarkov(model.bias.expand(len(i), 1000, 30, 48), torch.eye(48)), labels[i]

    assert max(map(len, Groups(Problem(model, score, 8)).all)) == 2


def test_touched_weights_reach_a_transposed_parameter_in_deterministic_mode():
    model = nn.ParameterList([torch.zeros(()), torch.zeros(2, 3).T])
    weights = Problem(model, None, 1).weights
    torch.use_deterministic_algorithms(True)
    try:
        weights.load_at(torch.arange(1.0, 8).double(), torch.tensor([5, 0, 2, 5]))
    finally:
        torch.use_deterministic_algorithms(False)
    assert weights.read().tolist() == [1, 0, 3, 0, 0, 6, 0]


def stored(x):
    if isinstance(x, dict):
        return sum(map(stored, x.values()))
    return x.numel() if isinstance(x, torch.Tensor) else 0


@pytest.mark.parametrize("make", [OneSlack, NSlack, FrankWolfe])
def test_constraints_do_not_grow_with_the_unused_weights(make):
    reports, sizes = [], []
    for rows in (1000, 340_000):
        solver = make(Tagger(True, rows=rows, dtype=torch.float32).problem(), C=0.02)
        reports.append(solver.solve())
        sizes.append(stored(solver.state_dict()["_held" if make is OneSlack else "_blocks"]))
    assert solver.weights.size > 1_000_000
    assert reports[0] == pytest.approx(reports[1])
    assert 0 < sizes[0] == sizes[1] < 5000


class LargeResults(TorchDispatchMode):
    """Counts the operations that make or rewrite more than 10,000 dense elements."""

    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **options or {})
        scattered = operation.__name__.startswith(("index_put_", "_index_put_impl_"))
        if isinstance(result, torch.Tensor) and not (result.is_sparse or operation.is_view):
            self.count += result.numel() > 10_000 and not scattered
        return result


@pytest.mark.parametrize("make", [*ONLINE, NSlack])
def test_an_update_does_not_pass_over_all_weights(make, monkeypatch):
    monkeypatch.setattr("ssvm_torch.solvers.groups._LARGEST", 2)
    counts = []
    for size in (2, SIZE):
        model = Tagger(True, rows=10_000)
        solver = make(Problem(model, model.score, size), C=1e-4, tolerance=1e-12)
        solver.step()
        solver.done, before = False, model.table.weight.clone()
        if make is NSlack:
            solver._begin_round()
        with LargeResults() as seen:
            solver.step()
        assert not torch.equal(model.table.weight, before) or make is NSlack
        counts.append(seen.count)
    assert 0 < counts[0] == counts[1]


@pytest.mark.parametrize("make", [OneSlack, NSlack, FrankWolfe, ConfidenceWeighted])
@pytest.mark.filterwarnings("ignore:.*max_steps")
def test_a_sparse_solver_goes_on_from_its_state(make):
    first, second = Tagger(True, rows=200), Tagger(True, rows=200)
    whole, resumed = make(first.problem()), make(second.problem())
    whole.solve(2)
    second.load_state_dict(first.state_dict())
    resumed.load_state_dict(whole.state_dict())
    assert whole.solve(3) == resumed.solve(3)
    assert_close(first.state_dict(), second.state_dict(), atol=0, rtol=0)


def test_blocks_are_copied_whole_and_refuse_another_models_state():
    solver = NSlack(Tagger(True, rows=200).problem())
    solver.step()
    state = solver._blocks.state()
    assert_close(copy.deepcopy(solver._blocks).state(), state, atol=0, rtol=0)
    with pytest.raises(ValueError, match="columns holds"):
        qp.Blocks(40, state | {"columns": state["columns"] + 40})
    with pytest.raises(ValueError, match="do not fit the model"):
        qp.Blocks(solver.weights.size, state | {"values": state["values"][1:]})


@pytest.mark.parametrize("make", [OneSlack, NSlack, FrankWolfe])
def test_solve_warns_only_if_the_gap_is_open(make):
    solver = make(Tiny().problem(), tolerance=1e-6)
    with pytest.warns(RuntimeWarning, match="max_steps=1, but the gap is still") as caught:
        solver.solve(1)
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solver.solve()
        Perceptron(Tiny().problem()).solve(1)
    assert solver.done


def descend(model, *optimizers):
    for i in range(SIZE):
        model.zero_grad()
        ssvm.cml_loss(*model.score([i, 0])).backward()
        for optimizer in optimizers:
            optimizer.step()
    return model.state_dict()


@pytest.mark.parametrize("prior", ["zero", "start"])
def test_pegasos_takes_sparse_gradients(prior):
    models = Tagger(False), Tagger(True)
    assert_close(*(descend(x, Pegasos(x.parameters(), 0.5, 0.1, prior)) for x in models))


def test_lazy_adam_is_adam_and_sparse_adam():
    ours, theirs = Tagger(True), Tagger(True)
    pair = (
        torch.optim.Adam(theirs.layer.parameters(), 0.1, eps=1e-14),
        torch.optim.SparseAdam(theirs.table.parameters(), 0.1, eps=1e-14),
    )
    assert_close(descend(ours, LazyAdam(ours.parameters(), 0.1, eps=1e-14)), descend(theirs, *pair))


@pytest.mark.parametrize("sparse", [False, True])
def test_the_default_optimiser_takes_a_sparse_table(sparse):
    table = nn.Embedding(5, 3, sparse=sparse, _weight=torch.zeros(5, 3))
    module, ids = HingeModule(table, ssvm.ChainLayer(3)), torch.tensor([4, 0, 2])
    trainer = Trainer(max_epochs=5, barebones=True)
    trainer.fit(module, DataLoader([(ids, [2, 0, 1])], collate_fn=collate))
    assert type(trainer.optimizers[0]) is (LazyAdam if sparse else torch.optim.Adam)
    assert table(ids).argmax(1).tolist() == [2, 0, 1]
