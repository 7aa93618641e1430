"""Frameworks carry a Path, a Segmentation and a Transcript as they do a tuple of tensors."""

import io
import pickle

import pytest
import pytorch_lightning as pl
import torch
from torch.nn.parallel import scatter_gather
from torch.utils import _pytree as pytree
from torch.utils.data import DataLoader, default_collate

import ssvm_torch as ssvm

LABELS = torch.tensor([[0, 1, 1], [2, 1, 0]])
FLAGS = torch.tensor([[True, True, False], [True, True, True]])
CONTAINERS = {
    "segmentation": (ssvm.Segmentation(LABELS, FLAGS), 2),
    "path": (ssvm.Path(LABELS, FLAGS, torch.tensor([0.5, 2.0])), 3),
    "path with arcs": (ssvm.Path(LABELS, FLAGS, torch.tensor([0.5, 2.0]), LABELS + 1), 4),
    "transcript": (ssvm.Transcript(LABELS, split=True), 1),
    "listed lengths": (ssvm.Transcript(LABELS, [2, 3]), 1),
    "all tensors": (ssvm.Transcript(LABELS, torch.tensor([2, 3]), FLAGS), 3),
}


def assert_same(found, wanted):
    assert type(found) is type(wanted)
    assert pytree.tree_structure(found) == pytree.tree_structure(wanted)
    torch.testing.assert_close(pytree.tree_leaves(found), pytree.tree_leaves(wanted))


class Tagger(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = ssvm.ChainLayer(3)

    def forward(self, scores, transcript=None):
        space = self.layer.space(scores)
        return (space if transcript is None else space.restrict(transcript)).viterbi()

    def training_step(self, batch, _):
        return self.layer(*batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


@pytest.mark.parametrize("x, count", CONTAINERS.values(), ids=CONTAINERS)
def test_the_leaves_are_the_tensors(x, count):
    leaves, structure = pytree.tree_flatten(x)
    assert [type(leaf) for leaf in leaves] == [torch.Tensor] * count
    rebuilt = pytree.tree_unflatten(leaves, pytree.treespec_loads(pytree.treespec_dumps(structure)))
    assert all(
        value is getattr(rebuilt, name) or value == [2, 3] for name, value in vars(x).items()
    )
    assert_same(rebuilt, x)
    assert pytree.keystr(pytree.tree_leaves_with_path(x)[0][0]) == ".labels"


@pytest.mark.parametrize("name", CONTAINERS)
def test_pickling_and_safe_loading(name):
    x, file = CONTAINERS[name][0], io.BytesIO()
    assert_same(pickle.loads(pickle.dumps(x)), x)
    torch.save(x, file)
    assert_same(torch.load(io.BytesIO(file.getvalue()), weights_only=True), x)


@pytest.mark.parametrize("name", [x for x in CONTAINERS if x != "listed lengths"])
def test_default_collation_and_vmap_undo_indexing(name):
    x = CONTAINERS[name][0]
    rows = [pytree.tree_map(lambda leaf, i=i: leaf[i], x) for i in range(2)]
    assert_same(default_collate(rows), x)
    assert_same(torch.func.vmap(lambda row: row)(x), x)


def test_collating_transcripts_that_differ_in_their_settings():
    rows = [ssvm.Transcript(LABELS[0], 2, True), ssvm.Transcript(LABELS[1], 3, False)]
    split = torch.tensor([[True] * 3, [False] * 3])
    assert_same(default_collate(rows), ssvm.Transcript(LABELS, torch.tensor([2, 3]), split))


def test_vmap_of_a_search():
    scores, labels = torch.randn(4, 2, 5, 3), torch.randint(3, (4, 2, 3))
    tagger = Tagger()
    paths = torch.func.vmap(tagger)(scores, ssvm.Transcript(labels))
    each = [tagger(x, ssvm.Transcript(y)) for x, y in zip(scores, labels, strict=True)]
    assert_same(paths, default_collate(each))


def test_lightning_carries_them():
    scores, tagger = torch.randn(2, 5, 3), Tagger()
    trainer = pl.Trainer(max_epochs=1, barebones=True, precision="64-true", accelerator="cpu")
    trainer.fit(tagger, DataLoader([(x, ssvm.Transcript(LABELS[0])) for x in scores], 2))
    assert tagger.layer.transitions.abs().sum() > 0
    [path] = trainer.predict(tagger, DataLoader(scores, 2))
    assert_same(path, tagger(scores.double()))


@pytest.mark.parametrize("strict", [False, True])
def test_export(strict):
    tagger, file = Tagger(), io.BytesIO()
    example = torch.randn(2, 5, 3), ssvm.Transcript(LABELS, torch.tensor([2, 3]))
    torch.export.save(torch.export.export(tagger, example, strict=strict), file)
    other = torch.randn(2, 5, 3), ssvm.Transcript(LABELS.flip(1), torch.tensor([3, 1]))
    assert_same(torch.export.load(io.BytesIO(file.getvalue())).module()(*other), tagger(*other))


def test_compiling():
    tagger, inputs = Tagger(), (torch.randn(2, 5, 3), ssvm.Transcript(LABELS, [2, 3]))
    compiled = torch.compile(tagger.forward, fullgraph=True, backend="aot_eager")
    assert_same(compiled(*inputs), tagger(*inputs))


@pytest.mark.parametrize("name", ["path", "path with arcs"])
def test_data_parallel_gathers_paths(name, monkeypatch):
    """torch joins only tensors that are on GPUs, so that last step is replaced."""
    monkeypatch.setattr(scatter_gather.Gather, "apply", lambda _, dim, *xs: torch.cat(xs, dim))
    path = CONTAINERS[name][0]
    halves = [pytree.tree_map(lambda x, i=i: x[i : i + 1], path) for i in range(2)]
    assert_same(scatter_gather.gather(halves, "cpu"), path)


def test_a_path_needs_its_fields():
    with pytest.raises(TypeError, match="labels, starts and score"):
        ssvm.Path(LABELS, FLAGS)
